"""What each directed edge carried."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from operator import add
from typing import Any, NamedTuple

import numpy as np

from consensus.arrays import Array
from consensus.mpi.merging import each
from consensus.mpi.team import Team
from consensus.network.base import Network
from consensus.network.ledger import Communication, Traffic
from consensus.network.tally import BYTES, LOST, MESSAGES
from consensus.topology.graph import arc_keys
from consensus.topology.partition import Block

COLUMNS = ("sender", "receiver", "messages", "bytes", "lost", "overall_messages", "overall_bytes")


@dataclass(frozen=True, eq=False)
class EdgeTraffic:
    """Arrays with an entry for each directed edge out of this process's nodes: `sender` and `receiver`;
    `overall_messages` and `overall_bytes`; and `messages`, `bytes` and `lost`, which leave out the
    reductions. The busiest node is that of the whole graph, by its overall bytes.
    """

    busiest_node: Hashable
    busiest_bytes: int
    _block: Block = field(repr=False)
    #: Of the block's nodes, then its halo.
    _labels: Array = field(repr=False)
    #: (edges, kinds)
    _counts: Array = field(repr=False)
    #: How often each edge is in the reductions' tree, and the messages and bytes that each use brought.
    #: Where the tree has changed, two columns hold the edge's own messages and bytes.
    _tree: Array = field(repr=False)
    _reduced: tuple[int, int] = field(repr=False)

    @property
    def sender(self) -> Array:
        return np.repeat(self._labels[: len(self._block.nodes)], np.diff(self._block.starts))

    @property
    def receiver(self) -> Array:
        return np.asarray(self._labels[self._block.columns])

    @property
    def messages(self) -> Array:
        return self._counts[:, MESSAGES]

    @property
    def bytes(self) -> Array:
        return self._counts[:, BYTES]

    @property
    def lost(self) -> Array:
        return self._counts[:, LOST]

    @property
    def overall_messages(self) -> Array:
        return np.asarray(self.messages + self._tree[:, 0] * np.int64(self._reduced[0]))

    @property
    def overall_bytes(self) -> Array:
        return np.asarray(self.bytes + self._tree[:, -1] * np.int64(self._reduced[1]))

    def rows(self, columns: Sequence[str] = COLUMNS[:5]) -> list[tuple[Any, ...]]:
        return list(zip(*(getattr(self, name).tolist() for name in columns), strict=True))

    def listed(self, positions: Array) -> Array:
        """Return `COLUMNS` as a table, with the nodes by their `positions`."""
        ends = (positions[own] for own in self._block.ends())
        return np.column_stack([*ends, *(getattr(self, name) for name in COLUMNS[2:])]).astype(np.int64)


class RankTraffic(NamedTuple):
    """What one rank has really sent to others, and where its time went."""

    messages: int = 0
    bytes: int = 0
    waiting: float = 0.0
    computing: float = 0.0
    steps: int = 0

    def plus(self, other: RankTraffic) -> RankTraffic:
        return RankTraffic(*map(add, self, other))


def job_traffic(team: Team, own: RankTraffic) -> Traffic:
    """Return the traffic of all ranks together."""
    sums = own.messages, own.bytes, own.waiting, own.computing
    extremes = own.waiting, own.computing, own.steps, -own.steps
    combine = partial(each, (add,) * len(sums) + (max,) * len(extremes))
    messages, sent, waits, computes, wait, compute, most, least = team.merge((*sums, *extremes), combine)
    steps = (most,) * team.size if most == -least else tuple(team.allgather(own.steps))
    return Traffic(team.size, messages, sent, wait, waits / team.size, compute, computes / team.size, steps)


def added_up(lists: Sequence[Any]) -> list[list[int]]:
    """Return one row for each edge that any of the lists has."""
    rows = np.concatenate([np.array(own, np.int64).reshape(-1, len(COLUMNS)) for own in lists])
    _, firsts, places = np.unique(arc_keys(rows[:, 0], rows[:, 1]), return_index=True, return_inverse=True)
    totals = np.zeros((len(firsts), len(COLUMNS)), np.int64)
    np.add.at(totals, places, rows)
    totals[:, :2] = rows[firsts, :2]
    return list(totals.tolist())


def listed_traffic(listed: list[list[int]], nodes: Array, labels: Array) -> EdgeTraffic:
    """Return the traffic of the edges out of `nodes`, from what `added_up` gave."""
    rows = np.array(listed, np.int64).reshape(-1, len(COLUMNS))
    by_node = np.bincount(rows[:, 0], rows[:, -1], len(labels))
    own = rows[np.isin(rows[:, 0], nodes)]
    starts = np.r_[np.searchsorted(own[:, 0], nodes), len(own)]
    columns = len(nodes) + np.arange(len(own))
    block = Block(nodes, own[:, 1], starts, columns, np.ones(len(own)), {}, {})
    busiest = by_node.argmax()
    counts = own[:, 2:5], own[:, 5:] - own[:, 2:4], (1, 1)
    return EdgeTraffic(
        labels[[busiest]].tolist()[0], int(by_node[busiest]), block, labels[np.r_[nodes, own[:, 1]]], *counts
    )


def edge_traffic(team: Team, network: Network, sent: Communication, uneven: Array | None) -> EdgeTraffic:
    """Return the edges' traffic. What the tally leaves of the totals, all edges carried alike."""
    graph = network.graph
    own = np.zeros((1, 3), np.int64) if uneven is None else uneven[:, :3]
    alike = np.array([sent.total_messages, sent.total_bytes, 0]) - team.sum(own.sum(axis=0)) * [1, 1, 0]
    counts = np.broadcast_to(own + alike // max(1, 2 * graph.facts.edges), (len(graph.tree), 3))
    links = max(1, 2 * (graph.facts.nodes - 1))
    reduced = sent.reduction_messages // links, sent.reduction_bytes // links
    edges = EdgeTraffic(None, 0, graph.block, graph.labels, counts, graph.tree[:, None], reduced)
    by_node = np.bincount(graph.tails, edges.overall_bytes, graph.rows)
    row = int(by_node.argmax())
    busiest = int(by_node[row]), -int(graph.nodes[row]), graph.labels[[row]].tolist()[0]
    most, _, label = team.merge(busiest, max)
    return replace(edges, busiest_node=label, busiest_bytes=most)


def gathered(team: Team, edges: EdgeTraffic) -> list[tuple[Any, ...]]:
    """Return the rows of all processes with all `COLUMNS`: on the leader, or on all if it may yet die."""
    collect = team.allgather if team.survives else team.gather
    return [row for rows in collect(edges.rows(COLUMNS)) for row in rows]
