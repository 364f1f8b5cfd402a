"""Solves the local problems of some nodes with Clarabel, which keeps its analysis between solves."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from consensus.arrays import Array, Sparse
from consensus.problem import curvature
from consensus.problem.composite import Composite
from consensus.problem.conic.forms import add_function
from consensus.problem.conic.program import Entries, Program, as_matrix

#: The accuracy of each solve bounds that of the whole run. Where this is out of reach, the next is tried.
TOLERANCES = (1e-13, 1e-10, 1e-8, 1e-6)
#: Short steps in the dual scaling stay near the central path. On exponential cones that brings the error of
#: x from 1e-5 to 1e-11, at the same tolerance and in the same time.
CENTRAL_STEPS = {"min_switch_step_length": 1.1, "max_step_fraction": 0.8}


class Conic:
    """Minimizes ½ xᵀP x + q·x, with b − A x in the cones, for any q."""

    def __init__(
        self, P: Sparse, A: Sparse, b: Array, cones: Sequence[Any], *, central: bool = False
    ) -> None:
        from scipy import sparse

        self._settings = CENTRAL_STEPS if central else {}
        self._data = sparse.csc_matrix(sparse.triu(P)), sparse.csc_matrix(A), b, list(cones)
        self._solvers: dict[float, Any] = {}

    def solve(self, q: Array) -> Any:
        """Return Clarabel's solution at the finest tolerance that it nearly meets, or else its last."""
        for tolerance in TOLERANCES:
            solution = self._solver(q, tolerance).solve()
            if is_solved(solution):
                break
        return solution

    def _solver(self, q: Array, tolerance: float) -> Any:
        import clarabel

        if tolerance in self._solvers:
            self._solvers[tolerance].update(q=q)
        else:
            settings = clarabel.DefaultSettings()
            settings.verbose = False
            for name, value in self._settings.items():
                setattr(settings, name, value)
            settings.presolve_enable = settings.chordal_decomposition_enable = False  # they forbid updates
            settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
            nearly = min(1e3 * tolerance, TOLERANCES[-1])
            settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = nearly
            P, A, b, cones = self._data
            self._solvers[tolerance] = clarabel.DefaultSolver(P, q, A, b, cones, settings)
        return self._solvers[tolerance]


def is_solved(solution: Any) -> bool:
    return str(solution.status) in ("Solved", "AlmostSolved")


class LocalProgram:
    """(x, w) -> argmin ⟨w, z⟩ + ½‖z − x‖²_metric + f(z).

    Smooth terms count by their quadratic model at `near`.
    """

    def __init__(self, f: Composite, metric: Array, near: Array | None = None) -> None:
        import clarabel
        from scipy import sparse

        index = self._index = np.arange(f.count * f.dim).reshape(f.count, f.dim)
        program = self.program = Program(np.repeat(np.arange(f.count), f.dim))
        add_function(program, f, index)
        self._metric = self._add_square(metric)
        for batch in program.smooth:
            assert near is not None
            hessian = self._add_square(curvature.hessians(batch.f, near, True))
            program.add_cost(index, batch.f.gradient(near) - (hessian @ near.ravel()).reshape(index.shape))
        size, kinds = len(program.owners), (program.equations, program.inequalities, program.cones)
        cones = [
            clarabel.ZeroConeT(kinds[0].count),
            clarabel.NonnegativeConeT(kinds[1].count),
            *map(clarabel.SecondOrderConeT, program.cone_sizes.tolist()),
        ]
        A = sparse.vstack([as_matrix(own.entries, (own.count, size)) for own in kinds])
        self._conic = Conic(
            as_matrix(program.square, (size, size)), A, np.concatenate([own.targets for own in kinds]), cones
        )
        self._cost = program.cost
        self.solution: Any = None

    def _add_square(self, metric: Array) -> Sparse:
        index = self._index
        if metric.ndim == 2:
            entries = Entries(index.ravel(), index.ravel(), np.broadcast_to(metric, index.shape).ravel())
        else:
            stack = np.broadcast_to(metric, (*index.shape, index.shape[1]))
            node, row, column = stack.nonzero()
            entries = Entries(index[node, row], index[node, column], stack[node, row, column])
        self.program.add_square(entries)
        return as_matrix(entries, (index.size, index.size))

    def __call__(self, x: Array, w: Array | float) -> Array:
        q = self._cost.copy()
        q[: x.size] += np.broadcast_to(w, x.shape).ravel() - self._metric @ x.ravel()
        if np.isfinite(q).all():
            self.solution = self._conic.solve(q)
            if is_solved(self.solution):
                return np.array(self.solution.x)[: x.size].reshape(x.shape)
        return np.full(x.shape, np.nan)

    def multipliers(self) -> list[list[Array]]:
        """Return, for each node, the rate at which the last solve's value grows with each right-hand side."""
        program = self.program
        rates = -np.array(self.solution.z) if self.solution and is_solved(self.solution) else None
        found: list[list[Array]] = [[] for _ in self._index]
        for priced in program.priced:
            first = 0 if priced.constraints is program.equations else program.equations.count
            own = np.full(len(priced.rows), np.nan) if rates is None else rates[first + priced.rows]
            for node in priced.nodes.tolist():
                found[node].append(own[priced.owners == node])
        return found


def node_by_node(f: Composite, metric: Array) -> Callable[[Array, Array | float], Array]:
    """Give each node a solver of its own, so that its iterates do not depend on the others of its rank."""
    programs = [
        LocalProgram(f.take(np.array([node])), metric[[node if len(metric) > 1 else 0]])
        for node in range(f.count)
    ]

    def solve(x: Array, w: Array | float) -> Array:
        rows = zip(programs, x, np.broadcast_to(w, x.shape), strict=True)
        return np.vstack([program(point[None], force[None]) for program, point, force in rows])

    return solve
