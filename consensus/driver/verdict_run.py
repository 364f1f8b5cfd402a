"""A run that ends by its own stopping test, as in `solve`."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from consensus.arrays import Array
from consensus.driver.loop import Limits, Loop, Observer
from consensus.driver.multipliers import Multipliers
from consensus.driver.observers import Callback, Progress
from consensus.driver.progress import ProgressBar
from consensus.driver.result import Iterate, Record, Status
from consensus.driver.run import Ending, Run
from consensus.driver.setup.inputs import Answer, Inputs
from consensus.driver.setup.scores import Figures
from consensus.driver.stage import Stage
from consensus.driver.stopping.criterion import stopping_statistics
from consensus.driver.stopping.observer import HISTORY_LENGTH, StoppingTest
from consensus.driver.stopping.optimality import Optimality
from consensus.driver.totals import Totals
from consensus.driver.traffic import edge_traffic
from consensus.errors import log
from consensus.methods.base import hooks
from consensus.methods.traits import traits_of
from consensus.mpi.merging import first
from consensus.mpi.signals import listening
from consensus.network.channel import unbilled
from consensus.network.graph import OUT
from consensus.problem.solvers.budget import limited
from consensus.profiling import STOPPING
from consensus.topology.graph import arc_keys

if TYPE_CHECKING:
    from consensus.driver.checkpoints.saving import Saving


class OwnRows(NamedTuple):
    """The fields of a result that have a row for each node of this process."""

    nodes: Array
    local: Array
    local_average: Array
    dual: Array | None


class Findings(NamedTuple):
    """What the last stage of a run has found."""

    answer: Answer
    rows: OwnRows
    optimality: float
    parameters: dict[str, Any]
    multipliers: Multipliers
    diverged_node: Hashable
    score: Figures | None
    has_rows: bool
    is_simulated: bool

    def without_rows(self) -> Findings:
        """Return the findings as a rank gets them that owns no active node."""
        nodes, local, average, dual = self.rows
        return self._replace(
            rows=OwnRows(nodes[:0], local[:0], average[:0], None if dual is None else dual[:0]),
            multipliers=Multipliers(),
        )


class VerdictRun(Run[Findings]):
    """Iterates under the stopping test, the user's callback and the saving of checkpoints."""

    def __init__(
        self,
        stage: Stage,
        limits: Limits,
        callback: Callable[[Iterate], object] | None = None,
        *,
        updatable: bool = False,
    ) -> None:
        network = stage.network()
        options = stage.options
        for size in () if stage.follows else stage.placement.reductions:
            network.channel.count_reduction(size)
        super().__init__(stage, network, stopping_statistics(limits.tol, options.convex), updatable=updatable)
        self._callback = callback
        method = self.method
        self._parameters = {
            "method": method.name,
            "weights": str(options.weights),
            "tau": method.tau,
            "lam": method.lam,
        } | ({"reason": stage.reason} if stage.reason else {})
        #: The records of earlier calls.
        self._history: list[Record] = []
        self._stopping = self._new_test(limits.tol)
        #: The tolerance of that test; None once it has been used, or the iterates have moved without it.
        self._ready_for: float | None = limits.tol
        self._saving: Saving | None = None
        if options.checkpoint is not None:
            from consensus.driver.checkpoints import saving

            self._saving = saving.Saving(self.stage, method, self._stopping)
        #: A checkpoint's verdict, if that still holds.
        self._verdict = self._saving.resume(self.loop) if self._saving else None
        if self.loop.iteration:
            totals = replace(stage.totals, resumed_from=stage.totals.iterations + self.loop.iteration)
            self.stage = replace(stage, totals=totals)
        self._earlier_seconds = self.loop.seconds
        self._saved_at = self.loop.iteration
        unbilled(network.channel).waited = 0.0

    def _new_test(self, tol: float) -> StoppingTest:
        inputs, method = self.stage.inputs, self.method
        score = partial(inputs.current_score, method)
        if traits_of(method).judges_itself:
            from consensus.driver.stopping.interior import InteriorCriterion, ReportedTest

            return ReportedTest(InteriorCriterion(method, tol), score)
        with self.network.channel.riding() as ride:  # no statistic is needed before the first verdict
            test = StoppingTest(inputs.criterion(method, tol), score)
        test.ready_at = ride.arrival
        return test

    def gives_up(self, status: Status) -> bool:
        """Tell whether the method was chosen for the user, and has ended where the other may succeed."""
        contradicts = self._stopping.criterion.contradicts
        return self.stage.fallback is not None and (
            contradicts or status in (Status.STALLED, Status.DIVERGED)
        )

    def step(self, count: int) -> None:
        self._ready_for = None
        self.loop.step(count)

    def update(self, inputs: Inputs) -> None:
        self._ready_for = None
        super().update(inputs)

    def _ready_test(self, tol: float) -> None:
        """Begin a new stopping test, unless the one from set-up is still untouched."""
        if self._ready_for != tol:
            self._history += self._stopping.history
            self._stopping = self._new_test(tol)
            self._stopping.begin_at(self._slowest_iteration())
            self._verdict = None
            if self._saving:
                self._saving.follow(self.stage, self._stopping)
        self._ready_for = None

    def _slowest_iteration(self) -> int:
        drifts = self.network.conditions.pace.ranks_drift
        return self.team.merge(self.loop.iteration, min) if drifts else self.loop.iteration

    def play(self, limits: Limits) -> Ending[Findings]:
        self._ready_test(limits.tol)
        status = self._verdict or self._iterate(limits)
        self._saved_at = self.loop.iteration
        return self.ending(status, concludes=not (status is Status.MAX_ITER and limits.continues))

    def ending(self, status: Status, *, concludes: bool) -> Ending[Findings]:
        """Add up the stage. If it `concludes` the run, also find the answer."""
        network, method = self.network, self.method
        network.pause()
        network.channel.flood = None
        epochs = self.epochs(np.array([method.problem.meter.rows]))
        findings = None
        if concludes and not self.loop.budget.expects_updates:
            hooks(method).free_memory()
        with np.errstate(all="ignore"), limited(self.loop.budget):
            if concludes:
                with self.team.profiler.phase(STOPPING):
                    status, findings = self._conclusion(status, has_rows=epochs is not None)
        network.channel.settle()
        totals = self.totals(self._slowest_iteration())
        totals = totals if epochs is None else replace(totals, epochs=totals.epochs + float(epochs[0]))
        edges = edge_traffic(self.team, network, network.ledger, network.channel.tally.snapshot())
        with np.errstate(all="ignore"):  # last, lest it hold its memory while the others take theirs
            handover = self.stage.handover(method)
        if concludes:
            handover.shared["solved"] = status is Status.CONVERGED
        arcs = None
        if status is Status.STALLED and network.conditions.schedule.facts.foreseen:
            arcs = arc_keys(*network.graph.block.ends())[network.links.memory["recurring"][:, OUT]]
        return Ending(status, totals, findings, handover, edges, arcs)

    def totals(self, iterations: int | None = None) -> Totals:
        earlier = self.stage.totals
        history = [*self._history, *self._stopping.history]
        if earlier != Totals():  # a held solver comes here at each solve, with hundreds of records
            history = [*earlier.history, *map(earlier.shifted, history)]
        while len(history) > HISTORY_LENGTH:
            history = history[::2]
        return replace(super().totals(iterations), history=history)

    def save_if_moved(self) -> None:
        """Write a checkpoint if steps have been taken since the last one."""
        if self._saving and self.team.any(self._saved_at != self.loop.iteration):
            self._ready_test(0.0)
            self._saving.save(self.loop, None)

    def _iterate(self, limits: Limits) -> Status:
        conditions, callback = self.network.conditions, self._callback
        # Counts that only single ranks know of can be added up only if every rank has a callback.
        settles = not conditions.pace.ranks_drift and not self.team.any(callback is None)
        # Without a checkpoint to save, signals keep the meaning that the program gave them.
        with (
            listening(take_over=self._saving is not None) as alarm,
            ProgressBar(self.method.name, self.stage.options.progress and self.team.leads) as bar,
        ):
            watching = callback and Callback(callback, lambda loop: self._iterate_seen(loop, settles))
            observers = [watching, self._stopping, Progress(bar, limits.tol), self._saving]
            return self.loop.run([own for own in observers if isinstance(own, Observer)], limits, alarm)

    def _iterate_seen(self, loop: Loop, settles: bool) -> Iterate:
        """Return the state as a callback sees it."""
        if settles:
            self.network.channel.settle()
        inputs, totals = self.stage.inputs, self.stage.totals
        local, average = (inputs.rows(rows.copy()) for rows in (self.method.x, self.method.average))
        return Iterate(totals.iterations + loop.iteration, local, average, totals.sent + self.network.ledger)

    def _conclusion(self, status: Status, has_rows: bool) -> tuple[Status, Findings]:
        inputs = self.stage.inputs
        options = self.stage.options
        method = self.method
        stopping = self._stopping
        tol = stopping.criterion.tol
        answer = inputs.answer(method, stopping.criterion, stopping.optimality)
        finite = inputs.is_finite(answer, method)
        optimality = Optimality(math.nan)
        if not finite:
            status = Status.DIVERGED
        elif tol or options.start is None:  # a link in a chain of calls asks for no test
            status, optimality = stopping.conclusion(status, answer.x)
        culprit = self._first_to_diverge() if status is Status.DIVERGED else None
        if status is Status.STALLED and hooks(method).has_lasting_noise() and self.team.leads:
            self._tell_of_noise(optimality.residual)
        if finite and options.convex and tol and self._is_seen_concave() and status is Status.CONVERGED:
            status = Status.STALLED
        objective = math.inf if status is Status.INFEASIBLE else answer.objective
        dual = None if optimality.dual is None else inputs.rows(optimality.dual)
        # A solver that is held may step on, and some methods write into their arrays.
        kept = np.copy if self.loop.budget.expects_updates else np.asarray
        local, average = (inputs.rows(kept(rows)) for rows in (method.x, method.average))
        return status, Findings(
            answer=answer._replace(
                x=None if answer.x is None else answer.x.reshape(inputs.shape), objective=objective
            ),
            rows=OwnRows(self.stage.placement.labels, local, average, dual),
            optimality=optimality.residual,
            parameters=self._parameters
            | hooks(method).chosen_parameters()
            | options.conditions
            | options.learning,
            multipliers=inputs.multipliers(
                method, stopping.criterion, optimality, self.stage.placement.labels
            ),
            diverged_node=culprit,
            score=inputs.score_of(answer.x, method.x) if finite else None,
            has_rows=has_rows,
            is_simulated=self.network.conditions.pace.simulated_time(0) is not None,
        )

    def _tell_of_noise(self, residual: float) -> None:
        if self.network.blurred:
            cause, cure = "noise or rounding in the messages", "lessen them"
        else:
            cause = "the noise of the mini-batches"
            cure = "take a larger batch, a smaller tau or the default method"
        log.warning(
            "%s limits the optimality residual to about %.0e, so the run stops there. Raise tol, or %s",
            cause,
            residual,
            cure,
        )

    def _is_seen_concave(self) -> bool:
        with self.team.laying_out(), self.team.together():
            own = self.stage.inputs.concavity(self.method.x)
        found = self.team.merge(own, first)
        if found and self.team.leads:
            log.warning(found)
        return found is not None

    def _first_to_diverge(self) -> Hashable:
        """Name the node whose values first stopped being finite; None if only their sum overflowed."""
        placement = self.stage.placement
        self.loop.divergence.look()
        iteration, size, row = self.loop.divergence.first
        row = self.stage.inputs.row_of(row)
        own = iteration, size, int(placement.nodes[row]), placement.labels[row : row + 1].tolist()[0]
        iteration, _, _, label = self.team.merge(own, min)
        if iteration == math.inf:
            return None
        if self.team.leads:
            cure = "Check its function, or take a smaller --tau (tau= in Python)"
            log.warning(
                "node %s was the first whose values were not finite, by iteration %d. %s",
                label,
                iteration,
                cure,
            )
        found: Hashable = label
        return found
