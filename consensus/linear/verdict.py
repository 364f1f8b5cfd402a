"""The stopping test for general constraints: the graph's, with A x = b in place of agreement."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm

from consensus.arrays import EPSILON, Array
from consensus.driver.loop import Loop, Observer
from consensus.driver.result import Status
from consensus.driver.stopping.certificates import is_separation
from consensus.driver.stopping.motion import WINDOW_SHARE, Motion
from consensus.driver.stopping.verdict import FIRST_PROBE, Verdicts
from consensus.linear.constraint import LinearProblem
from consensus.linear.forms import DualSpace
from consensus.linear.geometry import LeastSquaresSet, System
from consensus.linear.path import Trail, point
from consensus.linear.restarted import Restarted
from consensus.methods import Method
from consensus.problem.terms import CANCELLATION

LOOK_EVERY = 25


@dataclass(frozen=True)
class LinearRecord:
    iteration: int
    residual: float
    change: float
    tau: float


class LinearStopping(Observer):
    def __init__(self, problem: LinearProblem, solutions: LeastSquaresSet, tol: float, trail: Trail) -> None:
        self._constraint, self._solutions, self._trail = problem.network, solutions, trail
        self.verdicts = Verdicts(problem, tol, solutions.quick_miss)
        self._motion = Motion(self.verdicts.tol, time_constant=0.0, length=problem.first_move)
        self._anchor, self._anchored_at = problem.x0[0], 0
        self._sets = [term for _, term in problem.g.terms() if term.constrains and term.role != "loss"]
        self.history: list[LinearRecord] = []
        self.optimality = math.nan

    def due(self, iteration: int) -> int:
        return (iteration // LOOK_EVERY + 1) * LOOK_EVERY

    def observe(self, loop: Loop) -> Status | None:
        status = self._verdict(loop.iteration, loop.method)
        # The path and the noise level concern the average, which arrives later than x.
        waits = self._trail.pending or (self._trail.noise is not None and status is Status.CONVERGED)
        return None if waits and status is not Status.DIVERGED else status

    def _verdict(self, iteration: int, method: Method) -> Status | None:
        x, verdicts, evidence = point(method).x, self.verdicts, self.verdicts.evidence
        size, span = float(norm(x)), iteration - self._anchored_at
        if not math.isfinite(size):
            return Status.DIVERGED
        if span < WINDOW_SHARE * iteration:
            return None
        drift, self._anchor, self._anchored_at = x - self._anchor, x, iteration
        change = float(norm(drift))
        self.history.append(
            LinearRecord(iteration, float(norm(self._constraint.residual(x))), change / span, method.tau)
        )
        if not verdicts.tol:
            return None
        still, offset = (
            self._motion.is_still(iteration, span, change, size),
            float(norm(self._solutions.quick_miss(x))),
        )
        if self._motion.is_vanishing(size) and (status := self._optimal(0 * x, size or 1e-100, method)):
            evidence.at_zero = True
            return status
        if still and offset <= self._motion.goal(size) and (status := self._optimal(x, size, method)):
            return status
        if iteration < evidence.next_probe or not (
            iteration >= FIRST_PROBE or self._motion.is_stuck(change, offset, size)
        ):
            return None
        evidence.next_probe = 2 * iteration
        if isinstance(method, Restarted) and self._is_separated(x, method.system):
            return Status.INFEASIBLE
        return verdicts.without_solution(x, [drift], self._stays_feasible)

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

    def _stays_feasible(self, direction: Array) -> bool:
        return bool(norm(self._solutions.miss(direction, homogeneous=True)) <= CANCELLATION * norm(direction))

    def _optimal(self, x: Array, size: float, method: Method) -> Status | None:
        test, pull = self.verdicts.test_at(x, size), self._pull(method)
        residual = test.measure(x[None], test.balancing(pull), self.verdicts.smooth, pull).residual
        if not residual <= self.verdicts.tol:
            return None
        miss = self._solutions.miss(x)
        residual = max(residual, test.distance(miss))
        if not residual <= self.verdicts.tol:
            return None
        self.optimality, constraint = residual, self._constraint
        rounding = 1e-12 * (math.sqrt(constraint.facts.norm) * float(norm(x)) + float(norm(constraint.b)))
        return Status.LEAST_SQUARES if norm(constraint.residual(x - miss)) > rounding else Status.CONVERGED

    def _pull(self, method: Method) -> Array:
        """Aᵀy"""
        if isinstance(method, Restarted):
            return method.pull
        now = point(method)
        y = (
            method.past[0]
            if isinstance(method, DualSpace)
            else now.weight * self._constraint.residual(now.average)
        )
        return self._constraint.transposed(y)
