"""Losses summed over the rows of a data matrix, dense or sparse."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from consensus.arrays import Array, Matrix, as_floats
from consensus.errors import InputError
from consensus.functions.base import Function
from consensus.problem.operators import is_operator, is_too_large_to_form, require_transpose
from consensus.problem.row_loss import Formula, KinkedLoss, RowLoss, Squares

#: Past a rate of 5e21, which no count reaches, the slope goes on in a line, so that nothing overflows.
LARGEST_EXPONENT = 50.0
#: Past this, the odds of a label would overflow, and its slope is below 1e-304.
LARGEST_MARGIN = 700.0


class LeastSquares(Function, Squares):
    """½ ‖Ax − b‖²

    A is dense, sparse, or an operator with `matvec` and `rmatvec`, as in SciPy and PyLops.

    >>> LeastSquares([[1, 0], [0, 2]], [1, 1])([0, 0])
    1.0
    """

    stored_as = "LeastSquares"

    def __new__(cls, A: Matrix = None, b: ArrayLike = ()) -> LeastSquares:
        if not (is_operator(A) and is_too_large_to_form(A)):
            return super().__new__(cls)
        require_transpose(A, "LeastSquares's A")
        targets = as_floats(b, "LeastSquares's b").ravel()
        if len(targets) != A.shape[0]:
            raise InputError(
                f"LeastSquares's A has {A.shape[0]} rows, but b has {len(targets)}: give one b per row"
            )

        def residual(x: Array) -> Array:
            return np.asarray(np.ravel(A.matvec(x)) - targets)

        from consensus.functions.smooth import Smooth

        return Smooth(  # type: ignore[return-value]
            lambda x: (residual(x) ** 2).sum() / 2,
            lambda x: np.ravel(A.rmatvec(residual(x))),
            dim=int(A.shape[1]),
        )


class Logistic(Function, RowLoss):
    """Σ log(1 + exp(−b a·x)), for labels b of −1 and +1.

    Each a is a row of A, which is dense or sparse.

    >>> Logistic([[2.0], [1.0]], [1, -1]).grad([0])
    array([-0.5])
    """

    stored_as = "Logistic"
    formula = Formula.LOGISTIC
    steepest = 0.25
    bends = "always"
    levels_off = True
    classifies = True

    def losses(self, t: Array, b: Array) -> Array:
        return np.asarray(np.logaddexp(0, -b * t) * np.abs(b))

    def derivatives(self, t: Array, b: Array) -> tuple[Array, Array]:
        odds = np.exp(np.minimum(b * t, LARGEST_MARGIN))
        missed = 1 / (1 + odds)
        odds *= missed
        odds *= missed
        return -b * missed, odds

    def slope_range(self, b: Array) -> tuple[Array, Array]:
        return np.minimum(-b, 0), np.maximum(-b, 0)


class Poisson(Function, RowLoss):
    """Σ exp(a·x) − b a·x, for counts b: Poisson regression with a logarithmic link.

    Each a is a row of A, which is dense or sparse.

    >>> Poisson([[1.0]], [3]).grad([0])
    array([-2.])
    """

    stored_as = "Poisson"
    formula = Formula.POISSON
    bends = "always"
    levels_off = True

    def __init__(self, A: Matrix, b: ArrayLike) -> None:
        super().__init__(A, b)
        if (self.targets < 0).any():
            raise InputError(f"Poisson needs counts of at least 0, not {self.targets.min():g}")

    def losses(self, t: Array, b: Array) -> Array:
        return np.where(np.arange(t.shape[1]) < self.counts[:, None], np.exp(t) - b * t, 0)

    def derivatives(self, t: Array, b: Array) -> tuple[Array, Array]:
        rates = np.exp(np.minimum(t, LARGEST_EXPONENT))
        return rates * (1 + np.maximum(t - LARGEST_EXPONENT, 0)) - b, rates

    def curvatures(self, t: Array, b: Array) -> Array:
        """The slope of the secant from t to log b, which is where the row pulls."""
        rates, gap = (
            self.derivatives(t, b)[1],
            np.minimum(t, LARGEST_EXPONENT) - np.log(np.where(b > 0, b, 1)),
        )
        apart = (b > 0) & (np.abs(gap) > 1e-6)
        secant = np.where(apart, (rates - b) / np.where(apart, gap, 1), rates)
        return np.asarray(np.minimum(secant, 10 * (1 + b)))  # a higher rate will not last

    def ceilings(self, t: Array, b: Array) -> Array:
        """No bound holds everywhere. A fitted rate lies near its count, and this leaves as much again."""
        return np.asarray(2 * np.maximum(self.derivatives(t, b)[1], b))

    def slope_range(self, b: Array) -> tuple[Array, float]:
        return -b, np.inf


class Huber(Function, RowLoss):
    """Σ r²/2 where |r| ≤ delta, else delta (|r| − delta/2), for r = a·x − b.

    Each a is a row of A, which is dense or sparse.

    >>> Huber([[1.0]], [10], delta=2)([0])
    18.0
    """

    stored_as = "Huber"
    formula = Formula.HUBER
    attains_minimum = True

    def __init__(self, A: Matrix, b: ArrayLike, delta: ArrayLike = 1.0) -> None:
        super().__init__(A, b)
        if (self._keep("delta", delta, 0) <= 0).any():
            raise InputError("Huber's delta must be positive")

    def losses(self, t: Array, b: Array) -> Array:
        slope = self.derivatives(t, b)[0]
        return np.asarray(slope * (t - b - slope / 2))

    def derivatives(self, t: Array, b: Array) -> tuple[Array, Array]:
        delta = self.fields["delta"]
        return np.clip(t - b, -delta, delta), (np.abs(t - b) <= delta).astype(float)

    def curvatures(self, t: Array, b: Array) -> Array:
        delta = self.fields["delta"]
        return np.asarray(delta / np.maximum(np.abs(t - b), delta))  # as in reweighted least squares

    def slope_range(self, b: Array) -> tuple[Array, Array]:
        return -self.fields["delta"], self.fields["delta"]


class Absolute(Function, KinkedLoss):
    """‖Ax − b‖₁

    A is dense or sparse.

    >>> Absolute([[1.0], [1.0]], [1, 4])([2])
    3.0
    """

    stored_as = "Absolute"
    attains_minimum = True

    def slope_range(self, b: Array) -> tuple[float, float]:
        return -1.0, 1.0


class Hinge(Function, KinkedLoss):
    """Σ max(0, 1 − b a·x), for labels b of −1 and +1.

    Each a is a row of A, which is dense or sparse.

    >>> Hinge([[1.0], [1.0]], [1, -1])([2])
    3.0
    """

    stored_as = "Hinge"
    attains_minimum = True
    classifies = True

    def slope_range(self, b: Array) -> tuple[Array, Array]:
        return np.minimum(-b, 0), np.maximum(-b, 0)
