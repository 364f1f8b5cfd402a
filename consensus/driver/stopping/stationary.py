"""The verdict without convexity: the nodes agree, and the summed gradient vanishes. That is all it claims."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from consensus.arrays import Array, norms
from consensus.driver.result import Status
from consensus.driver.stopping.criterion import LEAST_SIZE, Criterion
from consensus.driver.stopping.optimality import Optimality
from consensus.methods.problem import Problem
from consensus.problem.convexity import largest_curvature


class Stationarity(NamedTuple):
    """How far a point is from being stationary."""

    #: Relative to x, the larger of the nodes' distance from x and the length of a gradient step.
    residual: float
    gradient_norm: float
    loss: float


def stationarity(
    problem: Problem, rows: Array, x: Array, reduce: Callable[[Array, Literal["sum", "max"]], Array]
) -> Stationarity:
    """Measure stationarity at x, the mean of the rows, by a step of one over the curvature."""
    everywhere = np.broadcast_to(x, rows.shape)
    whole = problem.whole
    nodes = problem.network.facts.nodes
    loss = whole.each(lambda f, at: f.values(at, lenient=True), everywhere).sum()
    sums = reduce(
        np.r_[whole.gradient(everywhere).sum(axis=0), whole.each(largest_curvature, everywhere).sum(), loss],
        "sum",
    )
    gradient = sums[:-2]
    bend = float(sums[-2]) or math.ulp(0.0) ** 0.25
    moved = problem.nonsmooth.only(lambda term: True).prox(everywhere - gradient / bend, nodes / bend)
    own = np.array([norms(moved - x).max(), norms(rows - x).max(), norms(problem.x0).max()])
    step, apart, start = reduce(np.nan_to_num(own, nan=np.inf), "max").tolist()
    size = max(float(np.linalg.norm(x)), LEAST_SIZE * start) or 1.0
    return Stationarity(max(step, apart) / size, step * bend, float(sums[-1]))


class StationaryCriterion(Criterion):
    """Tests whether the mean of the nodes' rows is a stationary point."""

    solved = Status.STATIONARY
    tests_in_motion = True
    trusts_forecasts = False

    def measure(self, *, thorough: bool = False, mean: Array | None = None) -> Optimality:
        x = self.problem.mean(self.rows) if mean is None else mean
        return Optimality(
            stationarity(self.problem, self.rows, x, self._network.channel.reduce).residual, x=x
        )

    def scales_of_motion(self) -> tuple[float, float]:
        return 0.0, 0.0
