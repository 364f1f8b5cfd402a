"""The one owner of a run, from a problem that is laid out on the ranks. `Solver` and `compare` hold one."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import TYPE_CHECKING, Generic, TypeVar

from consensus.driver.change.first_stage import first_stage, may_change
from consensus.driver.change.recovery import Recovery
from consensus.driver.loop import Limits
from consensus.driver.options import Options
from consensus.driver.result import Iterate, Result, Status
from consensus.driver.run import Ending, Run
from consensus.driver.setup.inputs import Inputs
from consensus.driver.setup.placement import Placement
from consensus.driver.stage import Stage
from consensus.driver.totals import Totals
from consensus.driver.traffic import job_traffic
from consensus.driver.verdict_run import Findings, VerdictRun
from consensus.errors import log
from consensus.methods.handover import Handover
from consensus.methods.unused import unused_settings
from consensus.network.ledger import Communication
from consensus.profiling import SET_UP

if TYPE_CHECKING:
    from consensus.driver.change.changes import Changes
    from consensus.driver.profile import Profile
    from consensus.driver.setup.updates import Update


T = TypeVar("T")


class PlacedSolver(Generic[T]):
    """Holds the run of the current stage, and moves on to the next stage when the nodes change."""

    def __init__(
        self, stage: Stage, open_run: Callable[[Stage, Limits], Run[T]], recovery: Recovery | None = None
    ) -> None:
        """`stage` has all the nodes. `open_run` sets the method up on those that are present."""
        self._open_run = open_run
        self._recovery = recovery or Recovery()
        self._team = stage.placement.team
        self._limits = Limits.of(stage.options)
        #: The current stage as if all nodes were there.
        self._stage = first_stage(stage, self._recovery)
        self._changes: Changes | None = None
        if may_change(self._stage):
            from consensus.driver.change import changes

            self._changes = changes.Changes(self._stage)
        #: None on a rank that owns no node of the current stage.
        self.run: Run[T] | None = None
        self._open()

    def _open(self) -> None:
        changes = self._changes
        stage = changes.begin(self._stage) if changes else self._stage
        with self._alongside(), self._team.profiler.phase(SET_UP):
            if stage is not None:
                stage = changes.posed(stage) if changes else stage
                run = self.run = self._open_run(stage, self._stage_limits(self._limits))
                if self._team.survives:
                    self._recovery.latest = lambda: (run.totals(), run.stage.handover(run.method))

    def _alongside(self) -> AbstractContextManager[None]:
        return self._changes.alongside() if self._changes else nullcontext()

    def _stage_limits(self, whole: Limits) -> Limits:
        if self._changes:
            return self._changes.limits(whole)
        earlier = self._stage.totals.iterations
        return whole if whole.max_iter is None else replace(whole, max_iter=max(0, whole.max_iter - earlier))

    def _move_on(self, totals: Totals, start: Handover | None) -> None:
        """Close the current stage, and open the next from this start."""
        self.close()
        if self._team.survives:
            self._recovery.latest = lambda: (totals, start or Handover())
        self._stage = replace(self._stage, start=start, totals=totals, follows=True)
        self._open()

    def play(
        self, limits: Limits, for_idle: Callable[[T], T], keep: Callable[[T], None] | None = None
    ) -> tuple[Ending[T], list[Hashable]]:
        """Iterate through the stages to the end. Return the ending, and the labels of the absent nodes.

        `for_idle` converts a stage's result for ranks that own no active node. `keep` is given the results
        of all stages but the last.
        """
        began = perf_counter()
        changes = self._changes
        if changes is None:
            assert self.run is not None
            return self.run.play(self._stage_limits(limits)), []
        while True:
            self._limits = limits.left_since(began)
            own = changes.limits(self._limits)
            with changes.alongside():
                ending = self.run.play(own) if self.run else None
            ending = changes.shared(ending, for_idle)
            if (totals := changes.following(ending, own)) is None:
                return changes.final(ending)
            if keep and ending.value is not None:
                keep(ending.value)
            self._move_on(totals, ending.handover)

    def close(self) -> None:
        if self.run is not None:
            self._recovery.traffic = self._recovery.traffic.plus(self.run.traffic())
            self.run.close()
            self.run = None
        if self._changes:
            self._changes.end_stage()


class VerdictSolver(PlacedSolver[Findings]):
    """A solver whose runs end by their own stopping test. It can also be stepped and updated."""

    run: VerdictRun | None

    def __init__(
        self,
        stage: Stage,
        callback: Callable[[Iterate], object] | None = None,
        recovery: Recovery | None = None,
        *,
        updatable: bool = False,
    ) -> None:
        super().__init__(stage, partial(VerdictRun, callback=callback, updatable=updatable), recovery)
        self._updatable = updatable
        #: The finished iterations. Ranks that are out of step all count as far as the slowest had come.
        self.iteration = self.run.totals().iterations if self.run else 0
        if self._changes:
            self.iteration = self._team.merge(self.iteration, max)
        #: Whether it has been stepped or solved. Until then, a limit counts a checkpoint's iterations too.
        self._has_moved = False
        if self.run and self.run.team.leads:
            for note in (*unused_settings(self.run.method).values(), *stage.options.unused()):
                log.warning(note)

    def release_graph(self) -> None:
        """Forget the whole graph, unless a later stage may need it."""
        if not self._changes and not (self._updatable and self._stage.options.schedule):
            self._stage.placement.release_graph()

    def step(self, count: int) -> None:
        """Take this many steps. No global call is made, unless the nodes change on the way."""
        self._has_moved = True
        changes = self._changes
        while changes and changes.end is not None and changes.end < self.iteration + count:
            before_change = max(0, changes.end - self.iteration)
            self._step_stage(before_change)
            count -= before_change
            ending = self._interim_ending()
            self._move_on(ending.totals, ending.handover)
        self._step_stage(count)

    def _step_stage(self, count: int) -> None:
        if self.run:
            self.run.step(count)
        self.iteration += count

    def _interim_ending(self) -> Ending[Findings]:
        with self._alongside():
            ending = self.run.ending(Status.MAX_ITER, concludes=False) if self.run else None
        if self._changes:
            return self._changes.shared(ending, Findings.without_rows)
        assert ending is not None
        return ending

    def update(self, update: Update) -> None:
        """Take new numbers, or refuse them before anything has changed. Nothing is sent."""
        stage, run = self._stage, self.run
        inputs = own = stage.inputs.updated(update, stage.placement.labels)
        if run and self._changes and run.stage.placement is not stage.placement:
            own = run.stage.inputs.updated(
                self._changes.among_present(update, run.stage), run.stage.placement.labels
            )
        self._stage = stage.with_inputs(inputs)
        if run:
            run.update(own)

    def communication(self) -> Communication:
        """Return the bill so far. Where the edges' traffic differs, all ranks must call this together."""
        if self.run:
            self.run.network.channel.settle()
        sent = self.run.stage.totals.sent + self.run.network.ledger if self.run else None
        if self._changes and self._changes.totals.absent:
            return self._team.first_given(sent)
        assert sent is not None
        return sent

    def solve(self, options: Options) -> Result:
        """Iterate to a verdict, within the `tol`, `max_iter` and `time_limit` of these options."""
        limits = Limits.of(options)
        if self._has_moved and limits.max_iter is not None:
            limits = replace(limits, max_iter=self.iteration + limits.max_iter)
        self._limits = limits
        if self._updatable and self._has_outgrown_steps():
            self._set_up_again()
        began = perf_counter()
        ending, absent = self.play(limits, Findings.without_rows)
        if self.run and self.run.gives_up(ending.status):
            self._fall_back(ending)
            ending, absent = self.play(limits.left_since(began), Findings.without_rows)
        self.iteration, self._has_moved = ending.totals.iterations, True
        return self._result(ending, absent)

    def _fall_back(self, ending: Ending[Findings]) -> None:
        """Begin again with the other method. What the first has spent stays on the bill."""
        assert self.run is not None and self.run.stage.fallback is not None
        reason = f"{self.run.method.name} ended as {ending.status}"
        self._stage = replace(self._stage, options=self.run.stage.fallback, fallback=None, reason=reason)
        self._go_on_with_same_nodes(ending.totals, None)

    def _has_outgrown_steps(self) -> bool:
        """Learn the statistics of updated data, and tell whether the method's steps no longer suit them."""
        run = self.run
        if not self._team.any(run is not None and run.is_updated):
            return False
        if run is not None:
            run.is_updated = False
        return self._team.any(run is not None and run.method.problem.learn_again())

    def _set_up_again(self) -> None:
        """Begin a new stage on the same nodes, warm from this one."""
        ending = self._interim_ending()
        if self._changes or self.run is None:
            return self._move_on(ending.totals, ending.handover)
        return self._go_on_with_same_nodes(ending.totals, ending.handover)

    def _go_on_with_same_nodes(self, totals: Totals, start: Handover | None) -> None:
        """The edges stay the same, so the new network takes over the old one's counts."""
        assert self.run is not None
        channel = self.run.network.channel
        self._move_on(replace(totals, sent=self._stage.totals.sent), start)
        self.run.network.channel.add_counts_of(channel)

    def _result(self, ending: Ending[Findings], absent: list[Hashable]) -> Result:
        findings, totals = ending.value, ending.totals
        assert findings is not None
        traffic = self._recovery.traffic.plus(self.run.traffic()) if self.run else self._recovery.traffic
        return Result(
            **findings.answer._asdict(),
            **findings.rows._asdict(),
            status=ending.status,
            optimality=findings.optimality,
            parameters=findings.parameters,
            multipliers=findings.multipliers,
            diverged_node=findings.diverged_node,
            score=findings.score,
            iterations=totals.iterations,
            seconds=totals.seconds,
            communication=totals.sent,
            history=totals.history,
            events=totals.events,
            resumed_from=totals.resumed_from,
            epochs=totals.epochs if findings.has_rows else None,
            simulated_time=totals.simulated_time if findings.is_simulated else None,
            traffic=job_traffic(self._team, traffic),
            edges=ending.edges,
            absent=absent,
            leads=self._team.leads,
            profile=self._profile(),
            _handover=ending.handover,
            _layout=self._stage.placement.layout,
        )

    def _profile(self) -> Profile | None:
        if not self._team.profiler.is_on:
            return None
        from consensus.driver.profile import finish_profile

        return finish_profile(self._team, self._stage.options)

    def finish(self) -> None:
        """Let the messages on their way arrive, and save the steps that no checkpoint holds yet."""
        with self._alongside():
            if self.run:
                self.run.network.pause()
                self.run.save_if_moved()


def solve_placed(
    placement: Placement,
    inputs: Inputs,
    options: Options,
    callback: Callable[[Iterate], object] | None = None,
    *,
    keep_graph: bool = False,
    recovery: Recovery | None = None,
) -> Result:
    """Solve a problem that is already laid out on the ranks."""
    with closing(VerdictSolver(Stage(placement, inputs, options), callback, recovery)) as solver:
        if not keep_graph:
            solver.release_graph()
        return solver.solve(options)
