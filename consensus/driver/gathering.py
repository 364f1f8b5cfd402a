"""Watching ranks that do not wait for each other, by reductions that go on beside their steps."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from consensus.arrays import Array, norms
from consensus.driver.inputs import Inputs
from consensus.driver.loop import POLL_SECONDS, Loop, Request
from consensus.driver.result import Status
from consensus.driver.stopping.meters import Reading
from consensus.driver.stopping.observer import StoppingTest
from consensus.methods import Method
from consensus.network.base import Network
from consensus.network.conditions.pace import FreeLinks
from consensus.network.ledger import Communication
from consensus.network.substitution import links_of

#: Steps of a rank between its answers. Fewer would tell little of the motion.
STEPS = 10


class Answers(NamedTuple):
    iteration: int  # of the slowest rank
    maxima: Array
    sent: Communication


class Surveys:
    """A survey ends once every rank has answered it. Each rank then draws the same conclusion."""

    def __init__(self, network: Network, *, counted: bool) -> None:
        links = links_of(network)
        assert isinstance(links, FreeLinks)
        self._links, self._channel, self._counted = links, network.channel, counted
        self._open: Any = None
        self._answered, self._answered_at, self._was_slowest = 0, perf_counter(), True

    def poll(self, loop: Loop, figures: Callable[[], Array]) -> Answers | None:
        """The slowest rank takes no step past the cap, unless it turns out that another is behind it."""
        at_cap = self._was_slowest and loop.iteration >= loop.cap
        overdue = perf_counter() - self._answered_at > POLL_SECONDS
        if self._open is None and (at_cap or overdue or loop.iteration >= self._answered + STEPS):
            self._answered, self._answered_at = loop.iteration, perf_counter()
            head = [-loop.iteration, self._channel.ledger.exchanges, loop.request()]
            own = np.nan_to_num(np.r_[head, figures()], nan=np.inf, posinf=np.inf)  # MPI may drop a NaN
            unsettled = self._channel.tally.unsettled()
            self._open = self._links.mailbox.survey(
                own, np.zeros(2) if unsettled is None else unsettled[:2].copy()
            )
        if self._open is None or not self._open.is_done(wait=at_cap):
            return None
        survey, self._open, ledger = self._open, None, self._channel.ledger
        for numbers in (survey.maxima, survey.sums) if self._counted else ():
            self._channel.count_reduction(numbers)
        (behind, exchanges, request), (messages, sent) = map(int, survey.maxima[:3]), map(int, survey.sums)
        self._was_slowest, loop.agreed = self._answered == -behind, Request(request)
        totals = replace(
            ledger, exchanges=exchanges, messages=ledger.messages + messages, bytes=ledger.bytes + sent
        )
        return Answers(-behind, survey.maxima[3:], totals)

    def watch(
        self, loop: Loop, figures: Callable[[], Array], judge: Callable[[Answers], Status | None]
    ) -> Status | None:
        while answers := self.poll(loop, figures):
            status = judge(answers) or (Status.MAX_ITER if answers.iteration >= loop.cap else None)
            if status or loop.agreed or not (self._was_slowest and loop.iteration >= loop.cap):
                return status
        return None


class FreeStoppingTest(StoppingTest):
    """The ranks meet only to test a point that looks final."""

    def __init__(self, method: Method, tol: float, inputs: Inputs) -> None:
        super().__init__(method, tol, inputs)
        self._surveys = Surveys(method.network, counted=True)

    def due(self, iteration: int) -> int:
        return iteration + 1

    def observe(self, loop: Loop) -> Status | None:
        return self._surveys.watch(loop, self._figures, lambda answers: self._conclude(loop, answers))

    def _figures(self) -> Array:
        x = self._answer = self._method.x.copy()
        return np.asarray(np.r_[norms(x - self._meter.anchor).max(), norms(x).max(), x.max(0), -x.min(0)])

    def _conclude(self, loop: Loop, answers: Answers) -> Status | None:
        (change, size), meter, self._totals = answers.maxima[:2].tolist(), self._meter, answers.sent
        widths = np.add(*np.split(answers.maxima[2:], 2))
        if self._closes_window(answers.iteration):
            meter.anchor, meter.drift = self._answer, (self._answer - meter.anchor).sum(axis=0, keepdims=True)
        return self._judge(loop, Reading(answers.iteration, math.sqrt(widths.dot(widths)), change, size, 0))

    def _closes_window(self, iteration: int) -> bool:
        return iteration - self._anchored_at >= STEPS and super()._closes_window(iteration)

    def _sent(self) -> Communication:
        return self._totals
