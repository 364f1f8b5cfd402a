"""The observer that saves a run, and takes it up again."""

from __future__ import annotations

from dataclasses import asdict
from operator import add
from time import perf_counter

from consensus.driver.checkpoints.store import Checkpoints, Snapshot
from consensus.driver.loop import Loop, Observer, Request
from consensus.driver.result import Status
from consensus.driver.stage import Stage
from consensus.driver.stopping.observer import StoppingTest
from consensus.methods import Method
from consensus.methods.state import StateKeeper
from consensus.profiling import CHECKPOINTS

#: The run may go on after these, so they are not stored as its verdict.
UNFINISHED = (None, Status.MAX_ITER, Status.TIME_LIMIT, Status.INTERRUPTED)


class Saving(Observer):
    """Writes a checkpoint at intervals, and when the loop ends."""

    def __init__(self, stage: Stage, method: Method, stopping: StoppingTest) -> None:
        self._stage = stage
        placement, inputs, options = stage.placement, stage.inputs, stage.options
        self._team = placement.team
        self._method = method
        self._options = options
        self._stopping = stopping
        with self._team.together():
            self._keeper = StateKeeper(method)
        self._store = Checkpoints(placement, inputs, method, options, self._keeper)
        self._require_saveable()
        self._saved_at = perf_counter()

    def follow(self, stage: Stage, stopping: StoppingTest) -> None:
        """Save with this stopping test from here on, and as a checkpoint of the stage's current data."""
        if stage.inputs is not self._stage.inputs:
            self._store.mark(stage.inputs)
        self._stage = stage
        self._stopping = stopping

    def _require_saveable(self) -> None:
        with self._team.together():
            for name, array in self._keeper.capture().arrays.items():
                self._keeper.layouts(name, array)

    def resume(self, loop: Loop) -> Status | None:
        """Put the last checkpoint in place, if there is one. Returns its verdict, if that still holds."""
        if self._stage.follows:
            self._store.follow()
            return None
        with self._team.profiler.phase(CHECKPOINTS):
            snapshot = self._store.load()
        if snapshot is None:
            return None
        progress = snapshot.progress
        self._keeper.restore(snapshot.state, progress["iteration"])
        status, tol = progress["finished"] or (None, 0.0)
        verdict = Status(status) if status and self._stopping.tol >= tol else None
        verdict = self._stopping.restore(progress["monitor"], snapshot.rows, verdict)
        self._method.network.channel.resume(progress["ledger"])
        loop.extra_seconds = progress["seconds"]
        self._method.problem.meter.rows = progress.get("rows read", 0.0) * self._team.leads
        return verdict

    def due(self, iteration: int) -> int | None:
        return 1 if iteration == 0 else None

    def request(self) -> Request:
        overdue = perf_counter() - self._saved_at >= self._options.checkpoint_every
        return Request.SAVE if overdue else Request.NONE

    def observe(self, loop: Loop) -> None:
        if (
            loop.iteration == 1 and not self._method.network.conditions.pace.ranks_drift
        ):  # a step may create attributes too
            self._require_saveable()
        if loop.agreed is Request.SAVE and self._method.network.channel.flood is None:
            self.save(loop, None)

    def finish(self, loop: Loop, status: Status) -> Status:
        if status is not Status.DIVERGED:
            self.save(loop, status)
        return status

    def save(self, loop: Loop, status: Status | None) -> None:
        with self._team.profiler.phase(CHECKPOINTS):
            self._save(loop, status)

    def _save(self, loop: Loop, status: Status | None) -> None:
        self._method.network.pause()
        began = perf_counter()
        figures, rows = self._stopping.state()
        progress = {
            "iteration": self._team.merge(loop.iteration, min),
            "seconds": loop.seconds,
            "finished": None if status in UNFINISHED else [status, self._stopping.tol],
            "ledger": asdict(self._method.network.ledger),
            "monitor": figures,
            "rows read": self._team.merge(self._method.problem.meter.rows, add),
            "past": self._stage.totals.as_json(),
        }
        rows |= self._stage.handover(self._method).arrays()
        self._store.save(lambda: Snapshot(progress, self._keeper.capture(), rows))
        self._saved_at = perf_counter()
        loop.extra_seconds -= self._saved_at - began
