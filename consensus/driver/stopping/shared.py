"""The criterion for one shared x."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from consensus.arrays import Array
from consensus.driver.result import Status
from consensus.driver.stopping.criterion import Criterion
from consensus.driver.stopping.optimality import Hints, Optimality, OptimalityTest, Survey
from consensus.methods.traits import traits_of

if TYPE_CHECKING:
    from consensus.driver.stopping.feasibility import OuterSet


class SharedCriterion(Criterion):
    """Tests the mean of the nodes' rows."""

    _outer_set: OuterSet | None = None

    def hints(self, rows: Array) -> Hints | None:
        """Return the subgradients of the local solves here, if there are any."""
        return None if self.smooth else Hints.of(self.problem, rows)

    def _survey(self, rows: Array, tol: float) -> Survey:
        survey = Survey(self.problem, rows, tol, self.hints(self.rows))
        survey.hessian.is_public = traits_of(self.method).sums_hessians
        return survey

    def at_zero(self) -> Optimality:
        zero = np.zeros(self.rows.shape)
        survey = self._survey(zero, 0.0)
        test = OptimalityTest(self.problem, zero[0], self.goal, survey=survey)
        return test.measure(zero, survey.hints, self.smooth)

    def measure(self, *, thorough: bool = False, mean: Array | None = None) -> Optimality:
        """A coordinate that tends to zero has no size, so the tiny ones are tried at zero itself."""
        survey = self._survey(self.rows, self.goal)
        x = survey.mean
        tiny = np.abs(x) <= self.goal * np.linalg.norm(x)
        test, found = self._at(x, tiny, survey)
        if (
            found.residual > self.goal
            and found.misses is not None
            and ((tiny & (x != 0)) | test.silenced).any()
        ):
            # Those that fail are small only by their unit.
            fails = self._network.max(found.misses) > self.goal / len(x) ** 0.5
            if (fails & (tiny | test.silenced)).any():
                at_x = self._survey(np.broadcast_to(x * ~(tiny & ~fails), self.rows.shape), 0.0)
                test, other = self._at(x, tiny & ~fails, at_x, kept=fails)
                found = other if other.residual <= found.residual or (fails & tiny).any() else found
        schedule = self._network.conditions.schedule.facts
        may_ask = not (schedule.changes or schedule.one_way)  # the search uses every edge both ways
        if thorough and may_ask and not self.smooth and found.residual > self.tol:
            from consensus.driver.stopping.multiplier_search import search_multipliers

            other = search_multipliers(self.problem, test, self.tol)
            return replace(other, signature=found.signature) if other.residual < found.residual else found
        return found

    def _at(
        self, x: Array, zeros: Array, survey: Survey, kept: Array | None = None
    ) -> tuple[OptimalityTest, Optimality]:
        """Test x with these coordinates set to zero, at every node."""
        rows = np.where(zeros, 0.0, self.rows) if zeros.any() else self.rows
        test = OptimalityTest(self.problem, np.where(zeros, 0.0, x), self.goal, survey=survey)
        test.of_answer = self.own_figures(test.x)
        return test, test.measure(rows, survey.hints, self.smooth, kept)

    def is_infeasible(self, x: Array) -> bool:
        if self.evidence.feasible is None:
            from consensus.driver.stopping.feasibility import feasibility

            self.evidence.feasible = feasibility(self.problem, x, self._outer_set)
        return self.evidence.feasible is False

    def stays_feasible(self, direction: Array) -> bool:
        """Tell whether the coupling lets x move for ever along a direction."""
        return True

    def without_solution(self, drift: Array) -> Status | None:
        if self.evidence.feasible and not self.problem.kinds.may_fall:
            return None
        x, drift = self._network.sum([self.rows.sum(axis=0), drift]) / self._network.facts.nodes
        return self._certified(x, drift)

    def _certified(self, x: Array, drift: Array) -> Status | None:
        from consensus.driver.stopping.certificates import is_descent_ray, rays_to_try

        if any(
            self.stays_feasible(ray) and is_descent_ray(self.problem, ray) for ray in rays_to_try(x, drift)
        ):
            # Far out along a ray, rounding would hide a gap between the sets.
            if self.is_infeasible(self.problem.mean(self.problem.x0)):
                return Status.INFEASIBLE
            return Status.UNBOUNDED if self.evidence.feasible else None
        return Status.INFEASIBLE if self.is_infeasible(x) else None
