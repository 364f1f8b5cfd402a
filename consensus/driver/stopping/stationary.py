"""The verdict without convexity: the nodes agree, and the summed gradient vanishes. That is all it claims."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from consensus.arrays import Array, norms
from consensus.driver.result import Status
from consensus.driver.stopping.observer import Reading, StoppingTest
from consensus.driver.stopping.optimality import Optimality
from consensus.driver.stopping.verdict import Verdicts
from consensus.methods.problem import Problem
from consensus.problem.convexity import largest_curvature

#: An x that shrinks to zero is judged against this share of the start.
LEAST_SIZE = 1e-4


class Stationarity(NamedTuple):
    #: Relative to x, the larger of the nodes' distance from x and the length of a gradient step.
    residual: float
    gradient_norm: float
    loss: float


def stationarity(
    problem: Problem, rows: Array, x: Array, reduce: Callable[[Array, Literal["sum", "max"]], Array]
) -> Stationarity:
    """At x, the mean of the rows. The step is one over the largest curvature there."""
    everywhere, whole, nodes = np.broadcast_to(x, rows.shape), problem.whole, problem.network.facts.nodes
    loss = whole.each(lambda f, at: f.values(at, lenient=True), everywhere).sum()
    sums = reduce(
        np.r_[whole.gradient(everywhere).sum(axis=0), whole.each(largest_curvature, everywhere).sum(), loss],
        "sum",
    )
    gradient, bend = sums[:-2], float(sums[-2]) or math.ulp(0.0) ** 0.25
    moved = problem.nonsmooth.only(lambda term: True).prox(everywhere - gradient / bend, nodes / bend)
    own = np.array([norms(moved - x).max(), norms(rows - x).max(), norms(problem.x0).max()])
    step, apart, start = reduce(np.nan_to_num(own, nan=np.inf), "max").tolist()
    size = max(float(np.linalg.norm(x)), LEAST_SIZE * start) or 1.0
    return Stationarity(max(step, apart) / size, step * bend, float(sums[-1]))


class StationaryVerdicts(Verdicts):
    solved = Status.STATIONARY

    def measure(self, rows: Array, *, thorough: bool, mean: Array | None = None) -> Optimality:
        x = self.problem.mean(rows) if mean is None else mean
        return Optimality(stationarity(self.problem, rows, x, self._network.channel.reduce).residual, x=x)


class StationaryStopping(StoppingTest):
    """A flat valley may take for ever to cross, so the test does not wait for x to come to rest."""

    def _expected(self) -> tuple[float, float]:
        return 0.0, 0.0

    def _at_zero(self, reading: Reading) -> Status | None:
        return None

    def _at_rest(self, reading: Reading, still: bool) -> Status | None:
        tol, size = self.verdicts.tol, max(reading.size, LEAST_SIZE * self._motion.peak)
        if still or not tol or reading.change / reading.span > 10 * tol * size:
            return super()._at_rest(reading, still)
        found = self.verdicts.measure(self._rows, thorough=False)
        self.optimality = found if found.residual <= tol else None
        return self.verdicts.solved if self.optimality else None

    def _without_solution(self) -> Status | None:
        return None
