"""What each directed edge carried."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from consensus.arrays import Array
from consensus.mpi.team import Team
from consensus.network.base import Network
from consensus.network.tally import BYTES, LOST, MESSAGES
from consensus.topology.partition import Block

COLUMNS = ("sender", "receiver", "messages", "bytes", "lost")


@dataclass(frozen=True, eq=False)
class EdgeTraffic:
    """Arrays with an entry for each directed edge out of this process's nodes, set-up included:
    `sender`, `receiver`, `messages`, `bytes` and `lost`. The busiest node is that of the whole graph.
    """

    busiest_node: Hashable
    busiest_bytes: int
    _block: Block = field(repr=False)
    #: Of the block's nodes, then its halo.
    _labels: Array = field(repr=False)
    #: (edges, kinds)
    _counts: Array = field(repr=False)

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

    def rows(self) -> list[tuple[Hashable, Hashable, int, int, int]]:
        return list(zip(*(getattr(self, name).tolist() for name in COLUMNS), strict=True))


def edge_traffic(team: Team, network: Network, messages: int, sent: int, uneven: Array | None) -> EdgeTraffic:
    """From the totals, and a tally's counts. Whatever those leave, all edges carried alike."""
    block, own = network.graph.block, np.zeros((1, 3), np.int64) if uneven is None else uneven[:, :3]
    alike = np.array([messages, sent, 0]) - sum(team.allgather(own.sum(axis=0))) * [1, 1, 0]
    counts = np.broadcast_to(own + alike // max(1, 2 * network.facts.edges), (len(block.columns), 3))
    by_node = np.add.reduceat(counts[:, BYTES], block.starts[:-1]) if len(counts) else np.zeros(1, int)
    row, labels = int(by_node.argmax()), network.graph.labels
    most, _, label = max(team.allgather((int(by_node[row]), -block.nodes[row], labels[[row]].tolist()[0])))
    return EdgeTraffic(label, most, block, labels, counts)


def gathered(team: Team, edges: EdgeTraffic) -> list[tuple[Hashable, Hashable, int, int, int]]:
    """The rows of all processes, on the leader."""
    return [row for rows in team.gather(edges.rows()) for row in rows]
