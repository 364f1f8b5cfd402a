"""The stopping test for general constraints: the graph's, with A x = b in place of agreement."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.linalg import norm

from consensus.arrays import EPSILON, Array
from consensus.driver.gathering import Maxima
from consensus.driver.loop import Loop, Observer
from consensus.driver.result import Status
from consensus.driver.stopping.certificates import is_separation
from consensus.driver.stopping.criterion import NO_SIZE, Reading
from consensus.driver.stopping.observer import StoppingTest
from consensus.driver.stopping.optimality import Optimality
from consensus.driver.stopping.shared import SharedCriterion
from consensus.linear.constraint import LinearProblem
from consensus.linear.forms import DualSpace
from consensus.linear.geometry import LeastSquaresSet, System
from consensus.linear.path import Trail, point
from consensus.linear.restarted import Restarted
from consensus.methods import Method
from consensus.network.ledger import Communication
from consensus.problem.terms import CANCELLATION

#: A residual below this share of the equations' terms is the rounding of a projection.
CONSISTENT = 1e-12


@dataclass(frozen=True)
class LinearRecord:
    iteration: int
    residual: float
    change: float
    tau: float


class WaitsForTrail(Observer):
    """Holds back a verdict until the path and the noise level are reached, as the average arrives after x."""

    def __init__(self, test: StoppingTest, trail: Trail) -> None:
        self._test = test
        self._trail = trail

    def due(self, iteration: int) -> int:
        return self._test.due(iteration)

    def observe(self, loop: Loop) -> Status | None:
        status = self._test.observe(loop)
        waits = self._trail.pending or (self._trail.noise is not None and status is Status.CONVERGED)
        return None if waits and status is not Status.DIVERGED else status


class LinearCriterion(SharedCriterion):
    """Tests x, with the multipliers of A x = b that the method implies."""

    def __init__(
        self, problem: LinearProblem, method: Method, solutions: LeastSquaresSet, tol: float
    ) -> None:
        super().__init__(method, tol, problem)
        self.constraint = problem.network
        self.solutions = solutions
        self._miss = solutions.quick_miss
        self._sets = [term for _, term in problem.g.terms() if term.constrains and term.role != "loss"]

    @property
    def rows(self) -> Array:
        return self.method.x[:, :-1]

    def spread(self, maxima: Maxima) -> float:
        return float(norm(self.solutions.quick_miss(self.rows[0]))) if self.tol else 0.0

    def record(self, reading: Reading, sent: Communication, seconds: float, score: float | None) -> object:
        residual = float(norm(self.constraint.residual(self.rows[0])))
        return LinearRecord(reading.iteration, residual, reading.change / reading.span, self.method.tau)

    def scales_of_motion(self) -> tuple[float, float]:
        return 0.0, self.problem.first_move

    def shed_rounding(self) -> None:
        """The average must stay that of the whole run."""

    def at_zero(self, size: float) -> Optimality:
        return self._optimality(0 * self.rows[0], size or NO_SIZE)

    def measure(self, *, thorough: bool = False, mean: Array | None = None) -> Optimality:
        return self._optimality(self.rows[0], float(norm(self.rows)))

    def has_stalled(self, iteration: int, found: Optimality, least: int) -> bool:
        """Never: x may rest at a vertex for most of a run, while the multipliers move on."""
        super().has_stalled(iteration, found, least)
        return False

    def _certified(self, x: Array, directions: list[Array]) -> Status | None:
        if isinstance(self.method, Restarted) and self._is_separated(x, self.method.system):
            return Status.INFEASIBLE
        return super()._certified(x, directions)

    def _is_separated(self, x: Array, system: System) -> bool:
        """Without a solution, x comes to rest where a normal of the equations presses on g's domain."""
        scaled = x / system.columns
        normal = system.transposed(system.times(scaled) - system.b)
        gap, size = float(norm(normal)), float(norm(scaled))
        if len(self._sets) != 1 or not gap:
            return False
        push = system.columns * (size + gap) / gap
        total = normal + self._sets[0].misses((x - push * normal)[None]).sum(axis=1)[0] / push
        return is_separation(total, np.abs(normal).max(keepdims=True), gap, EPSILON * (size + gap))

    def stays_feasible(self, direction: Array) -> bool:
        return bool(norm(self.solutions.miss(direction, homogeneous=True)) <= CANCELLATION * norm(direction))

    def _optimality(self, x: Array, size: float) -> Optimality:
        test, pull, constraint = self.test_at(x, size), self._pull(self.method), self.constraint
        found = test.measure(x[None], test.balancing(pull), self.smooth, pull)
        if not found.residual <= self.tol:
            return found
        miss = self.solutions.miss(x)
        rounding = CONSISTENT * (
            math.sqrt(constraint.facts.norm) * float(norm(x)) + float(norm(constraint.b))
        )
        self.solved = (
            Status.LEAST_SQUARES if norm(constraint.residual(x - miss)) > rounding else Status.CONVERGED
        )
        return replace(found, residual=max(found.residual, test.distance(miss)))

    def _pull(self, method: Method) -> Array:
        """Aᵀy"""
        if isinstance(method, Restarted):
            return method.pull
        now = point(method)
        y = (
            method.past[0]
            if isinstance(method, DualSpace)
            else now.weight * self.constraint.residual(now.average)
        )
        return self.constraint.transposed(y)
