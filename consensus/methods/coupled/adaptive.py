"""The default under a coupling: the splitting, in a metric from curvature that the motion then corrects."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from consensus.arrays import Array
from consensus.methods.coupled.balancing import Balancing
from consensus.methods.coupled.guesses import Curvatures
from consensus.methods.coupled.metric import TieMetric
from consensus.methods.coupled.splitting import Splitting
from consensus.methods.coupled.stiffness import first_metric, wide_blocks
from consensus.methods.handover import Handover
from consensus.methods.statistics import LIKE_CURVATURE
from consensus.saved import Saved

#: α, and α where edges take turns in a fixed order, messages are late, or nodes step at their own pace.
RELAXATION, CAUTIOUS_RELAXATION = 0.85, 0.7
#: An asynchronous run keeps the metric that it has after this many iterations in step.
LEARNING = 220
#: The metric keeps this share of its first value. Softer, an unbounded x would outrun its own rounding.
SOFTEST = 1e-6
#: It grows to at most this many times that value. Stiffer, the forces would drown in its rounding.
STIFFEST = 1e6


class Adaptive(Splitting, has_metric=True, batches="unsampled"):
    """The splitting that `preconditioned` and `edgewise` stand for under a coupling."""

    weights = "metropolis"
    tunable = False
    alpha = None
    _saved: ClassVar[Saved] = {
        **Splitting._saved,
        "splitting means": ("entry", "means"),
        "splitting centre means": ("variable", "centre_means"),
        "splitting softest": ("entry", "_softest"),
        "splitting made for": ("shared", "_made_for"),
        "splitting adapts": ("shared", "adapts"),
        "splitting correlates": ("shared", "correlates"),
    }

    def choose_steps(self, tau: float | None, lam: float | None) -> tuple[float, float]:
        """Take tau = 1 by default. It only rescales the metric, and any positive value converges."""
        return tau or 1.0, 1.0

    def _usual_relaxation(self) -> float:
        conditions = self.network.conditions
        cautious = conditions.schedule.facts.ordered or conditions.faults.delay or not conditions.pace.in_step
        return self.alpha or (CAUTIOUS_RELAXATION if cautious else RELAXATION)

    def first_metric(self, curvatures: Curvatures) -> TieMetric:
        problem, ties, conditions = self.problem, self.ties, self.network.conditions
        kinds = problem.kinds
        self.correlates = (
            kinds.coupled
            and not kinds.kinked_rows
            and problem.metric in (None, "full")
            and not conditions.codec
        )
        metric = self._earlier_metric() or first_metric(
            problem, ties, self._parts, curvatures, self.correlates
        )
        self._softest = SOFTEST * metric.scales / self.tau
        if self._suits_start():
            (metric.scales, self._softest), _ = self._take_entries("tie scales", metric.scales, self._softest)
        together = (
            np.zeros(len(ties.port), bool)
            if metric.correlations is None
            else np.diff(metric.correlations.indptr) > 0
        )
        scalar = np.zeros(len(ties.port), bool)
        for batch in ties.costs:
            scalar[batch.index] = batch.f.needs_scalar_metric
        together = np.bincount(ties.block, together | scalar)[ties.block] > 0
        units = np.unique(np.where(together, -1 - ties.block, np.arange(len(together))), return_inverse=True)[
            1
        ]
        means = np.exp(np.bincount(units, np.log(metric.scales)) / np.maximum(np.bincount(units), 1))
        metric.scales = np.where(scalar, means[units], metric.scales) / self.tau
        self.balancing = Balancing(
            ties, units, conditions.hop_time, conditions.faults.delay, not kinds.nonsmooth
        )
        self.adapts = True
        self.means = np.zeros(len(units))
        self.centre_means = np.zeros(len(self.x))
        # No restarts under delay: messages in flight would overwrite the averaged state.
        self._restarts = conditions.pace.in_step and not conditions.faults.delay
        return metric

    def _suits_start(self) -> bool:
        """Tell whether the data are still of the scale that the earlier metric was made for."""
        start, now = self.problem.start, self.problem.scale
        then = start.shared.get("tie scale", 0.0) if start else 0.0
        suits = bool(max(then, now) <= LIKE_CURVATURE * min(then, now))
        self._made_for = then if suits else now
        return suits

    def _earlier_metric(self) -> TieMetric | None:
        """Return the metric that an earlier run left, if it suits the data and no edge needs a matrix."""
        start = self.problem.start
        if start is None or not self._suits_start() or self._lacks_scales():
            return None
        if self.correlates and self._has_wide_blocks():
            return None
        return TieMetric(self.ties, start.rows("tie scales", self._entry_keys[0])[:, 0])

    def _expect_of_ties(self) -> None:
        if (start := self.problem.start) is not None:
            self._lacks_scales = self.problem.anywhere(start.lacks("tie scales", self._entry_keys[0]))
            self._has_wide_blocks = self.problem.anywhere(next(wide_blocks(self.ties), None) is not None)

    def start(self) -> None:
        super().start()
        z, _, _, v, *_ = self.state.T
        if self.problem.start is not None:
            self.balancing.anchors = np.column_stack([z - v, v])

    def hand_over(self, into: Handover) -> None:
        super().hand_over(into)
        self._leave_entries(into, "tie scales", self.metric.scales * self.tau, self._softest)
        into.shared["tie scale"] = self._made_for

    def resumed(self) -> None:
        self.metric.correlations = self.metric.correlations if self.correlates else None
        super().resumed()

    def stop_waiting(self) -> None:
        """Learn the metric in step first, since both ends of an edge must change it at once."""
        for iteration in range(round(LEARNING * self.network.conditions.hop_time)):
            self._advance(iteration)
        self.adapts = False
        super().stop_waiting()

    def _jumps(self, iteration: int | None) -> bool:
        if not self.adapts or iteration is None or super()._jumps(iteration):
            return super()._jumps(iteration)
        return any(iteration - ago in self.balancing.changes for ago in range(self._whole_rounds))

    def _ride(self, iteration: int | None, arrives: Array) -> bool:
        if rides := self.adapts and iteration is not None and self.balancing.rides_at(iteration):
            self.balancing.ride(self._links, self._bundles, arrives)
        return rides

    def _advance(self, iteration: int) -> None:
        super()._advance(iteration)
        done, balancing, (held, z, _, v, *_) = iteration + 1, self.balancing, self.state.T
        if not self.adapts or (period := balancing.period_of(iteration)) is None:
            return
        before, now = period
        restarts = self._restarts and now >= balancing.first_restart
        if restarts and (count := done - (before + now) // 2) > 0:
            self.means += (z - self.means) / count
            self.centre_means += (self.centre - self.centre_means) / count
        if done in balancing.changes:
            self._rescale(balancing.factors())
        if done == now:
            balancing.measure(self.metric, z - v, v)
            if restarts:
                held[:] = z[:] = self.means
                self.centre[:] = self.centre_means

    def _rescale(self, factors: Array) -> None:
        """Multiply the metric by these factors, and keep the values v and the multipliers M (z − v)."""
        held, z, _, v, *_ = self.state.T
        factors = np.clip(factors, *(self._softest / self.metric.scales * [[1], [STIFFEST / SOFTEST]]))
        held[:] = z[:] = v + (z - v) / factors
        self.balancing.anchors[:, 0] /= factors
        self.metric.scales = self.metric.scales * factors
        self._memory.clear()
        self._prepare()

    def level(self) -> None:
        self.adapts = self.correlates = False
        super().level()
