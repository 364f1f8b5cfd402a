"""The one loop that runs every method."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import asdict, replace
from time import perf_counter
from typing import Any

import numpy as np

from consensus.arrays import norms
from consensus.driver.checkpoint import Checkpoints, Snapshot
from consensus.driver.monitor import Monitor, Wish
from consensus.driver.options import DEFAULT_ITERATIONS, Options
from consensus.driver.progress import ProgressBar
from consensus.driver.result import Iterate, Result, Status
from consensus.driver.signals import listening
from consensus.driver.site import Site
from consensus.methods import Method
from consensus.network.ledger import Communication, Traffic

Callback = Callable[[Iterate], Any]


def iteration_cap(method: Method, max_iter: int | None) -> int:
    sweep = 1 if method.synchronous else method.network.facts.nodes
    return DEFAULT_ITERATIONS * sweep if max_iter is None else int(max_iter)


class Run:
    def __init__(self, site: Site, method: Method, options: Options, callback: Callback | None) -> None:
        self._site, self._method, self._options, self._callback = site, method, options, callback
        self._network = method.network
        self._parameters = {
            "method": method.name,
            "weights": options.weighting,
            "tau": method.tau,
            "lam": method.lam,
        }
        self._monitor = Monitor(method, options.tol, options.stopping == "neighbours")
        self._cap = iteration_cap(method, options.max_iter)
        self.iteration = self._resumed_from = 0
        self._earlier_seconds = self._paused = 0.0
        self._asked_to_stop = False
        self._finished: Status | None = None
        self._checkpoints = Checkpoints(site, method, options) if options.checkpoint is not None else None
        if self._checkpoints and (snapshot := self._checkpoints.load()):
            self._restore(snapshot)

    def finish(self) -> Result:
        """Iterate until there is a reason to stop."""
        options, self._network.waited = self._options, 0.0
        bar = ProgressBar(self._method.name, options.progress and self._site.team.leads)
        # Without a checkpoint to save, signals keep the meaning that the program gave them.
        with (
            listening(take_over=self._checkpoints is not None) as self._alarm,
            bar,
            np.errstate(all="ignore"),
        ):
            self._started = self._saved_at = perf_counter()
            self._deadline = self._started + (math.inf if options.time_limit is None else options.time_limit)
            status = self._finished or self._iterate(bar)
            seconds = self._seconds()
            waited = self._network.waited
            if status is not Status.DIVERGED and not self._finished:
                self._save(status)
            return self._result(status, seconds, waited)

    def _iterate(self, bar: ProgressBar) -> Status:
        monitor, alone = self._monitor, self._site.team.size == 1
        while self.iteration < self._cap:
            due = monitor.next_look(self.iteration)
            # A process alone has nobody to agree with, so it can stop after any iteration.
            self._advance(min(due, self._cap), may_stop=alone and monitor.idle)
            wish = self._wish()
            if self.iteration == due:
                reading = monitor.look(due, wish)
                if reading is None:
                    continue
                if status := monitor.verdict(reading, self._seconds()):
                    return status
                wish = Wish(int(reading.wish))
                if bar.shown and reading.size:
                    level = max(reading.spread, reading.change) / reading.size
                    bar.update_error(level, self._options.tol, self.iteration, self._cap)
            elif self.iteration == self._cap:
                break
            if wish is Wish.SAVE:
                self._save(None)
            elif wish:
                return Status.TIME_LIMIT if wish is Wish.TIME_LIMIT else Status.INTERRUPTED
        return Status.MAX_ITER

    def _advance(self, until: int, may_stop: bool) -> None:
        method, step, callback, alarm = self._method, self._method.step, self._callback, self._alarm
        if callback is None and not may_stop:
            for _ in range(until - self.iteration):
                step()
            self.iteration = until
        while self.iteration < until:
            step()
            self.iteration += 1
            if callback is not None:
                seen = Iterate(
                    self.iteration, method.x.copy(), method.average.copy(), replace(self._network.ledger)
                )
                answer = callback(seen)
                self._asked_to_stop |= answer is True or answer is np.True_
            if may_stop and (alarm.raised or self._asked_to_stop or perf_counter() > self._deadline):
                return

    def _wish(self) -> Wish:
        now = perf_counter()
        if self._alarm.raised or self._asked_to_stop:
            return Wish.INTERRUPT
        if now > self._deadline:
            return Wish.TIME_LIMIT
        return (
            Wish.SAVE
            if self._checkpoints and now - self._saved_at >= self._options.checkpoint_every
            else Wish.NONE
        )

    def _seconds(self) -> float:
        return self._earlier_seconds + perf_counter() - self._started - self._paused

    def _save(self, status: Status | None) -> None:
        if self._checkpoints is None:
            return
        began = perf_counter()
        settled = status in (Status.CONVERGED, Status.INFEASIBLE)
        progress = {
            "iteration": self.iteration,
            "seconds": self._seconds(),
            "finished": [status, self._options.tol] if settled else None,
            "ledger": asdict(self._network.ledger),
            "monitor": self._monitor.state(),
        }
        self._checkpoints.save(Snapshot(progress, self._method.state(), self._monitor.anchor))
        self._saved_at = perf_counter()
        self._paused += self._saved_at - began

    def _restore(self, snapshot: Snapshot) -> None:
        progress = snapshot.progress
        self._method.restore(snapshot.state)
        self._monitor.restore(progress["monitor"], snapshot.anchor)
        self._network.ledger = Communication(**progress["ledger"])
        self.iteration = self._resumed_from = progress["iteration"]
        self._earlier_seconds = progress["seconds"]
        if progress["finished"] and self._options.tol >= progress["finished"][1]:
            self._finished = Status(progress["finished"][0])

    def _result(self, status: Status, seconds: float, waited: float) -> Result:
        method, network = self._method, self._network
        network.relay, local = None, method.x
        x = network.sum(local.sum(axis=0)) / network.facts.nodes
        finite = bool(np.isfinite(x.dot(x)))
        disagreement = method.problem.largest(norms(local - x)) if finite else math.nan
        objective = self._objective(x) if finite else math.nan
        if not finite:
            status = Status.DIVERGED
        elif status in (Status.MAX_ITER, Status.TIME_LIMIT) and self.iteration:
            stuck = self._monitor.ended_infeasible(float(np.linalg.norm(x)), disagreement)
            status = Status.INFEASIBLE if stuck else status
        return Result(
            x=x,
            status=status,
            iterations=self.iteration,
            objective=math.inf if status is Status.INFEASIBLE else objective,
            disagreement=disagreement,
            seconds=seconds,
            communication=network.ledger,
            resumed_from=self._resumed_from,
            parameters=self._parameters,
            traffic=self._traffic(seconds - self._earlier_seconds, waited),
            leads=self._site.team.leads,
            nodes=self._site.labels,
            local=local,
            local_average=method.average,
            history=self._monitor.history,
        )

    def _objective(self, x: Any) -> float:
        """At the agreed x. It may lie just outside a node's set, and that node then counts its own row."""
        problem, local = self._method.problem, self._method.x
        everywhere = np.broadcast_to(x, local.shape)
        values = problem.g.values(everywhere)
        if not np.isfinite(values).all():
            values = np.where(np.isfinite(values), values, problem.g.values(local))
        smooth = 0.0 if problem.h is None else problem.h.values(everywhere).sum()
        return float(self._network.sum([values.sum() + smooth])[0])

    def _traffic(self, seconds: float, waited: float) -> Traffic:
        own = self._network.rank_messages, self._network.rank_bytes, waited, max(0.0, seconds - waited)
        messages, sent, waits, computes = zip(*self._site.team.allgather(own), strict=True)
        times = max(waits), float(np.mean(waits)), max(computes), float(np.mean(computes))
        return Traffic(len(waits), sum(messages), sum(sent), *times)
