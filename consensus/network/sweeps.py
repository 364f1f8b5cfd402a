"""Messages of any length, up and down the shallowest spanning tree. Each level is one round."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import count

import numpy as np

from consensus.arrays import Array
from consensus.network.channel import Channel
from consensus.topology.graph import arc_keys
from consensus.topology.trees import TreePart

#: A message on its way: the node of the tree's edge that is further from the root, and the numbers.
Letter = tuple[int, Array]


class Sweeps:
    """Visits this process's nodes level by level.

    A node hears its children in the same order on any ranks.
    """

    def __init__(self, channel: Channel, tree: TreePart, rank: int) -> None:
        self._channel, self._rank, self.height = channel, rank, tree.height
        nodes = channel.graph.nodes
        self._nodes: list[int] = nodes.tolist()
        self._parent_ranks: list[int] = tree.parent_ranks.tolist()
        rows = np.searchsorted(nodes, tree.children[:, 0])
        #: For each node here, its children with their ranks and the edges that lead to them.
        self._children: list[list[tuple[int, int, int]]] = [[] for _ in self._nodes]
        down = self._edges(tree.children[:, 0], tree.children[:, 1])
        for row, (_, child, owner), edge in zip(rows.tolist(), tree.children.tolist(), down, strict=True):
            self._children[row].append((child, owner, edge))
        self._up_edges = self._edges(nodes, np.maximum(tree.parents, 0))
        self._levels = [np.flatnonzero(tree.depths == depth).tolist() for depth in range(tree.height + 1)]
        #: The root's row, on the process that owns it.
        self.root: int | None = self._levels[0][0] if self._levels[0] else None

    def _edges(self, tails: Array, heads: Array) -> list[int]:
        """Return the number of each edge here, or −1 for a bridge between two components of the graph."""
        known = dict(zip(arc_keys(*self._channel.graph.block.ends()).tolist(), count(), strict=False))
        return [known.get(key, -1) for key in arc_keys(tails, heads).tolist()]

    def up(self, visit: Callable[[int, list[Array]], Array], *, billed: bool = True) -> Array | None:
        """Call `visit` on each node with its children's messages, to get its own. Return the root's."""
        heard: dict[int, Array] = {}
        for depth in range(self.height, 0, -1):
            letters, edges = defaultdict(list), []
            for row in self._levels[depth]:
                message = visit(row, [heard.pop(child) for child, _, _ in self._children[row]])
                letters[self._parent_ranks[row]].append((self._nodes[row], message))
                edges.append((self._up_edges[row], message.nbytes))
            senders = {rank for row in self._levels[depth - 1] for _, rank, _ in self._children[row]}
            heard |= self._round(letters, senders, edges, billed)
        if self.root is None:
            return None
        return visit(self.root, [heard.pop(child) for child, _, _ in self._children[self.root]])

    def down(
        self, visit: Callable[[int, Array], Sequence[Array]], first: Array | None, *, billed: bool = True
    ) -> None:
        """Call `visit` on each node with its parent's message, to get one for each child.

        The root gets `first`.
        """
        letters_to_root = [] if self.root is None or first is None else [(self._nodes[self.root], first)]
        heard = dict(self._channel.pass_within(letters_to_root))
        for depth, rows in enumerate(self._levels):
            letters, edges = defaultdict(list), []
            for row in rows:
                for (child, rank, edge), message in zip(
                    self._children[row], visit(row, heard[self._nodes[row]]), strict=True
                ):
                    letters[rank].append((child, message))
                    edges.append((edge, message.nbytes))
            if depth < self.height:
                senders = {self._parent_ranks[row] for row in self._levels[depth + 1]}
                heard = self._round(letters, senders, edges, billed)

    def _round(
        self, letters: dict[int, list[Letter]], senders: set[int], edges: list[tuple[int, int]], billed: bool
    ) -> dict[int, Array]:
        own = self._channel.pass_within(letters.pop(self._rank, []))
        arrived = self._channel.carry_letters(
            letters, sorted(senders - {self._rank}), edges if billed else None
        )
        return dict([*own, *arrived])
