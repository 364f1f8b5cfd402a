"""A function is a sum of terms, and a term holds the parameters of one node or of many."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from consensus.arrays import Array, as_floats
from consensus.errors import InputError

if TYPE_CHECKING:
    from consensus.functions.composite import Composite


def common(values: Iterable[int | None], what: str) -> int | None:
    """The one value that is not None, if there is any."""
    known = sorted({value for value in values if value is not None})
    if len(known) > 1:
        raise InputError(f"the functions disagree on {what}: {known[0]} and {known[-1]}. Make them match")
    return known[0] if known else None


class Function:
    """A built-in convex function, or a sum of them."""

    #: The length of x, where the parameters tell it.
    dim: int | None = None
    #: The number of nodes whose parameters are stacked here; None for one node's function.
    count: int | None = None
    terms: tuple[Term, ...]
    _engine: Composite | None = None

    def __call__(self, x: Any) -> float:
        return float(self._for(np.size(x)).values(_row(x))[0])

    def prox(self, x: Any, tau: float) -> Array:
        """The minimizer of tau * f(z) + ½‖z − x‖²."""
        if not tau > 0:
            raise InputError(f"tau must be positive, not {tau}")
        return np.array(self._for(np.size(x)).prox(_row(x), float(tau))[0])

    def grad(self, x: Any) -> Array:
        engine = self._for(np.size(x))
        if not engine.smooth:
            raise InputError(f"{self!r} is not smooth, so it has no gradient: use its prox")
        return np.array(engine.gradient(_row(x))[0])

    @property
    def modulus(self) -> float:
        """The modulus of strong convexity; 0 if there is none."""
        from consensus.functions.curvature import moduli

        return float(moduli(self._for(self.dim or 1))[0])

    def __add__(self, other: Any) -> Function:
        from consensus.functions.foreign import as_function

        if isinstance(other, int) and other == 0:  # so that sum() works
            return self
        return Sum(*self.terms, *as_function(other).terms)

    __radd__ = __add__

    def __repr__(self) -> str:
        return " + ".join(term.name for term in self.terms)

    def _for(self, dim: int) -> Composite:
        from consensus.functions.composite import Composite

        if self.count is not None:
            raise InputError(f"this {self!r} is stacked over {self.count} nodes: pass it to solve")
        if self._engine is None or self._engine.dim != dim:
            self._engine = Composite(self.terms, 1, dim)
        return self._engine


def _row(x: Any) -> Array:
    return np.asarray(x, dtype=float).reshape(1, -1)


class Sum(Function):
    def __init__(self, *terms: Term) -> None:
        self.dim = common((term.dim for term in terms), "the dimension")
        self.count = common((term.count for term in terms), "the number of stacked nodes")
        kept: list[Term] = []
        for term in terms:
            twin = next((old for old in kept if old.role == term.role and term.role in _ALONE), None)
            merged = None if twin is None else twin.merged(term)
            if twin is None:
                kept.append(term)
            elif merged is not None:
                kept[kept.index(twin)] = merged
            else:
                raise InputError(
                    f"cannot take the prox of {twin.name} + {term.name}: a sum can hold only one "
                    f"{_ALONE[term.role]}. Put them on different nodes, pass a smooth one as h=, "
                    "or write the sum with FromCvxpy"
                )
        self.terms = tuple(kept)


_ALONE = {"loss": "kind of loss over data rows", "other": "term that is known through its prox alone"}


class Term(Function):
    """One built-in. Each array in `fields` has a leading axis over nodes, of length 1 if they share it."""

    #: quadratic, loss, separable, or other: known through its prox alone.
    role: ClassVar[str]
    #: Whether the term can be infinite.
    constrains: ClassVar[bool] = False

    def __init__(self) -> None:
        self.fields: dict[str, Array] = {}

    @property
    def terms(self) -> tuple[Term, ...]:  # type: ignore[override]
        return (self,)

    @property
    def name(self) -> str:
        return type(self).__name__

    def values(self, x: Array) -> Array:
        """The value at each node's row of x."""
        raise NotImplementedError

    def proxes(self, v: Array, tau: Array | float) -> Array:
        """The prox at each node's row of v. Terms in the role `other` have it."""
        raise NotImplementedError

    def merged(self, other: Term) -> Term | None:
        """One term equal to this plus `other`, if there is one."""
        return None

    def check(self, dim: int) -> None:
        if self.dim not in (None, dim):
            raise InputError(f"{self.name} has dimension {self.dim}, but x has {dim}. Make them match")

    def kind(self) -> Hashable:
        """Terms of equal kind can be stacked."""
        return type(self).__qualname__, self.dim, tuple(field.shape[1:] for field in self.fields.values())

    def take(self, nodes: Array) -> Self:
        """The term of the given nodes."""
        fields = {name: field if len(field) == 1 else field[nodes] for name, field in self.fields.items()}
        return self._with(len(nodes), fields=fields)

    def stacked(self, terms: Sequence[Self]) -> Self:
        """One term for all the nodes of `terms`, which are of this one's kind."""
        fields = {name: np.concatenate([term.fields[name] for term in terms]) for name in self.fields}
        return self._with(len(terms), fields=fields)

    def _with(self, count: int | None, **changes: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(changes, count=count, _engine=None)
        return changed

    def _keep(self, name: str, value: Any, axes: int, *, sized: bool = True, **rules: bool) -> Array:
        """Store a parameter that has `axes` axes for one node; a scalar stands for every coordinate."""
        label = f"{self.name}'s {name}"
        array = as_floats(value, label, infinite=rules.get("infinite", False))
        if array.ndim > axes + 1 or array.size == 0 or (axes == 2 and array.ndim < 2):
            expected = ("a number", "a vector", "a matrix")[axes]
            raise InputError(f"{label} must be {expected} (or one per node), not of shape {array.shape}")
        if rules.get("nonnegative") and (array < 0).any():
            raise InputError(f"{label} must not be negative, but holds {array.min():g}")
        # A column of weights or bounds gives each node one number for all its coordinates.
        one_each = name in ("weight", "lower", "upper") and array.shape[1:] == (1,)
        if sized and axes and array.ndim and not one_each:
            self.dim = common([self.dim, array.shape[-1]], f"the dimension in {self.name}")
        if array.ndim > axes:
            self.count = common([self.count, len(array)], f"the number of stacked nodes in {self.name}")
        shape = (len(array) if array.ndim > axes else 1, *(array.shape[-axes:] if axes else ()))
        self.fields[name] = array.reshape(shape if len(shape) > 1 else (-1, 1))
        return self.fields[name]
