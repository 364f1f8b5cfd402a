"""Small local problems, solved node by node in compiled code: Newton's method around a dual active set."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from consensus import kernels
from consensus.arrays import Array, plus
from consensus.problem.composite import Composite
from consensus.problem.meter import read
from consensus.problem.rows import DenseRows
from consensus.problem.solvers.descent import Solver

#: The kernel calls no BLAS, and reads all rows at each pivot. Past these, NumPy's batches are as fast.
MOST_DIMENSION, MOST_ROWS = 64, 256


@kernels.compiled
def _solve_nodes(*arrays: Array) -> tuple[Array, Array, Array]:
    """z, the rows' multipliers, and the passes over the rows, which are NaN where it failed.

    The twins of this kernel are the other solvers in this folder.
    """
    raise NotImplementedError("the kernel was handed arrays that do not fit")


def can_pivot(f: Composite, metric: Array) -> bool:
    """For an f with no terms but quadratic ones, rows, L1 and boxes."""
    few_rows = f.rows is None or (isinstance(f.rows, DenseRows) and f.rows.shape[1] <= MOST_ROWS)
    return kernels.IN_USE and f.dim <= MOST_DIMENSION and few_rows and (metric.ndim == 3 or f.holds_matrices)


class Pivoting:
    """As exact as `other()`, whose warm starts it shares, and which takes any node that it fails at."""

    def __init__(self, f: Composite, metric: Array, other: Callable[[], Solver]) -> None:
        self._f, self._make_other = f, other
        total = f.with_square(metric)
        rows = np.zeros((1, 0, f.dim)), np.zeros((1, 0)), np.zeros((1, 5, 0))
        self._counts = np.zeros(f.count)
        if isinstance(f.rows, DenseRows) and f.loss is not None:
            rows, self._counts = (f.rows.stack, f.targets, f.loss.table(f.targets)), 1.0 * f.rows.counts
        coordinates = np.stack(np.broadcast_arrays(f.l1, f.lower, f.upper, np.zeros((1, f.dim)))[:3], axis=1)
        self._problem = (
            total if total.ndim == 3 else plus(np.zeros((1, f.dim, f.dim)), total),
            *rows,
            coordinates,
        )
        self._no_forces = np.zeros((1, rows[1].shape[1]))
        self._factors = np.zeros((f.count, f.dim**2 + rows[1].shape[1] + 1))
        self._only_w = f.square is None and not isinstance(f.linear, np.ndarray)
        self._has_forces = f.loss is not None and f.loss.kinked

    @cached_property
    def _other(self) -> Solver:
        return self._make_other()

    def __call__(self, x: Array, w: Array | float) -> Array:
        f, warm = self._f, self._f.warm
        linear = w if self._only_w and isinstance(w, np.ndarray) else w + f.quadratic_gradient(x)
        forces = warm.get("u", self._no_forces) if self._has_forces else self._no_forces
        z, forces, passes = _solve_nodes(*self._problem, x, linear, warm.get("z", x), forces, self._factors)
        rows_read = float(passes.dot(self._counts))
        if rows_read >= 0:
            read(rows_read)
        else:
            failed = np.isnan(passes)[:, None]
            z = np.where(failed, self._other(x, w), z)
            forces = np.where(failed, warm.get("u", 0.0), forces) if self._has_forces else forces
        warm["z"] = z
        if self._has_forces:
            warm["u"] = forces
        return z
