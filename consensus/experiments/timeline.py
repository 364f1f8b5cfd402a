"""When each node would finish each step. A node goes on as soon as the messages sent to it are in."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from consensus.arrays import Array
from consensus.network.graph import ReductionPrice
from consensus.network.recording import Note
from consensus.topology.speeds import Speeds
from consensus.topology.trees import Tree


class Timeline:
    """A link carries one message at a time, and a node's uplink carries all of that node's."""

    def __init__(self, speeds: Speeds, tree: Tree, price: ReductionPrice) -> None:
        self._speeds, self._tails, self._heads = speeds, speeds.graph.tails, speeds.graph.adjacency.indices
        #: When each node has all that it waits for; and when each link and each uplink is free again.
        self.ready = np.zeros(speeds.graph.nodes)
        self._link_free, self._uplink_free = np.zeros(len(self._tails)), np.zeros(len(self.ready))
        #: The seconds that the messages of each entry have spent on their way.
        self.busy = np.zeros(len(self._tails))
        self._hops = list(self._hops_of(tree))
        #: A hop of a reduction may have to wait for its edge, or be sent again.
        self._tries = price.rounds / max(1, tree.hops)

    def _hops_of(self, tree: Tree) -> Iterator[Array]:
        """The entries of each level: up the tree, and then down."""
        for branches, order in ((tree.up, -1), (tree.down, 1)):
            for children in branches.levels()[::order]:
                entries = self._speeds.entries(*(branches.parents[children], children)[::order])
                yield entries[entries >= 0]  # no link joins the parts of a graph

    def send(self, entries: Array | slice, sizes: Array | float, tries: float = 1.0) -> None:
        speeds, tails = self._speeds, self._tails[entries]
        sizes, start = np.broadcast_to(sizes, tails.shape), self.ready[tails]
        load = np.bincount(tails, tries * sizes, len(self.ready)) / speeds.uplink
        self._uplink_free = np.maximum(self._uplink_free, self.ready * (load > 0)) + load
        left = np.maximum(self._link_free[entries], start) + tries * sizes / speeds.bandwidth[entries]
        self._link_free[entries] = left
        arrivals = np.maximum(left, self._uplink_free[tails]) + tries * speeds.latency[entries]
        self.busy[entries] += arrivals - start
        np.maximum.at(self.ready, self._heads[entries], arrivals)

    def replay(self, notes: Sequence[Note], setup: int) -> Array:
        """The seconds after set-up, which is the first `setup` notes, and after each iteration."""
        seconds, begins = [], True
        for number, note in enumerate(notes):
            if number == setup:
                seconds.append(self.ready.max())
            if begins and number >= setup:
                self.ready += self._speeds.compute
                begins = False
            if note.kind == "iteration":
                seconds.append(self.ready.max())
                begins = True
            elif note.kind == "reduction":
                for entries in self._hops:
                    self.send(entries, note.sizes, self._tries)
            else:
                sent = slice(None) if note.sent is True else np.flatnonzero(note.sent)
                self.send(sent, note.sizes if isinstance(note.sizes, int) else note.sizes[sent])
        return np.array(seconds or [self.ready.max()])
