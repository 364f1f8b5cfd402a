"""Who takes part in a stage. Every rank works that out alike, from the whole graph."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from consensus.arrays import Array
from consensus.driver.options import Options
from consensus.driver.setup.placement import Placement
from consensus.driver.totals import Totals
from consensus.errors import InputError, log
from consensus.network.conditions.presence import Presence
from consensus.topology.graph import arc_keys

#: A message lists this many nodes of a group.
NAMED = 12
#: Planning draws this many absences at most, in about a tenth of a second, where a spell costs as much as
#: the second number of nodes. If none of them changes anything, the stage ends there all the same.
LOOK_AHEAD, LEAST_NODES = 2_000_000, 1000


def names_of(labels: Array) -> str:
    more = f" and {len(labels) - NAMED:,} more" * (len(labels) > NAMED)
    return f"node{'s' * (len(labels) > 1)} {', '.join(map(str, labels[:NAMED].tolist()))}{more}"


class Roster:
    """Who is present.

    Where the nodes that are left fall into parts, the largest part goes on and the others wait.
    """

    def __init__(self, placement: Placement, options: Options, presence: Presence) -> None:
        self._team = placement.team
        self._presence = presence
        self._seed = int(options.seed)
        self._graph = self._team.from_leader(lambda: placement.graph_in_use(options))
        self._components = self._graph.components()
        with self._team.agreed():
            self._positions = presence.positions(self._graph.labels)
            for change in presence.changes:
                if self._away(change.at).all():
                    raise InputError(f"the faults leave no node at round {change.at}: let one stay")
            if self._away(0).all():
                raise InputError("the faults leave no node at the start: let one be there")

    def _away(self, iteration: int) -> Array:
        return self._presence.absent(iteration, self._positions, self._graph.nodes, self._seed)

    def next_change(self, now: int) -> int | None:
        """Return the end of the stage that begins now, or None if the nodes never change again."""
        away = self._away(now)
        then = self._presence.next_change(now)
        for _ in range(max(1, LOOK_AHEAD // max(LEAST_NODES, self._graph.nodes))):
            if then is None or then == self._presence.last_planned or (self._away(then) != away).any():
                break
            then = self._presence.next_change(then)
        return then

    def _pieces(self, totals: Totals, iteration: int) -> list[Array]:
        """Return the connected groups of the nodes that have not left, from the largest down."""
        there = np.setdiff1d(np.flatnonzero(~self._away(iteration)), totals.gone)
        if not len(there):
            raise self._team.shared(InputError("the faults and the dead ranks leave no node: let more stay"))
        graph = self._graph if totals.arcs is None else self._graph.with_arcs(np.array(totals.arcs, np.int64))
        pieces = graph.among(there).components()
        found = np.split(there[np.argsort(pieces, kind="stable")], np.cumsum(np.bincount(pieces))[:-1])
        return sorted(found, key=lambda piece: (-len(piece), piece[0]))

    def _split(self, totals: Totals, iteration: int) -> tuple[Array, list[Array]]:
        """Return the nodes that go on, and the parts that are cut off.

        A coupled graph may have had parts before.
        """
        pieces = self._pieces(totals, iteration)
        largest = set(
            np.unique(self._components[[piece[0] for piece in pieces]], return_index=True)[1].tolist()
        )
        going = np.sort(np.concatenate([pieces[number] for number in largest]))
        return going, [piece for number, piece in enumerate(pieces) if number not in largest]

    def parts(self, totals: Totals) -> list[Array]:
        """Return the connected groups of the stage that `noted` has begun, the one that goes on first."""
        going, cut_off = self._split(totals, totals.began)
        return [going, *cut_off]

    def noted(self, totals: Totals) -> Totals:
        """Add the nodes that miss the next stage, and an event if those are not the same as before."""
        absent = np.setdiff1d(np.arange(self._graph.nodes), self._split(totals, totals.iterations)[0])
        changes = {"left": np.setdiff1d(absent, totals.absent), "joined": np.setdiff1d(totals.absent, absent)}
        words = [
            f"{names_of(self._graph.labels[own.astype(int)])} {verb}"
            for verb, own in changes.items()
            if len(own)
        ]
        totals = totals.with_event("; ".join(words)) if words and totals.iterations else totals
        return replace(totals, absent=absent.tolist(), began=totals.iterations)

    def without_dropped(self, totals: Totals, arcs: Array | None) -> Totals | None:
        """Drop the nodes that are cut off with only these `arcs` in use. Return None if there are none."""
        if arcs is None:
            return None
        after = replace(totals, arcs=arc_keys(*arcs).tolist())
        going, cut_off = self._split(after, totals.began)
        if len(going) == self._graph.nodes - len(totals.absent):
            return None
        alone = [int(part[0]) for part in cut_off if len(part) == 1 and part[0] not in totals.absent]
        if alone and self._team.leads:
            log.warning(
                "the schedule has dropped %s, so the others go on alone", names_of(self._graph.labels[alone])
            )
        return replace(after, gone=sorted({*totals.gone, *alone}))
