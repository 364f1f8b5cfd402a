"""A run that is stopped from outside, once it is close enough to a known solution."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from time import perf_counter

import numpy as np

from consensus.driver.loop import Limits
from consensus.driver.observers import Progress
from consensus.driver.progress import ProgressBar
from consensus.driver.result import Status
from consensus.driver.run import Ending, Run
from consensus.driver.stage import Stage
from consensus.errors import InputError
from consensus.experiments.accuracy import Accuracy, NearStationary
from consensus.experiments.clocks import Clock
from consensus.experiments.measures import counted_nodes
from consensus.experiments.outcome import Outcome
from consensus.experiments.reference import References
from consensus.methods.handover import Handover
from consensus.mpi.startup import Alarm


class Refusal(InputError):
    """One method cannot take the problem or the network, which leaves the others to be compared."""


@contextmanager
def _as_refusal() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if not error.shared_by:
            raise
        refusal = Refusal(str(error))
        refusal.shared_by = error.shared_by
        raise refusal from None


class MeasuredRun(Run[Outcome]):
    """Records a method's error and its bill, until every node is within the accuracy."""

    def __init__(
        self,
        stage: Stage,
        limits: Limits,
        *,
        references: References,
        clock: Clock,
        alarm: Alarm,
        bar: ProgressBar,
        with_curves: bool,
    ) -> None:
        self._clock, self._alarm, self._bar = clock, alarm, bar
        self._with_curves = with_curves
        self._counted = counted_nodes(stage)
        self._reference = references.of(stage, limits.waits, self._counted) if stage.options.convex else None
        stage = replace(stage, inputs=stage.inputs.fresh())
        with _as_refusal():
            network = clock.network(stage)
            began = perf_counter()
            super().__init__(stage, network)
        self._setup_seconds = perf_counter() - began

    def play(self, limits: Limits) -> Ending[Outcome]:
        stage, accuracy = self.stage, self.stage.options.accuracy
        goal = -1.0 if limits.waits else accuracy
        with _as_refusal():
            kind = NearStationary if self._reference is None else Accuracy
            reference = None if self._reference is None else self._reference.ravel()
            watch = kind(stage, self.method, reference, goal, self._counted, self._with_curves)
            status = self.loop.run([watch, Progress(self._bar, accuracy)], limits, self._alarm)
        outcome = replace(watch.outcome, setup_seconds=self._setup_seconds, edges=None)
        if (epochs := self.epochs(np.array(watch.rows_read))) is not None and len(epochs):
            outcome = replace(outcome, epochs=float(epochs[-1]), curve_epochs=epochs.tolist())
        if status is not Status.DIVERGED:
            outcome = self._clock.timed(outcome, stage, self.network)
        handover = stage.handover(self.method) if limits.continues else Handover()
        return Ending(status, self.totals(outcome.iterations), outcome, handover, watch.outcome.edges)
