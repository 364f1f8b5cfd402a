"""The verdict of the interior-point method. Its own sweeps carry all the figures, so nothing more is sent."""

from __future__ import annotations

import math

import numpy as np

from consensus.arrays import Array
from consensus.driver.loop import Loop
from consensus.driver.result import Status
from consensus.driver.stopping.criterion import Criterion, Reading
from consensus.driver.stopping.observer import StoppingTest
from consensus.driver.stopping.optimality import Optimality
from consensus.methods.coupled.base import CoupledProblem
from consensus.methods.interior.method import InteriorPoint
from consensus.methods.interior.supervision import Phase
from consensus.network.channel import unbilled

#: A point near a cone's rim is off by about the root of μ, which rounding keeps above 1e-12.
CONE_ACCURACY = 1e-6
ENDINGS = {
    Phase.STUCK: Status.STALLED,
    Phase.INFEASIBLE: Status.INFEASIBLE,
    Phase.CONTRADICTORY: Status.INFEASIBLE,
    Phase.UNBOUNDED: Status.UNBOUNDED,
}


class InteriorCriterion(Criterion):
    """Reads the report that the root sends down the tree."""

    method: InteriorPoint

    def _learn_of_terms(self) -> float:
        of_gradients = self._coarsest_accuracy() if self.method.has_smooth_terms else 0.0
        return max(of_gradients, CONE_ACCURACY * self.method.has_cones)

    def _accuracy_here(self) -> tuple[float, str]:
        of_cones = CONE_ACCURACY * self.method.has_cones, "interior-point takes norms as cones"
        return max(of_cones, super()._accuracy_here()) if self.method.has_smooth_terms else of_cones

    def scales_of_motion(self) -> tuple[float, float]:
        return 0.0, 0.0

    def measure(self, *, thorough: bool = False, mean: Array | None = None) -> Optimality:
        method = self.method
        return Optimality(
            method.report.residual, None if isinstance(self.problem, CoupledProblem) else method.pulls()
        )

    def point(self, found: Optimality | None) -> Array:
        """Return the iterates, in which all holders of a variable have the same value."""
        return self.rows[:, 0] if isinstance(self.problem, CoupledProblem) else self.rows[0].copy()

    def status(self) -> Status | None:
        report = self.method.report
        if self.tol and report.residual <= max(self.tol, self.goal):
            return Status.CONVERGED
        if report.is_final and self.tol:
            return ENDINGS.get(Phase(int(report.phase)), Status.CONVERGED)
        return None

    @property
    def contradicts(self) -> bool:
        """Whether the coupling's equations contradict each other. The splitting finds their least squares."""
        return self.method.report.phase == Phase.CONTRADICTORY


class ReportedTest(StoppingTest):
    """Looks after every iteration."""

    criterion: InteriorCriterion

    def due(self, iteration: int) -> int:
        return iteration + 1

    def observe(self, loop: Loop) -> Status | None:
        report, rows = self.criterion.method.report, self.criterion.rows
        # The history is for the reader, and no node acts on it.
        change = unbilled(self._network.channel).reduce(
            np.abs(rows - self._anchor).max(keepdims=True)[0], "max"
        )
        self._anchor = rows.copy()
        self._network.channel.settle()
        reading = Reading(loop.iteration, 1, report.gap, float(change[0]), math.nan)
        self._record(reading, self._network.ledger, loop)
        loop.error = report.residual
        return self.criterion.status()

    def conclusion(self, status: Status, x: Array | None) -> tuple[Status, Optimality]:
        solves = status not in (Status.INFEASIBLE, Status.UNBOUNDED)
        return status, self.criterion.measure() if solves else Optimality(math.inf)
