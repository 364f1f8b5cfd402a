"""The kinds of term that a node's function is a sum of. A term holds the parameters of one node or many."""

from __future__ import annotations

import copy
import zlib
from collections.abc import Hashable, Iterable, Sequence
from typing import ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from consensus.arrays import Array, as_floats, norms, times
from consensus.errors import InputError
from consensus.hashing import mixed, row_hashes
from consensus.problem.names import Names, names_of, require_aligned

#: A sum that cancels to this share of its summands is taken as zero in a certificate. Iterates reach it
#: easily, and constraints at a smaller angle meet beyond what double precision can resolve.
CANCELLATION = 1e-11


def beyond_rounding(sums: Array, magnitudes: Array) -> Array:
    return np.where(np.abs(sums) > CANCELLATION * magnitudes, sums, 0.0)


def common(values: Iterable[int | None], what: str) -> int | None:
    """The one value that is not None, if there is any."""
    known = sorted({value for value in values if value is not None})
    if len(known) > 1:
        raise InputError(f"the functions disagree on {what}: {known[0]} and {known[-1]}. Make them match")
    return known[0] if known else None


class Term:
    """One summand. Each array in `fields` has a leading axis over nodes, of length 1 if they share it."""

    #: The length of x, where the parameters tell it.
    dim: int | None = None
    #: The number of nodes whose parameters are stacked here; None for one node's term.
    count: int | None = None
    #: A term in the role `other` is known through its prox, and a `smooth` one through its gradient.
    role: Literal["quadratic", "loss", "separable", "smooth", "other"]
    #: The shape of x, where the term takes it as a matrix.
    shape: tuple[int, ...] | None = None
    #: The fields that are multiplied when the term is.
    proportional: ClassVar[tuple[str, ...]] = ("weight", "Q", "c")
    #: The fields that are computed from the others, with rounding that may differ between machines.
    derived: ClassVar[tuple[str, ...]] = ()
    #: Whether the term can be infinite.
    constrains: bool = False
    #: Whether the term has a minimum, and so falls along no ray.
    attains_minimum: ClassVar[bool] = False
    #: The class's name in a checkpoint's hashes, which never changes. A user's class has its own name.
    stored_as: ClassVar[str]
    #: The names that pandas gave the coordinates, in each parameter that has some.
    names: frozenset[Names] = frozenset()

    def __init__(self) -> None:
        self.fields: dict[str, Array] = {}

    @property
    def smooth(self) -> bool:
        return False

    @property
    def name(self) -> str:
        return type(self).__name__

    def values(self, x: Array) -> Array:
        """The value at each node's row of x."""
        raise NotImplementedError

    def proxes(self, v: Array, tau: Array | float) -> Array:
        """The prox at each node's row of v. Terms in the role `other` have it."""
        raise NotImplementedError

    def gradients(self, x: Array) -> Array:
        """Terms in the role `smooth` have it."""
        raise NotImplementedError

    def hessians(self, x: Array, full: bool) -> Array:
        """Whole or as diagonals. Terms in the role `smooth` have it."""
        raise NotImplementedError

    def as_rows(self, count: int, dim: int) -> Sequence[Term]:
        """The same as constraints on rows and bounds, which Newton's method solves in any metric."""
        return [self]

    def forces(self, x: Array) -> Array:
        """The length of a typical subgradient, for a term without curvature; 0 if there is none."""
        return np.zeros(len(x))

    def lengths(self, x: Array) -> Array:
        """Columns of distances from x to where the term bends; 0 for none."""
        return np.zeros((len(x), 0))

    def tightness(self, sizes: Array) -> Array:
        """Return 1 over the size that the term relates each coordinate to. By default that is the norm."""
        lengths = norms(sizes)[:, None]
        return np.broadcast_to(1 / np.where(lengths > 0, lengths, np.inf), sizes.shape)

    def misses(self, x: Array) -> Array:
        """(nodes, sets, d): x less its projection onto each set that the term confines it to."""
        return (x - self.proxes(x, 1.0))[:, None]

    def nearest(self, x: Array) -> Array:
        """Return a point of the term's domain that is nearest to x."""
        return np.asarray(x - self.misses(x)[:, 0])

    def recession(self, direction: Array) -> Array:
        """The slope far out along `direction`; infinite where that is not known to be finite."""
        return np.full(len(direction), np.inf)

    def declared(self, attribute: str) -> Array:
        """Each node's `modulus` or `lipschitz`, for a term that knows it; else NaN."""
        return np.full(self.count or 1, np.nan)

    def accuracy(self, x: Array) -> tuple[float, str]:
        """The relative accuracy that the term allows if it is computed coarsely, and why."""
        return 0.0, ""

    def scaled(self, factor: float) -> Self:
        fields = {n: factor * field if n in self.proportional else field for n, field in self.fields.items()}
        return self._with(self.count, fields=fields)

    @property
    def takes_diagonal_steps(self) -> bool:
        """Whether `proxes` takes a step for each coordinate."""
        return False

    def unit_weights(self) -> Array:
        """Return 1 over each variable's unit, with a geometric mean of 1, as far as a prox shows them."""
        return np.ones((1, 1))

    def check(self, dim: int) -> None:
        if self.dim not in (None, dim):
            raise InputError(f"{self.name} has dimension {self.dim}, but x has {dim}. Make them match")

    def kind(self) -> Hashable:
        """Terms of equal kind can be stacked."""
        return type(self).__qualname__, self.dim, tuple(field.shape[1:] for field in self.fields.values())

    def hashes(self) -> Array:
        """One for each node, or one for all, of the parameters as they were given."""
        total = np.array(
            [zlib.crc32(vars(type(self)).get("stored_as", type(self).__name__).encode())], dtype=np.uint64
        )
        for name, field in self.fields.items():
            if name not in self.derived:
                total = mixed(total + row_hashes(field.reshape(len(field), -1)), 0)
        return total

    def take(self, nodes: Array) -> Self:
        """The term of the given nodes."""
        fields = {name: field if len(field) == 1 else field[nodes] for name, field in self.fields.items()}
        return self._with(len(nodes), fields=fields)

    def stacked(self, terms: Sequence[Self]) -> Self:
        """One term for all the nodes of `terms`, which are of this one's kind."""
        fields = {name: np.concatenate([term.fields[name] for term in terms]) for name in self.fields}
        return self._with(len(terms), fields=fields, names=frozenset().union(*(t.names for t in terms)))

    def _name_coordinates(self, value: object) -> None:
        if found := list(names_of(value)):
            require_aligned({names: f"{self.name}'s table {i}" for i, names in enumerate(found)})
            self.names = self.names.union(found)

    def _with(self, count: int | None, **changes: object) -> Self:
        changed = copy.copy(self)
        for name, value in {"count": count, **changes}.items():
            setattr(changed, name, value)
        return changed

    def _keep(self, name: str, value: ArrayLike, axes: int, *, sized: bool = True, **rules: bool) -> Array:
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
            self._name_coordinates(value)
        if array.ndim > axes:
            self.count = common([self.count, len(array)], f"the number of stacked nodes in {self.name}")
        shape = (len(array) if array.ndim > axes else 1, *(array.shape[-axes:] if axes else ()))
        self.fields[name] = array.reshape(shape if len(shape) > 1 else (-1, 1))
        return self.fields[name]


class QuadraticTerm(Term):
    role = "quadratic"

    @property
    def smooth(self) -> bool:
        return True

    def coefficients(self) -> tuple[Array | None, Array | None]:
        """C and c in ½ xᵀCx + c·x, up to a constant."""
        return self.fields.get("Q"), self.fields.get("c")

    def forces(self, x: Array) -> Array:
        square, linear = self.coefficients()
        return norms(np.zeros_like(x) + (linear if square is None and linear is not None else 0))

    def recession(self, direction: Array) -> Array:
        square, linear = self.coefficients()
        slope = np.zeros(len(direction)) if linear is None else (linear * direction).sum(axis=1)
        if square is None:
            return slope
        bends = beyond_rounding(times(square, direction), times(np.abs(square), np.abs(direction)))
        return np.where(bends.any(axis=1), np.inf, slope)


class Nothing(QuadraticTerm):
    def __init__(self, dim: int | None = None) -> None:
        super().__init__()
        self.dim = dim

    def values(self, x: Array) -> Array:
        return np.zeros(len(x))


class SeparableTerm(Term):
    """weight·|x| between lower and upper. A term may lack any of these fields."""

    role = "separable"

    def forces(self, x: Array) -> Array:
        return norms(np.zeros_like(x) + self.fields.get("weight", 0))

    def in_units(self, units: Array) -> Self:
        """Return the same term of the variables x / units."""
        fields = {name: own * units if name == "weight" else own / units for name, own in self.fields.items()}
        return self._with(self.count, fields=fields)

    def recession(self, direction: Array) -> Array:
        bound = np.where(direction > 0, self.fields.get("upper", np.inf), self.fields.get("lower", -np.inf))
        blocked = (np.isfinite(bound) & (direction != 0)).any(axis=1)
        return np.where(blocked, np.inf, (self.fields.get("weight", 0) * np.abs(direction)).sum(axis=1))


def require_nonempty(lower: Array, upper: Array) -> None:
    if ((lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        raise InputError("the Box is empty: every lower bound must be at most its upper bound")
