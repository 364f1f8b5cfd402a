"""Leads a run through its stages. Each solves the problem of the nodes present, from where the last ended."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from pathlib import Path
from time import perf_counter
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from consensus.arrays import Array
from consensus.driver.change.past import Past
from consensus.driver.change.roster import Roster, names_of
from consensus.driver.change.stage import Ending, Stage
from consensus.driver.change.start import brought_here, fitted, from_checkpoint, read_start
from consensus.driver.checkpoints.reading import read_manifest
from consensus.driver.inputs import Inputs
from consensus.driver.options import DEFAULT_ITERATIONS, Options
from consensus.driver.placement import Placement
from consensus.driver.result import Status
from consensus.driver.traffic import added_up, listed_traffic
from consensus.errors import log
from consensus.formats.schedules import parse_schedule
from consensus.methods.handover import Handover
from consensus.mpi.team import Team
from consensus.network.conditions.faults import Faults, parse_faults
from consensus.network.conditions.pace import parse_speeds
from consensus.topology.weights import WeightMatrix

T = TypeVar("T")
#: The tables that may be taken over though ranks stopped at different moments. A metric is not among them,
#: since the two ends of an edge must agree on it.
ROBUST = ("coupling", "widths", "x", "dual", "slope", "scales", "variables", "ties", "prices")
#: A run that ends as one of these was cut short, and claims nothing.
CUT_SHORT = (Status.MAX_ITER, Status.TIME_LIMIT, Status.INTERRUPTED, Status.DIVERGED)


@dataclass
class Memory:
    """Outlasts a run that a death breaks off."""

    #: Tells how far the run had come. It sends nothing.
    latest: Callable[[], tuple[Past, Handover]] | None = None
    #: The deaths that the run has yet to note.
    news: tuple[str, ...] = ()


class Finish(NamedTuple, Generic[T]):
    ending: Ending[T]
    absent: list[Hashable]


class Course:
    def __init__(
        self, placement: Placement, inputs: Inputs, options: Options, memory: Memory | None = None
    ) -> None:
        self._placement, self._inputs, self._options, self._team = placement, inputs, options, placement.team
        self._memory, self._began = memory or Memory(), perf_counter()
        self._presence = (parse_faults(options.faults) or Faults()).presence
        schedule = parse_schedule(options.schedule)
        #: Whether there may be more than one stage.
        self.may_change = bool(
            self._presence or len(placement.vacant) or (schedule and callable(schedule.source))
        )

    def first(self) -> Stage:
        """As if all nodes were there: from the survivors' state, a checkpoint, or `start`."""
        placement, options, memory = self._placement, self._options, self._memory
        stage = Stage(placement, self._inputs, options)
        if memory.news:
            past, own = memory.latest() if memory.latest else (None, Handover())
            if pasts := [found for found in self._team.allgather(past) if found]:
                start = brought_here(own.only(ROBUST if own.is_finite() else ()), placement)
                stage = replace(stage, start=start, past=max(pasts, key=lambda p: p.iterations), follows=True)
        if stage.start is None and options.resume:
            stage = self._resumed(stage, Path(str(options.checkpoint)))
        if stage.start is None and options.start is not None:
            stage = replace(stage, start=read_start(options.start, placement, self._inputs))
        for news in memory.news:
            stage = replace(stage, past=stage.past.with_event(news))
        self.may_change |= bool(stage.past.gone or stage.past.arcs or stage.past.iterations)
        return stage

    def _resumed(self, stage: Stage, folder: Path) -> Stage:
        content = self._team.from_leader(lambda: read_manifest(folder))
        if content is None or "past" not in content["progress"]:
            return stage
        past, start = (
            Past.from_json(content["progress"]["past"]),
            from_checkpoint(folder, content, self._placement),
        )
        if content["problem"]["number of nodes"] + len(past.absent) != self._placement.total:
            return stage  # it is of another problem, which loading it will say
        if set(self._placement.vacant.tolist()) <= set(past.gone):
            start.shared["resumes"] = True
            return replace(stage, start=start, past=past)
        past = past.after_checkpoint(content["progress"])
        return replace(stage, start=fitted(start, self._placement, self._inputs), past=past, follows=True)

    def follow(
        self,
        play: Callable[[Stage], Ending[T]],
        for_idle: Callable[[T], T],
        keep: Callable[[T], None] | None = None,
    ) -> Finish[T]:
        """`for_idle` makes of a stage's value what a rank gets that has no node in it. `keep` is given the
        values of all stages but the last.
        """
        stage = self.first()
        if not self.may_change:
            return Finish(play(stage), [])
        self._placement.spread()
        roster = Roster(self._placement, self._options, self._presence)
        stage = replace(
            stage, past=replace(stage.past, gone=sorted({*stage.past.gone, *self._placement.vacant.tolist()}))
        )
        while True:
            stage = self._planned(stage, roster)
            ending = self._played(stage, play, for_idle)
            goes_on = ending.status is Status.MAX_ITER and stage.continues
            past = ending.past if goes_on else roster.without_dropped(ending.past, ending.arcs)
            if past is None:
                return self._finished(ending, roster)
            if keep and ending.value is not None:
                keep(ending.value)
            self._memory.latest = lambda state=(past, ending.handover): state
            stage = Stage(self._placement, self._inputs, self._options, ending.handover, past, follows=True)

    def _planned(self, stage: Stage, roster: Roster) -> Stage:
        """With the nodes that it lacks, and the limits that end it at the next change."""
        options, past, now = self._options, roster.noted(stage.past), stage.past.iterations
        last = options.max_iter
        if last is None and self._presence.churn:
            last = self._presence.last_planned + DEFAULT_ITERATIONS
        change = roster.next_change(now, last)
        end = last if change is None else change
        waits = now < self._presence.last_planned or (change is not None and len(roster.parts(past)) > 1)
        limit = options.time_limit and max(0.0, options.time_limit - perf_counter() + self._began)
        own = replace(
            options, max_iter=end and max(0, int(end) - now), time_limit=limit, tol=options.tol * (not waits)
        )
        return replace(stage, options=own, past=past, continues=change is not None, waits=waits)

    def _played(
        self, stage: Stage, play: Callable[[Stage], Ending[T]], for_idle: Callable[[T], T]
    ) -> Ending[T]:
        """On the ranks that hold a node of the stage. The others wait, and then learn how it went."""
        placement, present = (
            self._placement,
            np.setdiff1d(np.arange(self._placement.total), stage.past.absent),
        )
        rows = np.flatnonzero(np.isin(placement.nodes, present))
        ending: Ending[T] | None = None
        with self._team.part(len(rows) > 0) as team:
            if team is not None:
                ending = play(self._among(stage, team, present, rows) if stage.past.absent else stage)
        if ending is None:
            told, edges = None, np.zeros((0, 7), np.int64)
        else:
            value = None if ending.value is None else for_idle(ending.value)
            told = ending._replace(value=value, handover=Handover(), edges=None)
            edges = ending.edges.listed(present) if ending.edges else np.zeros((0, 7), np.int64)
        everyone = self._team.allgather((told, edges))
        active = [own for own, _ in everyone if own is not None]
        arcs = [
            present[np.array([own.arcs >> 32, own.arcs & 0xFFFFFFFF])]
            for own in active
            if own.arcs is not None
        ]
        past = replace(active[0].past, edges=added_up([stage.past.edges, *(own for _, own in everyone)]))
        return (ending or active[0])._replace(past=past, arcs=np.hstack(arcs) if arcs else None)

    def _among(self, stage: Stage, team: Team, present: Array, rows: Array) -> Stage:
        options, fewer = stage.options, self._placement.among(team, present)
        speeds, weights = parse_speeds(options.speeds), options.weights
        options = replace(
            options,
            speeds=np.array(speeds)[present].tolist()
            if speeds and len(speeds) == self._placement.total
            else speeds,
            weights=weights.among(present) if isinstance(weights, WeightMatrix) else weights,
        )
        return replace(stage, placement=fewer, inputs=self._inputs.among(fewer, rows), options=options)

    def _finished(self, ending: Ending[T], roster: Roster) -> Finish[T]:
        labels, past = self._placement.whole.labels, ending.past
        parts = roster.parts(past)
        if len(parts) > 1 and self._team.leads:
            log.warning(
                "the nodes that are left fall into %d parts, which cannot agree: %s. The answer is that "
                "of the first part alone. Add edges that keep the graph connected",
                len(parts),
                "; ".join(names_of(labels[part]) for part in parts[:10]) + "; ..." * (len(parts) > 10),
            )
        status = Status.STALLED if len(parts) > 1 and ending.status not in CUT_SHORT else ending.status
        edges = listed_traffic(past.edges, self._placement.nodes, labels)
        return Finish(ending._replace(status=status, edges=edges), labels[past.absent].tolist())
