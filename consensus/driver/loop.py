"""The one loop that steps every method. All else that happens during a run is an observer."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from time import perf_counter

import numpy as np

from consensus.driver.options import DEFAULT_ITERATIONS, Options
from consensus.driver.result import Status
from consensus.driver.stopping.divergence import Divergence
from consensus.methods import Method
from consensus.methods.base import hooks
from consensus.methods.traits import traits_of
from consensus.mpi.startup import Alarm
from consensus.network.channel import unbilled
from consensus.problem.solvers.budget import Budget, limited
from consensus.profiling import LOCAL, OTHER

#: Little beside a batch system's warning, and a million times the cost of a poll.
POLL_SECONDS = 1.0
#: The first iterations may be no guide, so the gap between two polls grows at most this many times.
POLL_GROWTH = 4


class Request(IntEnum):
    """What one process asks of all. The highest wins."""

    NONE = 0
    SAVE = 1
    TIME_LIMIT = 2
    INTERRUPT = 3


class Observer:
    """Something that the loop calls between two iterations."""

    #: Where a profile books its time.
    phase = OTHER

    def due(self, iteration: int) -> int | None:
        """Return the next iteration after which to be called; None for whenever the loop pauses anyway."""
        return None

    def observe(self, loop: Loop) -> Status | None:
        """Look at the run. A status ends it, so every process must return the same."""
        return None

    def request(self) -> Request:
        return Request.NONE

    def finish(self, loop: Loop, status: Status) -> Status:
        """Return the final status, once the loop has ended."""
        return status


class Poll(Observer):
    """Shares the ranks' requests about once in `POLL_SECONDS`, however slow the iterations are.

    How often depends on the clock, so these reductions stay out of the ledger.
    """

    def __init__(self) -> None:
        self._gap = 1
        self._next = 0
        self._last = perf_counter()

    def due(self, iteration: int) -> int:
        return max(self._next, iteration + 1)

    def observe(self, loop: Loop) -> None:
        network = loop.method.network
        now = perf_counter()
        request, took = unbilled(network.channel).reduce(np.array([loop.request(), now - self._last]), "max")
        self._gap = max(1, min(POLL_GROWTH * self._gap, int(self._gap * POLL_SECONDS / took)))
        self._next, self._last = loop.iteration + self._gap, now
        if network.channel.flood is None:  # else the flood brings the request, and must not be cut off
            loop.agreed = Request(int(request))


@dataclass(frozen=True)
class Limits:
    """What ends one call of the loop."""

    tol: float
    #: The last iteration, counted from the method's start; None for the usual number more.
    max_iter: int | None
    time_limit: float | None
    #: Whether the ranks share their requests at intervals.
    polls: bool = True
    #: Whether another stage follows at `max_iter`.
    continues: bool = False
    #: Whether no verdict may end the stage, because a planned change is still to come.
    waits: bool = False

    @classmethod
    def of(cls, options: Options) -> Limits:
        polls = (
            options.stopping == "global" or options.checkpoint is not None or options.time_limit is not None
        )
        max_iter = None if options.max_iter is None else int(options.max_iter)
        return cls(options.tol, max_iter, options.time_limit, polls)

    def left_since(self, began: float) -> Limits:
        """Return these limits with the time that is left of them."""
        left = self.time_limit and max(0.0, self.time_limit - (perf_counter() - began))
        return replace(self, time_limit=left)


class Loop:
    """Steps a method: a given number of times, or until an observer ends the run.

    Processes stop together, so a request counts only once an observer has shared it and set `agreed`.
    """

    def __init__(self, method: Method, budget: Budget | None = None) -> None:
        self.method = method
        self.budget = budget or Budget()
        self.divergence = Divergence(method)
        self._network = method.network
        self._transport = unbilled(method.network.channel)
        self._must_sample = method.problem.sampler is not None and traits_of(method).batches != "unsampled"
        self._observers: Sequence[Observer] = ()
        self._alarm = Alarm()
        #: The iteration that the usual limit counts from, and the last iteration of the current call.
        self.first = self.cap = 0
        self.agreed = Request.NONE
        self.asked_to_stop = False
        #: The latest relative error that an observer has measured.
        self.error = math.nan
        #: Seconds spent in the method's steps, and the part of them spent waiting for other ranks.
        self.stepping = self.waiting = 0.0
        #: Seconds of earlier calls and of a checkpoint's run, less the pauses for saving.
        self.extra_seconds = 0.0
        self._started: float | None = None

    @property
    def iteration(self) -> int:
        return self._network.iteration

    @property
    def seconds(self) -> float:
        """The time spent in all calls so far."""
        return self.extra_seconds + (0 if self._started is None else perf_counter() - self._started)

    def request(self) -> Request:
        """Return the most urgent thing that this process asks of all."""
        if self._alarm.raised or self.asked_to_stop:
            return Request.INTERRUPT
        if perf_counter() > self.budget.deadline:
            return Request.TIME_LIMIT
        return max(observer.request() for observer in self._observers)

    def step(self, count: int) -> None:
        """Take this many steps, and do nothing else."""
        before = self.stepping
        self.budget.deadline = math.inf
        with self.divergence.watching(), limited(self.budget):
            self._advance(self._network.iteration + count, alone=False)
        self.extra_seconds += self.stepping - before
        self.first = self._network.iteration

    def run(self, observers: Sequence[Observer], limits: Limits, alarm: Alarm | None = None) -> Status:
        """Step until an observer returns a status or a limit is reached."""
        pace = self._network.conditions.pace
        self._observers = [Poll(), *observers] if limits.polls and not pace.ranks_drift else observers
        self._alarm = self.budget.alarm = alarm or Alarm()
        self.asked_to_stop = False
        usual = DEFAULT_ITERATIONS * hooks(self.method).iterations_per_sweep() * round(pace.hop_time)
        self.cap = self.first + usual if limits.max_iter is None else limits.max_iter
        self._started = perf_counter()
        self.budget.deadline = math.inf if limits.time_limit is None else self._started + limits.time_limit
        with self.divergence.watching(), limited(self.budget):
            status = self._iterate()
            for observer in self._observers:
                with self._transport.profiler.phase(observer.phase, calls=0):
                    status = observer.finish(self, status)
        self.extra_seconds, self._started = self.seconds, None
        self.first = self.iteration
        return status

    def _iterate(self) -> Status:
        channel = self._network.channel
        # Out of step, the cap is on the slowest rank, and an observer ends the run.
        drifts = self._network.conditions.pace.ranks_drift
        cap = sys.maxsize if drifts and self._slowest() < self.cap else self.cap
        while self.iteration < cap:
            dues = [observer.due(self.iteration) for observer in self._observers]
            # A process alone has nobody to agree with, so it can stop after any iteration.
            alone = channel.ranks == 1 and channel.flood is None
            self._advance(min([cap, *(due for due in dues if due is not None)]), alone)
            self.agreed = Request.NONE
            for observer, due in zip(self._observers, dues, strict=True):
                if due in (None, self.iteration) and (status := self._observed(observer)):
                    return status
            request = self.request() if alone else self.agreed
            if request > Request.SAVE and channel.flood is None:
                return Status.TIME_LIMIT if request is Request.TIME_LIMIT else Status.INTERRUPTED
        return Status.MAX_ITER

    def _observed(self, observer: Observer) -> Status | None:
        if observer.phase is OTHER or not self._transport.profiler.is_on:
            return observer.observe(self)
        with self._transport.profiler.phase(observer.phase):
            return observer.observe(self)

    def _slowest(self) -> int:
        return -int(self._transport.reduce(np.array([-self.iteration], float), "max")[0])

    def _advance(self, until: int, alone: bool) -> None:
        network, step, divergence = self._network, self.method.step, self.divergence
        began = perf_counter()
        waited = self._transport.waited
        profiler, first = self._transport.profiler, network.iteration
        with self.method.problem.meter, profiler.phase(LOCAL, calls=0):
            for completed in range(network.iteration + 1, until + 1):
                step()
                network.iteration = completed
                if completed == 1:
                    self._require_heeded()
                if divergence.suspected:
                    divergence.look()
                if alone and (self._alarm.raised or perf_counter() > self.budget.deadline):
                    break
        if profiler.is_on:
            profiler.accounts[LOCAL].calls += network.iteration - first
        self.stepping += perf_counter() - began
        self.waiting += self._transport.waited - waited

    def _require_heeded(self) -> None:
        """Refuse `batch` for a method whose first step drew no rows, and a fault that met no message."""
        problem = self.method.problem
        if self._network.conditions.faults.alteration and not self._network.links.has_altered:
            raise problem.refusal(
                f"a function as a fault cannot alter the messages that {self.method.name} sends here: "
                "leave it out, or use a method on one shared x that exchanges rows, such as dsgd or edgewise"
            )
        if self._must_sample and (sampler := problem.sampler) and not (sampler.drawn or sampler.is_heeded):
            raise problem.refusal(
                f"{self.method.name} takes no gradient here that batch could sample: leave batch out, or use "
                "dsgd or gt-saga. The paper's methods sample a loss that is given as h"
            )
