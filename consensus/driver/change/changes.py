"""The sequence of stages of a run whose nodes may change. Each starts from where the last one ended."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import TypeVar

import numpy as np

from consensus.arrays import Array
from consensus.driver.change.roster import Roster, names_of
from consensus.driver.loop import Limits
from consensus.driver.options import DEFAULT_ITERATIONS
from consensus.driver.result import Status
from consensus.driver.run import Ending
from consensus.driver.setup.updates import Update
from consensus.driver.stage import Stage
from consensus.driver.totals import Totals
from consensus.driver.traffic import COLUMNS, added_up, listed_traffic
from consensus.errors import log
from consensus.mpi.team import Team
from consensus.network.conditions.faults import Faults, parse_faults
from consensus.network.conditions.pace import parse_speeds
from consensus.topology.weights import WeightMatrix

T = TypeVar("T")
NO_KEYS = np.zeros(0, np.uint64)
#: A run that ends as one of these was cut short, and claims nothing.
CUT_SHORT = (Status.MAX_ITER, Status.TIME_LIMIT, Status.INTERRUPTED, Status.DIVERGED)


class Changes:
    """Decides which nodes and ranks take part in each stage. Every rank comes to the same decision."""

    def __init__(self, stage: Stage) -> None:
        self._placement, self._team = stage.placement, stage.placement.team
        self._presence = (parse_faults(stage.options.faults) or Faults()).presence
        self._placement.spread()
        self._roster = Roster(self._placement, stage.options, self._presence)
        #: The team of the ranks that own a node of the current stage; None on the others.
        self._active: Team | None = None

    def begin(self, stage: Stage) -> Stage | None:
        """From a stage of all the nodes, return that of the present ones; None on a rank that has none."""
        gone = sorted({*stage.totals.gone, *self._placement.vacant.tolist()})
        totals = self.totals = self._roster.noted(replace(stage.totals, gone=gone))
        #: The iteration at which the next stage begins, if one does.
        self.end = self._roster.next_change(totals.iterations)
        self._present = np.setdiff1d(np.arange(self._placement.total), totals.absent)
        self._rows = np.flatnonzero(np.isin(self._placement.nodes, self._present))
        self._active = self._team.part(len(self._rows) > 0)
        if self._active is None:
            return None
        stage = replace(stage, totals=totals)
        return stage if not totals.absent else self._among(stage, self._active)

    def _among(self, stage: Stage, team: Team) -> Stage:
        options, present = stage.options, self._present
        speeds = parse_speeds(options.speeds)
        weights = options.weights
        if speeds and len(speeds) == self._placement.total:
            options = replace(options, speeds=np.array(speeds)[present].tolist())
        if isinstance(weights, WeightMatrix):
            options = replace(options, weights=weights.among(present))
        return replace(stage, placement=self._placement.among(team, present), options=options)

    def posed(self, stage: Stage) -> Stage:
        """Give a stage from `begin` the problem of its own nodes."""
        if stage.placement is self._placement:
            return stage
        return replace(stage, inputs=stage.inputs.among(stage.placement, self._rows))

    def among_present(self, update: Update, stage: Stage) -> Update:
        return update if stage.placement is self._placement else update.among(stage.placement, self._rows)

    def alongside(self) -> AbstractContextManager[None]:
        """Return a block that the active ranks work in, and at whose end the others join them."""
        return self._team.alongside(self._active)

    def end_stage(self) -> None:
        if self._active is not None and self._active is not self._team:
            self._active.disband()
        self._active = None

    def limits(self, whole: Limits) -> Limits:
        """Turn the limits of the whole run into those of the current stage."""
        now, last = self.totals.iterations, whole.max_iter
        if last is None and self._presence.churn:
            last = max(now, self._presence.last_planned) + DEFAULT_ITERATIONS
        continues = self.end is not None and (last is None or self.end < last)
        end = self.end if continues else last
        is_split = self.end is not None and len(self._roster.parts(self.totals)) > 1
        waits = now < self._presence.last_planned or is_split
        max_iter = None if end is None else max(0, end - now)
        return replace(
            whole, tol=whole.tol * (not waits), max_iter=max_iter, continues=continues, waits=waits
        )

    def shared(self, ending: Ending[T] | None, for_idle: Callable[[T], T]) -> Ending[T]:
        """Tell all ranks how the stage ended. `for_idle` converts its result for those without a node."""
        told = None
        edges = np.zeros((0, len(COLUMNS)), np.int64)
        if ending is not None:
            value = None if ending.value is None else for_idle(ending.value)
            # A rank that rejoins must see the same shared entries, or it would skip calls that others make.
            told = ending._replace(value=value, handover=ending.handover.of_nodes(NO_KEYS), edges=None)
            edges = ending.edges.listed(self._present) if ending.edges else edges
        everyone = self._team.allgather((told, edges))
        active = [own for own, _ in everyone if own is not None]
        arcs = [self._in_whole_graph(own.arcs) for own in active if own.arcs is not None]
        totals = replace(active[0].totals, edges=added_up([self.totals.edges, *(own for _, own in everyone)]))
        return (ending or active[0])._replace(totals=totals, arcs=np.hstack(arcs) if arcs else None)

    def _in_whole_graph(self, arcs: Array) -> Array:
        return np.asarray(self._present[np.array([arcs >> 32, arcs & 0xFFFFFFFF])])

    def following(self, ending: Ending[T], limits: Limits) -> Totals | None:
        """Return the totals that the next stage begins with, or None if the run is over."""
        if ending.status is Status.MAX_ITER and limits.continues:
            return ending.totals
        return self._roster.without_dropped(ending.totals, ending.arcs)

    def final(self, ending: Ending[T]) -> tuple[Ending[T], list[Hashable]]:
        """Return the ending of the whole run, and the labels of the nodes that are absent from it."""
        labels, totals = self._placement.whole.labels, ending.totals
        parts = self._roster.parts(totals)
        if len(parts) > 1 and self._team.leads:
            log.warning(
                "the nodes that are left fall into %d parts, which cannot agree: %s. The answer is that "
                "of the first part alone. Add edges that keep the graph connected",
                len(parts),
                "; ".join(names_of(labels[part]) for part in parts[:10]) + "; ..." * (len(parts) > 10),
            )
        status = Status.STALLED if len(parts) > 1 and ending.status not in CUT_SHORT else ending.status
        edges = listed_traffic(totals.edges, self._placement.nodes, labels)
        return ending._replace(status=status, edges=edges), labels[totals.absent].tolist()
