"""The observer that stops a method once every node is within an accuracy of the reference."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from consensus.arrays import Array
from consensus.driver.gathering import Maxima, gathering
from consensus.driver.loop import Loop, Observer
from consensus.driver.result import Status
from consensus.driver.setup.scores import Figures, by_name
from consensus.driver.setup.shared import SharedInputs
from consensus.driver.stage import Stage
from consensus.driver.stopping.stationary import stationarity
from consensus.driver.traffic import edge_traffic
from consensus.experiments.measures import Measures, of_counted
from consensus.experiments.outcome import Outcome
from consensus.methods import Method
from consensus.methods.spec import settings_of
from consensus.methods.traits import Traits, traits_of
from consensus.network.channel import unbilled
from consensus.network.ledger import OVERALL, Communication

#: Errors are kept locally and reduced once per stretch, so the count is exact without a reduction each time.
STRETCH = 50
#: Points this far apart are indistinguishable on a logarithmic axis.
CURVE_GROWTH = 1.03
#: Each look at a nonconvex loss costs several passes over the data, so those lie further apart.
SPARSE_GROWTH = 1.1
#: An error this many times the first has diverged.
BLOWN_UP = 1e12
#: The counts that an outcome takes from the ledger, by their names in each.
COUNTS = {
    **{name: f"total_{name}" for name in ("exchanges", "messages", "bytes")},
    **{
        name: name
        for name in (
            "setup_exchanges",
            "setup_bytes",
            "reductions",
            "reduction_bytes",
            "lost",
            "ack_bytes",
            *OVERALL,
        )
    },
}


class _Sample(NamedTuple):
    """One iteration, as this process saw it."""

    iteration: int
    square: float
    sent: Communication
    seconds: tuple[float, float]  # in the steps, and in them less the waits
    uneven: Array | None
    rows_read: float
    #: This process's x, if the sample may become a point of the curve.
    rows: Array | None = None


class Accuracy(Observer):
    """Its own reductions bypass the ledger, since measuring is no cost of the method."""

    def __init__(
        self,
        stage: Stage,
        method: Method,
        reference: Array | None,
        accuracy: float,
        counted: Array | None,
        with_curves: bool,
    ) -> None:
        """Only the `counted` nodes are measured. Without `with_curves`, the loss and its like are not."""
        network = method.network
        network.channel.settle()
        sent = network.ledger
        self._team = stage.placement.team
        self._network = network
        self._inputs = stage.inputs
        self._accuracy = accuracy
        self._counted = counted
        self._squared_error: Callable[[Array], float] = lambda x: 0.0
        size = 1.0
        if reference is not None:
            self._squared_error, size = stage.inputs.error_from(reference, network, counted)
        self._measures = Measures(method, stage.inputs, counted, reference if with_curves else None)
        self._with_curves = with_curves
        #: The iteration of the curve's next point.
        self._next_point = 0.0
        self.outcome = Outcome(
            method.name, Status.MAX_ITER, tau=method.tau, lam=method.lam, weights=network.facts.weights
        )
        self.outcome.settings = {name: getattr(method, name) for name in settings_of(type(method))}
        self.outcome.setup_reductions = sent.reductions
        self.outcome.setup_reduction_bytes = sent.reduction_bytes
        self._size = size or method.problem.first_move or 1.0
        self._length = STRETCH * traits_of(method).look_every // Traits.look_every
        self._gathering = gathering(network, counted=False)
        self._drifts = network.conditions.pace.ranks_drift
        #: The samples that have yet to be gathered, and those that are being gathered.
        self._stretch: list[_Sample] = []
        self._gathered: list[_Sample] = []
        self._last: _Sample | None = None
        self._score: Figures | None = None
        #: By this process, for each point of the curve.
        self.rows_read: list[float] = []
        network.channel.end_iteration()

    def due(self, iteration: int) -> int:
        return iteration + 1

    def observe(self, loop: Loop) -> Status | None:
        """Ranks that are out of step know the error only once in a gathering, and the score at the end."""
        if not self._drifts:
            self._network.channel.end_iteration()
            self._network.channel.settle()
            self._stretch.append(self._sample(loop))
        return self._gather(loop) if self._drifts or len(self._stretch) == self._length else None

    def _sample(self, loop: Loop) -> _Sample:
        channel, x = self._network.channel, loop.method.x
        square = self._squared_error(x)
        is_point = loop.iteration >= self._next_point
        self._next_point = CURVE_GROWTH * loop.iteration if is_point else self._next_point
        # The run ends where all processes are within the accuracy, which only the next gathering tells.
        may_end = math.sqrt(square) / self._size <= self._accuracy
        is_kept = is_point or self._drifts or may_end
        seconds = loop.stepping, loop.stepping - loop.waiting
        return _Sample(
            loop.iteration,
            square,
            copy(channel.ledger),
            seconds,
            channel.tally.snapshot(),
            loop.method.problem.meter.rows,
            x.copy() if is_kept else None,
        )

    def _gather(self, loop: Loop) -> Status | None:
        def figures() -> tuple[Array, Array]:
            self._gathered, self._stretch = self._stretch or [self._sample(loop)], []
            return np.array([[sample.square for sample in self._gathered]]), np.zeros((1, 0))

        def judge(maxima: Maxima) -> Status | None:
            last = self._gathered[-1]._replace(iteration=maxima.iteration, sent=copy(maxima.sent))
            return self._record(loop, maxima.values.tolist(), [*self._gathered[:-1], last])

        return self._gathering.watch(loop, figures, judge)

    def finish(self, loop: Loop, status: Status) -> Status:
        status = (self._gather(loop) if self._stretch else None) or status
        self._network.pause()
        outcome, last = self.outcome, self._last
        if last and last.rows is None:
            is_current = last.iteration == loop.iteration
            last = last._replace(rows=loop.method.x if is_current else np.full(loop.method.x.shape, np.nan))
        if last and outcome.curve[-1][0] < outcome.iterations:
            self._mark(last, outcome.error)
        if last and self._drifts:  # ranks that are out of step can measure together only now
            self._measure(loop.method.x, places=len(outcome.curve))
        figures = outcome.curve_figures[-1] if outcome.curve_figures else {}
        edges = edge_traffic(
            self._team, self._network, last.sent if last else Communication(), last and last.uneven
        )
        self.outcome = replace(
            outcome,
            status=status,
            simulated_time=self._network.conditions.pace.simulated_time(outcome.iterations),
            edges=edges,
            busiest_node=edges.busiest_node,
            busiest_bytes=edges.busiest_bytes,
            score=self._score,
            loss=figures.get("loss", outcome.loss),
            suboptimality=figures.get("suboptimality"),
            disagreement=figures.get("disagreement"),
        )
        return status

    def _record(self, loop: Loop, worst: Sequence[float], samples: Sequence[_Sample]) -> Status | None:
        curve, status = self.outcome.curve, None
        for error, sample in zip((np.sqrt(worst) / self._size).tolist(), samples, strict=True):
            if not curve or sample.iteration >= CURVE_GROWTH * curve[-1][0]:
                self._mark(sample, error)
            if not self._accuracy < error < BLOWN_UP * max(1.0, curve[0][3]):
                status = Status.CONVERGED if error <= self._accuracy else Status.DIVERGED
                break
        counts = {name: getattr(sample.sent, source) for name, source in COUNTS.items()}
        seconds, computing = sample.seconds
        self.outcome = replace(
            self.outcome,
            error=error,
            iterations=sample.iteration,
            seconds=seconds,
            compute_seconds=computing,
            **counts,
        )
        loop.error, self._last = error, sample
        return status

    def _mark(self, sample: _Sample, error: float) -> None:
        sent = sample.sent
        self.rows_read.append(sample.rows_read)
        self.outcome.curve.append((sample.iteration, sent.total_exchanges, sent.total_bytes, error))
        self.outcome.curve_messages.append(sent.total_messages)
        self.outcome.curve_overall.append((sent.overall_rounds, sent.overall_messages, sent.overall_bytes))
        if not self._drifts:
            assert sample.rows is not None
            self._measure(sample.rows, places=1)

    def _measure(self, rows: Array, places: int) -> None:
        """Fill the last of so many places in the curve of figures."""
        figures, self._score = self._measures.of(rows, self._with_curves)
        self.outcome.curve_figures += [*[{}] * (places - 1), figures | by_name(self._score)]
        if isinstance(self._score, float) and not self._drifts:
            self.outcome.curve_scores.append(self._score)


class NearStationary(Accuracy):
    """Without convexity there is no reference. The error is that of `stationarity`, at the curve's points."""

    def observe(self, loop: Loop) -> Status | None:
        self._network.channel.end_iteration()
        curve = self.outcome.curve
        return None if curve and loop.iteration < SPARSE_GROWTH * curve[-1][0] else self._look(loop)

    def _look(self, loop: Loop) -> Status | None:
        self._network.channel.settle()
        rows, reduce = loop.method.x, unbilled(self._network.channel).reduce
        problem, x = loop.method.problem.posed, self._measures.mean(rows)
        if self._counted is not None:
            own = of_counted(self._inputs, self._counted)
            assert isinstance(own, SharedInputs)
            problem, rows = replace(problem, g=own.g, h=own.h), np.where(self._counted[:, None], rows, x)
        found = stationarity(problem, rows, x, reduce)
        self._next_point = 0.0
        points, status = (
            len(self.outcome.curve),
            self._record(loop, [found.residual**2], [self._sample(loop)]),
        )
        if len(self.outcome.curve) == points and self._last:
            self._mark(self._last, found.residual)
        self.outcome.curve_losses.append((found.loss, found.gradient_norm))
        self.outcome = replace(self.outcome, loss=found.loss, gradient_norm=found.gradient_norm)
        return Status.STATIONARY if status is Status.CONVERGED else status

    def finish(self, loop: Loop, status: Status) -> Status:
        return super().finish(
            loop, (self._look(loop) if loop.iteration > self.outcome.iterations else None) or status
        )
