"""The one loop that steps every method. All else that happens during a run is an observer."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from enum import IntEnum
from time import perf_counter

import numpy as np

from consensus.driver.options import DEFAULT_ITERATIONS, Options
from consensus.driver.result import Status
from consensus.driver.stopping.divergence import Divergence
from consensus.methods import Method
from consensus.mpi.startup import Alarm
from consensus.problem.solvers.budget import Budget, limited

#: Little beside a batch system's warning, and a million times the cost of a poll.
POLL_SECONDS = 1.0


class Request(IntEnum):
    """What one process asks of all. The highest wins."""

    NONE = 0
    SAVE = 1
    TIME_LIMIT = 2
    INTERRUPT = 3


class Observer:
    def due(self, iteration: int) -> int | None:
        """The next iteration after which to be called; None for whenever the loop pauses anyway."""
        return None

    def observe(self, loop: Loop) -> Status | None:
        """A status ends the run, so every process must return the same."""
        return None

    def request(self) -> Request:
        return Request.NONE

    def finish(self, loop: Loop, status: Status) -> Status:
        """The last word, once the loop has ended."""
        return status


class Poll(Observer):
    """Shares the ranks' requests about once in `POLL_SECONDS`, however slow the iterations are.

    How often depends on the clock, so these reductions stay out of the ledger.
    """

    def __init__(self) -> None:
        self._gap, self._next, self._last = 1, 0, perf_counter()

    def due(self, iteration: int) -> int:
        return max(self._next, iteration + 1)

    def observe(self, loop: Loop) -> None:
        network, now = loop.method.network, perf_counter()
        request, took = network.transport.reduce(np.array([loop.request(), now - self._last]), "max")
        # The first iterations may be no guide, so the gap grows gradually.
        self._gap = max(1, min(2 * self._gap, int(self._gap * POLL_SECONDS / took)))
        self._next, self._last = loop.iteration + self._gap, now
        if network.channel.flood is None:  # else the flood brings the request, and must not be cut off
            loop.agreed = Request(int(request))


class TakesGradients(Observer):
    """Whether a method draws mini-batches shows in its first step."""

    def due(self, iteration: int) -> int | None:
        return 1 if iteration == 0 else None

    def observe(self, loop: Loop) -> None:
        method = loop.method
        if method._sampler is not None and not method._sampler.drawn:
            raise method.problem.refusal(
                f"{method.name} takes no gradient here that batch could sample: leave batch out, or use dsgd "
                "or gt-saga. The paper's methods sample a loss that is given as h"
            )


class Loop:
    """Processes stop together, so a request counts only once an observer has shared it and set `agreed`."""

    def __init__(
        self, method: Method, options: Options, observers: Sequence[Observer], alarm: Alarm | None = None
    ) -> None:
        self.method, self._observers, self._alarm = method, observers, alarm or Alarm()
        wanted = (
            options.stopping == "global" or options.checkpoint is not None or options.time_limit is not None
        )
        conditions = method.network.conditions
        if wanted and not conditions.pace.ranks_drift:
            self._observers = [Poll(), *observers]
        if method._sampler is not None and not method._reads_all:
            self._observers = [TakesGradients(), *self._observers]
        self.divergence = Divergence(method)
        usual = DEFAULT_ITERATIONS * method._sweep() * round(conditions.pace.hop_time)
        self.cap = usual if options.max_iter is None else int(options.max_iter)
        self.agreed = Request.NONE
        self.asked_to_stop = False
        #: The latest relative error that an observer has measured.
        self.error = math.nan
        #: Seconds spent in the method's steps, and the part of them spent waiting for other ranks.
        self.stepping = self.waiting = 0.0
        self._time_limit = math.inf if options.time_limit is None else options.time_limit
        self._started = perf_counter()
        self.extra_seconds = 0.0
        self.budget = Budget()

    @property
    def iteration(self) -> int:
        return self.method._completed

    @property
    def seconds(self) -> float:
        """Since the loop began; `extra_seconds` adds earlier runs and takes out pauses."""
        return perf_counter() - self._started + self.extra_seconds

    def request(self) -> Request:
        if self._alarm.raised or self.asked_to_stop:
            return Request.INTERRUPT
        if perf_counter() - self._started > self._time_limit:
            return Request.TIME_LIMIT
        return max(observer.request() for observer in self._observers)

    def run(self) -> Status:
        self._started = perf_counter()
        self.budget.deadline = self._started + self._time_limit
        with self.divergence.watching(), limited(self.budget):
            status = self._iterate()
            for observer in self._observers:
                status = observer.finish(self, status)
        return status

    def _iterate(self) -> Status:
        network = self.method.network
        # Out of step, the cap is on the slowest rank, and an observer ends the run.
        cap = sys.maxsize if network.conditions.pace.ranks_drift and self.iteration < self.cap else self.cap
        while self.iteration < cap:
            dues = [observer.due(self.iteration) for observer in self._observers]
            # A process alone has nobody to agree with, so it can stop after any iteration.
            alone = network.transport.ranks == 1 and network.channel.flood is None
            self._advance(min([cap, *(due for due in dues if due is not None)]), alone)
            self.agreed = Request.NONE
            for observer, due in zip(self._observers, dues, strict=True):
                if due in (None, self.iteration) and (status := observer.observe(self)):
                    return status
            request = self.request() if alone else self.agreed
            if request > Request.SAVE and network.channel.flood is None:
                return Status.TIME_LIMIT if request is Request.TIME_LIMIT else Status.INTERRUPTED
        return Status.MAX_ITER

    def _advance(self, until: int, alone: bool) -> None:
        method, alarm, deadline = self.method, self._alarm, self._started + self._time_limit
        step, transport, divergence = method.step, method.network.transport, self.divergence
        began, waited = perf_counter(), transport.waited
        with method._meter.running():
            for completed in range(method._completed + 1, until + 1):
                step()
                method._completed = completed
                if divergence.suspected:
                    divergence.look()
                if alone and (alarm.raised or perf_counter() > deadline):
                    break
        self.stepping += perf_counter() - began
        self.waiting += transport.waited - waited
