"""One node's function, as users handle it: a sum of terms that can be called and added."""

from __future__ import annotations

from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from consensus.arrays import Array
from consensus.errors import InputError
from consensus.problem import curvature
from consensus.problem.foreign import Foreign, is_function
from consensus.problem.local import LocalFunctions
from consensus.problem.terms import Nothing, Term, common


class Function:
    """A built-in convex function, or a sum of them. A set is the function that is 0 inside and inf outside.

    `f(x)` is the value, `f.prox(x, tau)` the proximal point, and `f.grad(x)` the gradient of a smooth f.
    Add functions with `+`, and scale one by a number that is not negative. Arrays with a leading axis over
    the nodes make a stack: one object that holds every node's function.

    >>> (2 * L1() + SquaredL2())([3])
    10.5
    """

    #: The length of x, where the parameters tell it.
    dim: int | None = None
    #: The number of nodes whose parameters are stacked here; None for one node's function.
    count: int | None = None
    _engine: LocalFunctions | None = None

    @property
    def terms(self) -> tuple[Term, ...]:
        assert isinstance(self, Term)
        return (self,)

    def __call__(self, x: ArrayLike) -> float:
        return float(self._for(x).values(_row(x))[0])

    def prox(self, x: ArrayLike, tau: float) -> Array:
        """The minimizer of tau * f(z) + ½‖z − x‖²."""
        if not tau > 0:
            raise InputError(f"tau must be positive, not {tau}")
        return np.array(self._for(x).prox(_row(x), float(tau))).reshape(np.shape(x) or 1)

    def grad(self, x: ArrayLike) -> Array:
        if not all(term.smooth for term in self.terms):
            raise InputError(f"{self!r} is not smooth, so it has no gradient: use its prox")
        return np.array(self._for(x).gradient(_row(x))).reshape(np.shape(x) or 1)

    @property
    def modulus(self) -> float:
        """The modulus of strong convexity; 0 if there is none."""
        return float(self._for(np.zeros(self.dim or 1)).each(curvature.moduli)[0])

    def __add__(self, other: object) -> Function:
        if isinstance(other, int) and other == 0:  # so that sum() works
            return self
        return Sum(*self.terms, *as_function(other).terms)

    __radd__ = __add__

    def __mul__(self, factor: float) -> Function:
        """A set stays as it is, also under a factor of 0."""
        if not isinstance(factor, Real) or not 0 <= float(factor) < np.inf:
            raise InputError(
                f"a convex function can be multiplied only by a number of at least 0, not {factor!r}"
            )
        if factor == 0:
            kept = [term for term in self.terms if term.constrains and not isinstance(term, Foreign)]
            return Sum(*kept, *([] if self.dim is None else [Nothing(self.dim)]))
        return Sum(*(term.scaled(float(factor)) for term in self.terms))

    __rmul__ = __mul__
    __array_ufunc__ = None  # so that NumPy's numbers leave the product to us

    def __truediv__(self, divisor: float) -> Function:
        return self * (1 / divisor)

    def __repr__(self) -> str:
        return " + ".join(term.name for term in self.terms)

    def __getstate__(self) -> object:
        """A copy gets other parameters, so it must not inherit the factors."""
        state = super().__getstate__()
        return state | {"_engine": None} if isinstance(state, dict) else state

    def _for(self, x: ArrayLike) -> LocalFunctions:
        dim, shape = np.size(x), np.shape(x) if np.ndim(x) > 1 and min(np.shape(x)) > 1 else None
        if self.count is not None:
            raise InputError(f"this {self!r} is stacked over {self.count} nodes: pass it to solve")
        if self._engine is None or self._engine.dim != dim:
            self._engine = LocalFunctions.build([(np.arange(1), self.terms)], dim, shape=shape)
        return self._engine


def _row(x: ArrayLike) -> Array:
    return np.asarray(x, dtype=float).reshape(1, -1)


class Sum(Function):
    def __init__(self, *terms: Term) -> None:
        self.dim = common((term.dim for term in terms), "the dimension")
        self.count = common((term.count for term in terms), "the number of stacked nodes")
        self._terms = terms

    @property
    def terms(self) -> tuple[Term, ...]:
        return self._terms


def as_function(candidate: object) -> Function:
    """None is the empty sum: the function of a relay."""
    if candidate is None:
        return Sum()
    if isinstance(candidate, Function):
        return candidate
    if not is_function(candidate) or not callable(candidate):
        raise InputError(
            f"a {type(candidate).__name__} is not a function: give an object with __call__(x) and "
            "prox(x, tau) or grad(x), or use a built-in from consensus.functions"
        )
    return Sum(Foreign(candidate))


def is_model(candidate: object) -> bool:
    """Tell whether this is a `cvxpy.Problem`, without importing CVXPY."""
    return any(kind.__module__ == "cvxpy.problems.problem" for kind in type(candidate).__mro__)
