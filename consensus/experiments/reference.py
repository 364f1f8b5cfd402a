"""The solution that `compare` measures against."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from consensus.arrays import Array, as_floats
from consensus.driver.options import Options
from consensus.driver.placed import solve_placed
from consensus.driver.result import Status
from consensus.driver.setup.inputs import Inputs
from consensus.driver.setup.placement import Placement
from consensus.driver.stage import Stage
from consensus.errors import InputError, log
from consensus.experiments.measures import of_counted
from consensus.experiments.model import Model
from consensus.functions import SquaredL2
from consensus.network.conditions.faults import Faults, parse_faults
from consensus.problem import curvature
from consensus.problem.composite import Composite
from consensus.problem.curvature import FULL_DIMENSION
from consensus.problem.solvers import choice as solvers
from consensus.problem.terms import Term

PROXIMAL_STEPS = 300


def reference_for(model: Model, placement: Placement) -> References:
    if model.spec.edge_penalty or model.spec.sharded or (model.spec.synthetic and placement.team.size > 1):
        return References()
    whole = placement.team.from_leader(lambda: centralized(model.whole_problem() or [], model.inputs.size))
    return References(whole=whole)


def given_solution(placement: Placement, reference: ArrayLike | None) -> Array | None:
    with placement.team.together():
        return None if reference is None else as_floats(reference, "reference")


class References:
    """The solution for each set of nodes that a run meets."""

    def __init__(self, *, whole: Array | None = None, last: Array | None = None) -> None:
        """Those that are known: of all the nodes, and of the nodes that the planned changes leave."""
        self._whole, self._last, self.latest = whole, last, whole
        self._found: dict[tuple[int, ...], Array] = {}

    def of(self, stage: Stage, waits: bool, counted: Array | None) -> Array:
        """Return the solution of a stage's `counted` nodes. It `waits` if a planned change will end it."""
        inputs, absent, team = stage.inputs, tuple(stage.totals.absent), stage.placement.team
        churns = (parse_faults(stage.options.faults) or Faults()).presence.churn
        known = None if waits or (churns and absent) else self._last
        known = self._whole if known is None and not absent and counted is None else known
        if known is not None and known.shape not in (inputs.shape, (inputs.size,)):
            message = f"reference has shape {known.shape}: give one vector of {inputs.size} numbers"
            raise team.shared(InputError(message))
        if known is None and absent not in self._found:
            self._found[absent] = by_consensus(
                stage.placement, of_counted(inputs, counted), stage.options, needed=not waits
            )
        self.latest = self._found[absent] if known is None else known
        return self.latest


def centralized(terms: Sequence[Term], dim: int) -> Array:
    """The proximal point method with very long steps, on all the data at once."""
    f, x = Composite(terms, 1, dim), np.zeros((1, dim))
    scales = curvature.metric(f, x, "diagonal")
    scales = np.where(scales > 0, scales, scales.max() or 1)
    if dim <= FULL_DIMENSION and not any(isinstance(term, SquaredL2) for term in terms):
        values = np.linalg.eigvalsh(curvature.metric(f, x, "full")[0] / np.sqrt(scales * scales.T))
        if values[0] < 1e-13 * values[-1]:
            log.warning(
                "the features are dependent, so methods may reach different solutions; --l2 leaves one"
            )
    for damping in (1e-2, 1e-4, 1e-6, 1e-8):
        solve = solvers.solver(f, damping * scales)
        for _ in range(PROXIMAL_STEPS if damping < 1e-7 else 3):
            x, previous = solve(x, 0.0), x
            if damping < 1e-5 and np.linalg.norm(x - previous) <= 1e-11 * np.linalg.norm(x):
                return np.asarray(x[0])
    if np.linalg.norm(x - previous) <= 1e-8 * np.linalg.norm(x):
        return np.asarray(x[0])
    raise InputError("the centralized problem has no finite solution, as when classes separate: add --l2")


def by_consensus(placement: Placement, inputs: Inputs, like: Options, *, needed: bool = True) -> Array:
    """Where nobody holds all the functions: a run far past the accuracy that will be measured.

    Unless it is `needed`, as by a stage that a change will end, any point that the run ends at will do.
    """
    options = Options(tol=max(1e-13, 1e-4 * like.accuracy), progress=False).with_method()
    result = solve_placed(
        placement, replace(inputs.fresh(), score=None, node_scores=None), options, keep_graph=True
    )
    if needed and result.status not in (Status.CONVERGED, Status.LEAST_SQUARES):
        message = f"the run for the reference solution ended as {result.status}: pass reference=, or add --l2"
        raise placement.team.shared(InputError(message))
    return result.x
