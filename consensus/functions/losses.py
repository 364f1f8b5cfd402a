"""Losses summed over the rows of a data matrix, dense or sparse."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from consensus.arrays import Array, as_floats, as_matrix, is_sparse, stack_rows
from consensus.errors import InputError
from consensus.functions.base import Term, common

LARGEST = 1e100


class RowLoss(Term):
    """Σ loss(a·x, b) over rows. The rows of stacked nodes lie one node after another."""

    role = "loss"
    #: An upper bound on the second derivative; infinite for a loss with a kink.
    steepest: ClassVar[float] = 1.0
    classifies: ClassVar[bool] = False

    def __init__(self, A: Any, b: Any) -> None:
        super().__init__()
        matrix, targets = as_matrix(A, f"{self.name}'s A"), as_floats(b, f"{self.name}'s b")
        if matrix.ndim not in (2, 3) or matrix.shape[-1] == 0:
            raise InputError(f"{self.name}'s A must be a matrix with columns, not of shape {matrix.shape}")
        if targets.shape not in (matrix.shape[:-1], (*matrix.shape[:-1], 1)):
            raise InputError(
                f"{self.name}'s A has shape {matrix.shape}, but b has {targets.shape}: give one b per row"
            )
        if self.classifies and (np.abs(targets) != 1).any():
            wrong = targets[np.abs(targets) != 1][0]
            raise InputError(f"{self.name} needs labels -1 and +1, not {wrong:g}; for 0 and 1 pass 2 * y - 1")
        for values in (matrix.data if is_sparse(matrix) else matrix, targets):
            if max(values.max(initial=0), -values.min(initial=0)) > LARGEST:
                raise InputError(
                    f"{self.name}'s data pass {LARGEST:g}, so their squares overflow: rescale them"
                )
        self.dim = matrix.shape[-1]
        self.count = len(matrix) if matrix.ndim == 3 else None
        self.counts: Array = np.broadcast_to(matrix.shape[-2], self.count or 1)
        self.matrix = matrix.reshape(-1, self.dim) if matrix.ndim == 3 else matrix
        self.targets: Array = targets.ravel()

    def dealt(self, counts: Array) -> Self:
        """These rows as a stack in which node i holds the next counts[i] of them."""
        return self._with(len(counts), counts=counts)

    def with_matrix(self, matrix: Any) -> Self:
        return self._with(self.count, matrix=matrix, dim=matrix.shape[1])

    def losses(self, t: Array, b: Array) -> Array:
        """The loss of each row at its prediction t. A padding row, with t = b = 0, has none."""
        raise NotImplementedError

    def derivatives(self, t: Array, b: Array) -> tuple[Array, Array]:
        """The first and second derivative of each row's loss."""
        raise NotImplementedError

    def curvatures(self, t: Array, b: Array) -> Array:
        """The curvature that the loss shows around t, as a guide to steps."""
        return self.derivatives(t, b)[1]

    def kind(self) -> Hashable:
        return super().kind(), is_sparse(self.matrix)

    def take(self, nodes: Array) -> Self:
        own = nodes if self.count else np.zeros(len(nodes), dtype=int)
        counts = self.counts[own]
        shifts = (np.cumsum(self.counts) - self.counts)[own] - (np.cumsum(counts) - counts)
        rows = np.arange(counts.sum()) + np.repeat(shifts, counts)
        changes = {"matrix": self.matrix[rows], "targets": self.targets[rows], "counts": counts}
        return super().take(nodes)._with(len(nodes), **changes)

    def stacked(self, terms: Sequence[Self]) -> Self:
        counts = np.concatenate([term.counts for term in terms])
        return super().stacked(terms)._joined(terms)._with(len(terms), counts=counts)

    def merged(self, other: Term) -> Term | None:
        if type(other) is not type(self) or self.count or other.count or self.fields:
            return None
        assert isinstance(other, type(self))
        common([self.dim, other.dim], "the dimension")
        return self._joined([self, other])._with(None, counts=self.counts + other.counts)

    def _joined(self, terms: Sequence[Self]) -> Self:
        matrix = stack_rows([term.matrix for term in terms])
        return self._with(None, matrix=matrix, targets=np.concatenate([term.targets for term in terms]))


class LeastSquares(RowLoss):
    """½ ‖Ax − b‖²"""

    def losses(self, t: Array, b: Array) -> Array:
        return np.asarray((t - b) ** 2 / 2)

    def derivatives(self, t: Array, b: Array) -> tuple[Array, Array]:
        return t - b, np.ones((len(t), 1))


class Logistic(RowLoss):
    """Σ log(1 + exp(−b a·x)), for labels b of −1 and +1."""

    steepest = 0.25
    classifies = True

    def losses(self, t: Array, b: Array) -> Array:
        return np.asarray(np.logaddexp(0, -b * t) * np.abs(b))

    def derivatives(self, t: Array, b: Array) -> tuple[Array, Array]:
        odds = np.exp(-np.abs(t))
        likely = 1 / (1 + odds)
        unlikely = odds * likely
        return -b * np.where(b * t > 0, unlikely, likely), likely * unlikely


class Huber(RowLoss):
    """Σ r²/2 where |r| ≤ delta, else delta (|r| − delta/2), for r = a·x − b."""

    def __init__(self, A: Any, b: Any, delta: Any = 1.0) -> None:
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
        return np.asarray(delta / np.maximum(_typical(t - b, self.counts), delta))


def _typical(residuals: Array, counts: Array) -> Array:
    return np.asarray(np.abs(residuals).sum(axis=1, keepdims=True) / np.maximum(counts, 1)[:, None])


class KinkedLoss(RowLoss):
    """The largest u (t − b) over slopes u in a range."""

    steepest = np.inf

    def slope_range(self, b: Array) -> tuple[Array | float, Array | float]:
        raise NotImplementedError

    def losses(self, t: Array, b: Array) -> Array:
        least, most = self.slope_range(b)
        return np.asarray(np.maximum(least * (t - b), most * (t - b)))

    def curvatures(self, t: Array, b: Array) -> Array:
        # The weights of reweighted least squares: rows near their kink bend the sum most.
        width = np.maximum(_typical(t - b, self.counts), 1e-3 * _typical(b, self.counts))
        return np.asarray(1 / (np.abs(t - b) + 0.1 * np.where(width > 0, width, 1)))


class Absolute(KinkedLoss):
    """‖Ax − b‖₁"""

    def slope_range(self, b: Array) -> tuple[float, float]:
        return -1.0, 1.0


class Hinge(KinkedLoss):
    """Σ max(0, 1 − b a·x), for labels b of −1 and +1."""

    classifies = True

    def slope_range(self, b: Array) -> tuple[Array, Array]:
        return np.minimum(-b, 0), np.maximum(-b, 0)
