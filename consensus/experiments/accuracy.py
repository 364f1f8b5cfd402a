"""The observer that stops a method once every node is within an accuracy of the reference."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from consensus.arrays import Array, dots
from consensus.driver.gathering import Answers, Surveys
from consensus.driver.inputs import Inputs
from consensus.driver.loop import Loop, Observer, Request
from consensus.driver.result import Status
from consensus.driver.traffic import edge_traffic
from consensus.experiments.outcome import Outcome
from consensus.methods import Method
from consensus.methods.spec import settings_of
from consensus.mpi.team import Team
from consensus.network.ledger import Communication
from consensus.network.substitution import simulated_time

#: Errors are kept locally and reduced once per stretch, so the count is exact without a reduction each time.
STRETCH = 50
#: Points this far apart are indistinguishable on a logarithmic axis.
CURVE_GROWTH = 1.03
BLOWN_UP = 1e12


class _Cost(NamedTuple):
    """The totals after one iteration, under the names that they have in `Outcome`."""

    iterations: int
    exchanges: int
    messages: int
    bytes: int
    setup_exchanges: int
    setup_bytes: int
    reductions: int
    reduction_bytes: int
    lost: int
    ack_bytes: int
    seconds: float
    compute_seconds: float


class _Sample(NamedTuple):
    """One iteration, as this process saw it."""

    square: float
    cost: _Cost
    uneven: Array | None
    #: Of this process's rows of x, if x is to be scored.
    total: Array | None = None


class Accuracy(Observer):
    """Its own reductions bypass the ledger, since measuring is no cost of the method."""

    def __init__(self, team: Team, method: Method, inputs: Inputs, reference: Array, accuracy: float) -> None:
        network, sent = method.network, method.network.ledger
        self._team, self._network, self._inputs = team, network, inputs
        self._reference, self._accuracy = reference, accuracy
        self.outcome = Outcome(
            method.name, Status.MAX_ITER, tau=method.tau, lam=method.lam, weights=network.facts.weights
        )
        self.outcome.settings = {name: getattr(method, name) for name in settings_of(type(method))}
        self.outcome.setup_reductions = sent.reductions
        self.outcome.setup_reduction_bytes = sent.reduction_bytes
        self._size = float(np.linalg.norm(reference)) or method.problem.first_move or 1.0
        self._stretch: list[_Sample] = []
        self._last: _Sample | None = None

    def due(self, iteration: int) -> int:
        return iteration + 1

    def observe(self, loop: Loop) -> Status | None:
        channel, total = self._network.channel, loop.method.x.sum(axis=0) if self._inputs.score else None
        channel.settle()
        uneven = channel.tally.snapshot()
        self._stretch.append(
            _Sample(self._square(loop), self._cost(loop, loop.iteration, channel.ledger), uneven, total)
        )
        return self._judge(loop) if len(self._stretch) == STRETCH else None

    def _square(self, loop: Loop) -> float:
        gap = loop.method.x - self._reference
        return float(dots(gap, gap).max())

    def _cost(self, loop: Loop, iteration: int, sent: Communication) -> _Cost:
        return _Cost(
            iteration,
            *(sent.total_exchanges, sent.total_messages, sent.total_bytes),
            *(sent.setup_exchanges, sent.setup_bytes),
            *(sent.reductions, sent.reduction_bytes),
            *(sent.lost, sent.ack_bytes),
            *(loop.stepping, loop.stepping - loop.waiting),
        )

    def finish(self, loop: Loop, status: Status) -> Status:
        status = (self._judge(loop) if self._stretch else None) or status
        outcome, last = self.outcome, self._last
        if last and outcome.curve[-1][0] < outcome.iterations:
            self._mark(last, outcome.error)
        edges = edge_traffic(
            self._team, self._network, outcome.messages, outcome.bytes, last.uneven if last else None
        )
        self.outcome = replace(
            outcome,
            status=status,
            simulated_time=simulated_time(self._network, outcome.iterations),
            edges=edges,
            busiest_node=edges.busiest_node,
            busiest_bytes=edges.busiest_bytes,
            score=self._score(last.total) if last else None,
        )
        return status

    def _judge(self, loop: Loop) -> Status | None:
        samples, self._stretch = self._stretch, []
        own = np.nan_to_num(
            [*(sample.square for sample in samples), loop.request()], nan=np.inf, posinf=np.inf
        )
        *worst, request = self._network.transport.reduce(own, "max")
        loop.agreed = Request(int(request))
        return self._record(loop, worst, samples)

    def _record(self, loop: Loop, worst: Sequence[float], samples: Sequence[_Sample]) -> Status | None:
        curve, status = self.outcome.curve, None
        for error, sample in zip((np.sqrt(worst) / self._size).tolist(), samples, strict=True):
            if not curve or sample.cost.iterations >= CURVE_GROWTH * curve[-1][0]:
                self._mark(sample, error)
            if not self._accuracy < error < BLOWN_UP * max(1.0, curve[0][3]):
                status = Status.CONVERGED if error <= self._accuracy else Status.DIVERGED
                break
        self.outcome = replace(self.outcome, error=error, **sample.cost._asdict())
        loop.error, self._last = error, sample
        return status

    def _mark(self, sample: _Sample, error: float) -> None:
        self.outcome.curve.append((sample.cost.iterations, sample.cost.exchanges, sample.cost.bytes, error))
        self.outcome.curve_messages.append(sample.cost.messages)
        if (score := self._score(sample.total)) is not None:
            self.outcome.curve_scores.append(score)

    def _score(self, total: Array | None) -> float | None:
        if total is None:
            return None
        return self._inputs.score_of(
            self._network.transport.reduce(total.astype(float), "sum") / self._network.facts.nodes
        )


class FreeAccuracy(Accuracy):
    """On ranks that are out of step, the error is known only at each survey, and the score at the end."""

    @cached_property
    def _surveys(self) -> Surveys:
        return Surveys(self._network, counted=False)

    def observe(self, loop: Loop) -> Status | None:
        def judge(answers: Answers) -> Status | None:
            cost = self._cost(loop, answers.iteration, answers.sent)
            return self._record(loop, answers.maxima.tolist(), [_Sample(math.nan, cost, self._uneven)])

        def figures() -> Array:
            self._uneven = self._network.channel.tally.snapshot()
            return np.array([self._square(loop)])

        return self._surveys.watch(loop, figures, judge)

    def finish(self, loop: Loop, status: Status) -> Status:
        self._network.pause()
        status = super().finish(loop, status)
        self.outcome.score = self._score(loop.method.x.sum(axis=0) if self._inputs.score else None)
        return status
