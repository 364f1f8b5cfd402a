"""What all losses over the rows of a data matrix share."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from enum import IntEnum
from typing import ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from consensus.arrays import Array, Matrix, as_floats, as_matrix, chunks, dots, is_sparse, norms, stack_rows
from consensus.errors import InputError
from consensus.hashing import mixed, row_hashes, sums_of_runs
from consensus.problem.operators import as_dense, is_operator
from consensus.problem.rows import Rows, SparseRows, as_rows, padded
from consensus.problem.terms import Term, beyond_rounding

#: Sums of squares of such numbers still fit a float.
LARGEST = 1e100
#: Near a kink a row gets the curvature STIFFNESS / (its distance from the kink + a width). The width is a
#: share of how far the rows have lately moved, and at least a share of the targets. Halving the first two
#: changes the benchmark's rounds by under 10%, as the balancing corrects the scale; a floor of 1e-2 costs
#: half as many again.
STIFFNESS, MOVED_SHARE, LEAST_SHARE = 0.05, 0.05, 1e-4


class Formula(IntEnum):
    """The smooth losses, as `kernels/losses.h` numbers them."""

    NONE, SQUARES, LOGISTIC, POISSON, HUBER = range(5)


class RowData(Term):
    """A term over data rows, each with a target. The rows of stacked nodes lie one node after another."""

    classifies: ClassVar[bool] = False
    #: The hashes of the rows before they were standardized, whose rounding depends on the number of ranks.
    original_rows: Array | None = None

    def __init__(self, A: Matrix, b: ArrayLike) -> None:
        super().__init__()
        A = as_dense(A, f"{self.name}'s A") if is_operator(A) else A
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
        self._name_coordinates(A)
        self.dim = matrix.shape[-1]
        self.count = len(matrix) if matrix.ndim == 3 else None
        self.counts: Array = np.broadcast_to(matrix.shape[-2], self.count or 1)
        self.matrix = matrix.reshape(-1, matrix.shape[-1]) if matrix.ndim == 3 else matrix
        self.targets: Array = targets.ravel()

    def dealt(self, counts: Array) -> Self:
        """These rows as a stack in which node i holds the next counts[i] of them."""
        return self._with(len(counts), counts=counts)

    def with_matrix(self, matrix: Matrix) -> Self:
        return self._with(self.count, matrix=matrix, dim=matrix.shape[1])

    def in_units(self, units: Array) -> Self:
        """Return the same term of the variables x / units."""
        scaled = self.matrix * units
        return self.with_matrix(scaled.tocsr() if is_sparse(scaled) else scaled)

    def kind(self) -> Hashable:
        return super().kind(), is_sparse(self.matrix)

    def hashes(self) -> Array:
        rows = row_hashes(self.matrix) if self.original_rows is None else self.original_rows
        places = np.arange(len(rows)) - np.repeat(np.cumsum(self.counts) - self.counts, self.counts)
        hashes = mixed(mixed(rows, 0) + row_hashes(self.targets[:, None]), places)
        return mixed(super().hashes() + sums_of_runs(hashes, self.counts), 0)

    def take(self, nodes: Array) -> Self:
        own = nodes if self.count else np.zeros(len(nodes), dtype=int)
        counts = self.counts[own]
        shifts = (np.cumsum(self.counts) - self.counts)[own] - (np.cumsum(counts) - counts)
        rows = np.arange(counts.sum()) + np.repeat(shifts, counts)
        changes = {"matrix": self.matrix[rows], "targets": self.targets[rows], "counts": counts}
        originals = None if self.original_rows is None else self.original_rows[rows]
        return super().take(nodes)._with(len(nodes), **changes, original_rows=originals)

    def picked(self, rows: Array, counts: Array) -> Self:
        """Some of the rows, of which each node keeps `counts`."""
        return self._with(self.count, matrix=self.matrix[rows], targets=self.targets[rows], counts=counts)

    def row_slopes(self, x: Array) -> tuple[Rows, Array]:
        """The rows, and the derivatives of each one's loss by its outputs: (nodes, rows, outputs)."""
        raise NotImplementedError

    def stacked(self, terms: Sequence[Self]) -> Self:
        counts = np.concatenate([term.counts for term in terms])
        return super().stacked(terms)._joined(terms)._with(len(terms), counts=counts)

    def scaled(self, factor: float) -> Self:
        fields = self.fields | {"factor": factor * self.fields.get("factor", np.ones((1, 1)))}
        return self._with(self.count, fields=fields)

    def _joined(self, terms: Sequence[Self]) -> Self:
        matrix = stack_rows([term.matrix for term in terms])
        return self._with(None, matrix=matrix, targets=np.concatenate([term.targets for term in terms]))


class RowLoss(RowData):
    """Σ loss(a·x, b) over rows."""

    role = "loss"
    #: An upper bound on the second derivative.
    steepest = 1.0
    kinked = False
    formula: ClassVar[Formula]
    #: Whether the loss goes on falling, towards a level, where its slope tends to zero.
    levels_off = False
    #: How often the second derivative changes as x moves, which decides whether factors are kept.
    bends: Literal["never", "rarely", "always"] = "rarely"

    @property
    def smooth(self) -> bool:
        return not self.kinked

    def losses(self, t: Array, b: Array) -> Array:
        """The loss of each row at its prediction t. A padding row, with t = b = 0, has none."""
        raise NotImplementedError

    def derivatives(self, t: Array, b: Array) -> tuple[Array, Array]:
        """The first and second derivative of each row's loss."""
        raise NotImplementedError

    def curvatures(self, t: Array, b: Array) -> Array:
        """The curvature that the loss shows around t, as a guide to steps."""
        return self.derivatives(t, b)[1]

    def curvatures_after(self, t: Array, b: Array, earlier: Array) -> Array:
        """The same, for a run that has come to t from the `earlier` predictions."""
        return self.curvatures(t, b)

    def row_slopes(self, x: Array) -> tuple[Rows, Array]:
        rows = as_rows(self.matrix, self.counts)
        slopes = self.derivatives(rows.times(x), padded(self.targets, self.counts))[0]
        return rows, (slopes * self.fields.get("factor", 1.0))[:, :, None]

    def slope_range(self, b: Array) -> tuple[Array | float, Array | float]:
        """The slopes that each row's loss tends to, far to the left and to the right."""
        return -np.inf, np.inf

    def table(self, b: Array) -> Array:
        """(nodes or 1, 5, rows): each row's formula, factor and delta, and the slopes beside its kink."""
        factor, (least, most) = self.fields.get("factor", 1.0), self.slope_range(b) if self.kinked else (0, 0)
        lines = np.full((1, b.shape[1]), float(self.formula)), factor, self.fields.get("delta", 0)
        return np.stack(np.broadcast_arrays(*lines, factor * least, factor * most), axis=1)

    def ceilings(self, t: Array, b: Array) -> Array:
        """A bound on the second derivatives, for a run that starts at t."""
        return np.full((len(t), 1), self.steepest)

    def recession(self, direction: Array) -> Array:
        """A few nodes at a time, since it takes a copy of their rows."""
        nodes = np.arange(len(direction))
        parts = chunks(len(nodes), self.matrix.size // len(self.counts))
        return np.concatenate([self.take(nodes[part])._recession(direction[part]) for part in parts])

    def _recession(self, direction: Array) -> Array:
        rows, sizes = as_rows(self.matrix, self.counts), as_rows(abs(self.matrix), self.counts)
        t = beyond_rounding(rows.times(direction), sizes.times(np.abs(direction)))
        least, most = self.slope_range(padded(self.targets, self.counts))
        slopes = np.where(t > 0, most, np.where(t < 0, least, 0)) * t * self.fields.get("factor", 1.0)
        falls = self.levels_off & ((slopes == 0) & (t != 0)).any(axis=1)
        return np.asarray(slopes.sum(axis=1) - falls * np.finfo(float).tiny)


def typical(residuals: Array, counts: Array) -> Array:
    """Each node's mean size of residual, in which an outlier counts as ten times the median."""
    sizes = np.abs(residuals)
    middle = np.take_along_axis(np.sort(sizes), sizes.shape[1] - 1 - counts[:, None] // 2, axis=1)
    sizes = np.where(middle > 0, np.minimum(sizes, 10 * middle), sizes)
    return np.asarray(sizes.sum(axis=1, keepdims=True) / np.maximum(counts, 1)[:, None])


class Squares(RowLoss):
    formula = Formula.SQUARES
    bends = "never"
    attains_minimum = True

    def losses(self, t: Array, b: Array) -> Array:
        return np.asarray((t - b) ** 2 / 2)

    def derivatives(self, t: Array, b: Array) -> tuple[Array, Array]:
        return t - b, np.ones((len(t), 1))

    def scaled(self, factor: float) -> Self:
        return self._with(self.count, matrix=factor**0.5 * self.matrix, targets=factor**0.5 * self.targets)


class KinkedLoss(RowLoss):
    """The largest u (t − b) over slopes u in a range."""

    steepest = 0.0
    kinked = True
    formula = Formula.NONE

    def derivatives(self, t: Array, b: Array) -> tuple[Array, Array]:
        """Those of the smooth part, which is nothing."""
        return np.zeros_like(t), np.zeros_like(t)

    def losses(self, t: Array, b: Array) -> Array:
        least, most = self.slope_range(b)
        return np.asarray(np.maximum(least * (t - b), most * (t - b)))

    def curvatures(self, t: Array, b: Array) -> Array:
        # The weights of reweighted least squares: rows near their kink bend the sum most.
        width = np.maximum(typical(t - b, self.counts), 1e-3 * typical(b, self.counts))
        return np.asarray(1 / (np.abs(t - b) + 0.1 * np.where(width > 0, width, 1)))

    def curvatures_after(self, t: Array, b: Array, earlier: Array) -> Array:
        """The metric stiffens along the rows that have come to rest on their kink."""
        if self.constrains:
            return self.curvatures(t, b)
        moves = np.sqrt(dots(t - earlier, t - earlier) / np.maximum(self.counts, 1))[:, None]
        size = typical(b, self.counts)
        width = np.maximum(
            MOVED_SHARE * moves, LEAST_SHARE * np.where(size > 0, size, typical(t, self.counts))
        )
        return np.asarray(STIFFNESS / (np.abs(t - b) + np.where(width > 0, width, 1)))


class Inequalities(KinkedLoss):
    """A x ≤ b"""

    constrains = True

    def slope_range(self, b: Array) -> tuple[float, float]:
        return 0.0, np.inf

    def losses(self, t: Array, b: Array) -> Array:
        return np.zeros_like(t)

    def curvatures(self, t: Array, b: Array) -> Array:
        return np.zeros_like(t)

    def scaled(self, factor: float) -> Self:
        return self

    def _unit_rows(self, x: Array) -> tuple[Array, Array]:
        """The rows at length 1, and how far x lies beyond each."""
        dense = padded(self.matrix.toarray() if is_sparse(self.matrix) else self.matrix, self.counts)
        sizes = norms(dense.reshape(-1, x.shape[1])).reshape(dense.shape[:2])
        sizes = np.where(sizes > 0, sizes, 1)
        excess = (dense @ x[:, :, None])[:, :, 0] - padded(self.targets, self.counts)
        return dense / sizes[:, :, None], excess / sizes

    def lengths(self, x: Array) -> Array:
        rows = as_rows(self.matrix, self.counts)
        if not isinstance(rows, SparseRows):
            return np.abs(self._unit_rows(x)[1])
        sizes = np.sqrt(rows.row_squares(np.ones((1, 1))))
        return np.asarray(
            np.abs(rows.times(x) - padded(self.targets, self.counts)) / np.where(sizes > 0, sizes, 1)
        )

    def misses(self, x: Array) -> Array:
        normals, excess = self._unit_rows(x)
        return np.asarray(normals * np.maximum(excess, 0)[:, :, None])


class Equalities(Inequalities):
    """A x = b"""

    def slope_range(self, b: Array) -> tuple[float, float]:
        return -np.inf, np.inf

    def misses(self, x: Array) -> Array:
        normals, excess = self._unit_rows(x)
        return np.asarray(normals * excess[:, :, None])
