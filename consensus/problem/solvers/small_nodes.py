"""Small local problems, solved node by node in compiled code. The other solvers here are its twins."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from consensus import kernels
from consensus.arrays import Array, plus
from consensus.problem.composite import Composite
from consensus.problem.meter import read
from consensus.problem.rows import DenseRows
from consensus.problem.solvers.budget import give_up, is_over
from consensus.problem.solvers.descent import Solver
from consensus.problem.solvers.reuse import reused

#: The kernels call no BLAS, so at these sizes NumPy's batches are as fast. Under a loss with kinks they are
#: still 7 times faster at twice the dimension, and one node's cold start then takes a third of a second.
MOST_DIMENSION, MOST_ROWS = 64, 1024
#: One call of a kernel takes nodes with this many rows × variables² in all, which is a tenth of a second at
#: worst. Signals and the time limit are heard between calls.
WORK_OF_A_CALL = 4_000_000
#: Of `RowLoss.table`.
TABLE_LINES = 5


@kernels.compiled
def _solve_nodes(*arguments: Array) -> tuple[Array, Array, Array]:
    raise TypeError("the arrays do not fit the signature in newton.c")


@kernels.compiled
def _step_nodes(*arguments: Array | bool) -> tuple[Array, Array]:
    raise TypeError("the arrays do not fit the signature in stepping.c")


def are_small(f: Composite, metric: Array) -> bool:
    """For an f with no terms but quadratic ones, rows, L1 and boxes."""
    few_rows = f.rows is None or (isinstance(f.rows, DenseRows) and f.rows.shape[1] <= MOST_ROWS)
    narrow = f.dim <= MOST_DIMENSION * (2 if f.loss and f.loss.kinked else 1)
    return kernels.IN_USE and narrow and few_rows and (metric.ndim == 3 or f.holds_matrices)


def _cleared(factors: Array, changed: Array) -> Array:
    """A kernel factors again wherever it finds zeros."""
    factors[changed] = 0
    return factors


class _SmallNodes:
    """A kernel tells its passes over each node's rows, or NaN where it failed. Then `rescue()` solves."""

    def __init__(self, f: Composite, metric: Array, rescue: Callable[[], Solver]) -> None:
        self._f, self._make_rescue = f, rescue
        rows = np.zeros((1, 0, f.dim)), np.zeros((1, 0)), np.zeros((1, TABLE_LINES, 0))
        self._counts = np.zeros(f.count)
        self._nodes_a_call = max(
            1, WORK_OF_A_CALL // ((f.dim + (f.rows.shape[1] if f.rows else 0)) * f.dim**2)
        )
        if isinstance(f.rows, DenseRows) and f.loss is not None:
            rows, self._counts = (f.rows.stack, f.targets, f.loss.table(f.targets)), 1.0 * f.rows.counts
        coordinates = np.stack(np.broadcast_arrays(f.l1, f.lower, f.upper, np.zeros((1, f.dim)))[:3], axis=1)
        self._problem = self._full(f.with_square(metric)), *rows, coordinates

    def _full(self, stack: Array) -> Array:
        return stack if stack.ndim == 3 else plus(np.zeros((1, self._f.dim, self._f.dim)), stack)

    @cached_property
    def _rescue(self) -> Solver:
        return self._make_rescue()

    def _in_pieces(
        self, kernel: Callable[..., tuple[Array, ...]], held: tuple[Array, ...], *arguments: Any
    ) -> tuple[Array, ...]:
        """Call a kernel on a few nodes at a time. Once the time is over, the others get what they `held`."""
        f = self._f
        if self._nodes_a_call >= f.count:
            return kernel(*self._problem, *arguments)
        results = [np.array(np.broadcast_to(own, (f.count, own.shape[1]))) for own in held] + [
            np.zeros(f.count)
        ]
        for first in range(0, f.count, self._nodes_a_call):
            if is_over():
                give_up("a kernel")
                break
            nodes = slice(first, first + self._nodes_a_call)
            pieces = (
                own[nodes] if np.ndim(own) and len(own) == f.count else own
                for own in (*self._problem, *arguments)
            )
            for result, found in zip(results, kernel(*pieces), strict=True):
                result[nodes] = found
        return tuple(results)

    def _failures(self, passes: Array) -> Array | None:
        rows_read = float(passes.dot(self._counts))
        read(rows_read if rows_read >= 0 else float(np.nansum(passes * self._counts)))
        return None if rows_read >= 0 else np.isnan(passes)[:, None]


class SmallNewton(_SmallNodes):
    """Exact: Newton's method around a dual active set. It shares the warm starts of its twins."""

    def __init__(self, f: Composite, metric: Array, rescue: Callable[[], Solver]) -> None:
        super().__init__(f, metric, rescue)
        rows = f.rows.shape[1] if f.rows else 0
        self._no_forces = np.zeros((1, rows))
        self._factors = reused(
            f, "small newton", metric, lambda: np.zeros((f.count, f.dim**2 + rows + 1)), _cleared
        )

    def __call__(self, x: Array, w: Array | float) -> Array:
        f, warm, kinked = self._f, self._f.warm, self._f.loss is not None and self._f.loss.kinked
        x = np.asarray(x, float)
        start = warm.get("z", x), self._factors, warm.get("u", self._no_forces) if kinked else self._no_forces
        z, forces, passes = self._in_pieces(_solve_nodes, start[::2], x, w + f.quadratic_gradient(x), *start)
        if (failed := self._failures(passes)) is not None:
            z = np.where(failed, self._rescue(x, w), z)
            forces = np.where(failed, warm.get("u", 0.0), forces) if kinked else forces
        warm.update({"z": z, "u": forces} if kinked else {"z": z})
        return z


class SmallStepper(_SmallNodes):
    """Takes the steps of `Stepper`, under this `model` of the curvature."""

    def __init__(
        self, f: Composite, metric: Array, model: Array, start: Array, rescue: Callable[[], Solver]
    ) -> None:
        super().__init__(f, metric, rescue)
        self._start = start
        factors = reused(f, "small stepper", model, lambda: np.zeros((f.count, f.dim**2 + 1)), _cleared)
        self._model = factors, self._full(model), f.separable

    def __call__(self, x: Array, w: Array | float) -> Array:
        f, x, start = self._f, np.asarray(x, float), self._f.warm.get("stepped", self._start)
        p, passes = self._in_pieces(
            _step_nodes, (start,), x, w + f.quadratic_gradient(x), start, *self._model
        )
        if (failed := self._failures(passes)) is not None:
            p = np.where(failed, self._rescue(x, w), p)
        f.warm["stepped"] = p
        f.warm.pop("predictions", None)  # from a checkpoint, and no longer those of p
        return p
