"""Newton systems (B + AᵀWA) s = r on a set of free coordinates, for all nodes at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

import numpy as np

from consensus.arrays import EPSILON, Array, chunks, dots, plus, times
from consensus.problem.rows import SMALL, Rows
from consensus.problem.solvers import budget

CG_TOLERANCE = 1e-12
CG_STEPS = 2000
#: Factorizing again and again pays only if it costs no more than this many products with the rows.
FACTOR_COST = 2000
#: Up to this side, a product with all nodes' inverses at once beats two calls of LAPACK for each node.
SMALL_SIDE = 100


def inverses(matrices: Array) -> Array:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(np.nan_to_num(matrices), hermitian=True)


def factored(matrices: Array) -> Array:
    """Positive definite matrices, ready for `solve_factored`: Cholesky's factors, or inverses if small."""
    if matrices.shape[1] <= SMALL_SIDE:
        return inverses(matrices)
    from scipy.linalg import lapack

    factors = np.empty(matrices.shape)
    for node, matrix in enumerate(matrices):
        (upper, failed), jitter = lapack.dpotrf(matrix.T), EPSILON
        while failed and (jitter := 100 * jitter) < 1:  # rounding has made it indefinite
            upper, failed = lapack.dpotrf(matrix.T + np.diag(jitter * matrix.diagonal()))
        factors[node] = np.nan if failed else upper.T
    return factors


def solve_factored(factors: Array, rhs: Array) -> Array:
    if factors.shape[1] <= SMALL_SIDE:
        return times(factors, rhs)
    from scipy.linalg.blas import dtrsv

    return np.array([dtrsv(f.T, dtrsv(f.T, row, trans=1)) for f, row in zip(factors, rhs, strict=True)])


class System:
    """Works in the smaller of the spaces of coordinates and of rows: directly if that fits, else by CG.

    `changes` says how often W or the free set is expected to change: never, rarely or always. Unless it is
    always, a node's factors are kept until they do. If it is never, they may overwrite a full B.
    """

    def __init__(self, base: Array, rows: Rows | None, changes: Literal["never", "rarely", "always"]) -> None:
        self._base, self._rows, self._once = base, rows, changes == "never"
        self.keeps_factors = changes != "always"
        self._by_rows = rows is not None and base.ndim == 2 and rows.shape[1] < rows.shape[2]
        self.direct = rows is None or base.ndim == 3
        if rows is not None and not self.direct:
            nodes, side = rows.shape[0], min(rows.shape[1:])
            fits = nodes * side**2 <= max(SMALL, 4 * rows.size)
            self.direct = fits and (changes == "never" or nodes * side**3 <= FACTOR_COST * rows.size)
        self._known: tuple[Array, Array] | None = None
        self._matrices: Array | None = None

    def prepare(self, weights: Array, free: Array, wanted: Array) -> None:
        """Fix W and the free coordinates for the `wanted` nodes."""
        if self._known is None or not self.direct:
            self._known, stale = (weights.copy(), free.copy()), None
        else:
            old_weights, old_free = self._known
            reweighted, switched = weights != old_weights, free != old_free
            if not np.count_nonzero(reweighted) and not np.count_nonzero(switched):
                return
            stale = wanted & (reweighted.any(axis=1) | switched.any(axis=1))
            old_weights[stale], old_free[stale] = weights[stale], free[stale]
        self._factor(weights, free, stale)

    def renewed(self, base: Array, rows: Rows | None, changed: Array) -> System:
        """Take new matrices, which differ from the old ones at the `changed` nodes alone."""
        self._base, self._rows = base, rows
        if self._known is not None:
            self._factor(*self._known, changed)
        return self

    def _factor(self, weights: Array, free: Array, stale: Array | None) -> None:
        """Factor the matrices of the `stale` nodes, or of all."""
        nodes = np.arange(len(free)) if stale is None else np.flatnonzero(stale)
        if not self.direct or not len(nodes):
            return
        shape = self._base.shape if self._rows is None else self._rows.shape
        side = shape[1] if self._by_rows else shape[2]
        if self._matrices is None:
            in_place = self._once and self._base.ndim == 3 and self._base.flags.owndata
            self._matrices = self._base if in_place else np.empty((len(free), side, side))
        for part in chunks(len(nodes), side * side):
            chosen = part if len(nodes) == len(free) else nodes[part]
            matrices = self._assemble(chosen, weights[chosen], free[chosen])
            self._matrices[chosen] = (
                factored(matrices) if self.keeps_factors or side > SMALL_SIDE else matrices
            )

    def _assemble(self, nodes: Array | slice, weights: Array, free: Array) -> Array:
        base = self._base[nodes]
        if self._rows is not None and self._by_rows:
            root, outer = np.sqrt(weights), self._rows.take(nodes).outer(free / base)
            return plus(root[:, :, None] * outer * root[:, None, :], np.ones((1, 1)))
        matrices = base if self._rows is None else plus(self._rows.take(nodes).gram(weights), base)
        if np.count_nonzero(free) == free.size:
            return matrices
        return np.where(free[:, :, None] & free[:, None, :], matrices, np.eye(free.shape[1]))

    def solve(self, rhs: Array, wanted: Array | None = None) -> Array:
        """`rhs` must vanish on the fixed coordinates, and on the nodes that are not `wanted`."""
        assert self._known is not None
        weights, free = self._known
        rows = self._rows
        if rows is None or not self._by_rows:
            return self._solve_small(rhs, wanted)
        scales, root = free / self._base, np.sqrt(weights)  # Woodbury's identity
        inner = self._solve_small(root * rows.times(scales * rhs), wanted)
        return np.asarray(scales * (rhs - rows.transposed(root * inner)))

    def _solve_small(self, rhs: Array, wanted: Array | None) -> Array:
        if self._matrices is None:
            return _conjugate_gradients(*self._operator(), rhs)
        if self.keeps_factors or rhs.shape[1] > SMALL_SIDE:
            return solve_factored(self._matrices, rhs)
        solution, nodes = np.zeros_like(rhs), slice(None) if wanted is None else wanted
        try:
            solution[nodes] = np.linalg.solve(self._matrices[nodes], rhs[nodes, :, None])[:, :, 0]
        except np.linalg.LinAlgError:
            solution[nodes] = times(inverses(self._matrices[nodes]), rhs[nodes])
        return solution

    def _operator(self) -> tuple[Callable[[Array], Array], Array]:
        """The small system's product, and its diagonal."""
        rows, base = self._rows, self._base
        assert rows is not None and self._known is not None
        weights, free = np.broadcast_to(self._known[0], rows.shape[:2]), self._known[1]
        if self._by_rows:
            scales, root = np.broadcast_to(free / base, rows.shape[::2]), np.sqrt(weights)
            diagonal = 1 + weights * rows.row_squares(scales)
            return lambda u: u + root * rows.times(scales * rows.transposed(root * u)), diagonal
        diagonal = base + rows.column_squares(weights)
        return lambda z: free * (base * z + rows.transposed(weights * rows.times(z))), diagonal


def _conjugate_gradients(product: Callable[[Array], Array], diagonal: Array, rhs: Array) -> Array:
    solution, residual = np.zeros_like(rhs), rhs.copy()
    direction = residual / diagonal
    size = dots(residual, direction)
    goal = CG_TOLERANCE**2 * size
    for _ in budget.steps(CG_STEPS, "conjugate gradients"):
        going = size > goal
        if not going.any():
            break
        image = product(direction)
        length = (going * size / np.where(going, dots(direction, image), 1))[:, None]
        solution += length * direction
        residual -= length * image
        scaled, previous = residual / diagonal, size
        size = dots(residual, scaled)
        direction = scaled + (going * size / np.where(going, previous, 1))[:, None] * direction
    return solution
