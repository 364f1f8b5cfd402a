"""The shallowest spanning tree, up and down which a global reduction would travel."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from consensus.arrays import Array, Sparse
from consensus.topology.distances import hops_from
from consensus.topology.graph import Graph
from consensus.topology.partition import Block, nodes_by_rank

#: Edge visits that the search for the centre may cost. Past them, the best root so far stands.
VISITS = 3e7


class Branches(NamedTuple):
    """For each node: the next one towards the root, and the hops to the root."""

    parents: Array
    depths: Array

    def levels(self) -> list[Array]:
        """The nodes at each depth below the root."""
        order = np.argsort(self.depths, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.depths))[:-1])[1:]


class TreePart(NamedTuple):
    """What one process knows of the rooted tree. Nodes go by their position in the graph."""

    height: int
    #: For each node here: its depth, its parent, and that parent's rank. The root's parent is negative.
    depths: Array
    parents: Array
    parent_ranks: Array
    #: Rows of a node here, one of its children, and that child's rank; by child.
    children: Array


class Tree(NamedTuple):
    """Sums go `up` to the root, and the result comes `down`. On one-way edges these are two trees."""

    up: Branches
    down: Branches

    @property
    def hops(self) -> int:
        return int(self.up.depths.max() + self.down.depths.max())

    def parts(self, owners: Array) -> Iterator[TreePart]:
        """Yield each rank's part of the way up."""
        parents, depths = self.up
        below = np.flatnonzero(parents >= 0)
        below = below[np.argsort(owners[parents[below]], kind="stable")]
        by_rank = np.split(
            below, np.cumsum(np.bincount(owners[parents[below]], minlength=owners.max() + 1))[:-1]
        )
        for nodes, children in zip(nodes_by_rank(owners), by_rank, strict=True):
            listed = np.column_stack([parents[children], children, owners[children]])
            yield TreePart(
                int(depths.max()),
                depths[nodes],
                parents[nodes],
                owners[np.maximum(parents[nodes], 0)],
                listed,
            )

    def uses(self, block: Block) -> Array:
        """The messages that a reduction sends along each edge out of the block's nodes."""
        tails, heads = block.ends()
        return np.asarray(
            (self.up.parents[tails] == heads).astype(np.int8) + (self.down.parents[heads] == tails)
        )


def shallowest(graph: Graph) -> Tree:
    """Each search from a node bounds every other's depth from below, and the least bound is tried next."""
    forward = graph.directed()
    backward = forward if graph.arcs is None else forward.T.tocsr()
    least, root = np.zeros((2, graph.nodes), np.int32), int(graph.degrees.argmax())
    best = 2 * graph.nodes, root
    for search in range(max(5, int(VISITS / (10 * graph.nodes + 2 * graph.edges + 10_000)))):
        away = hops_from(forward, root)
        towards = away if backward is forward else hops_from(backward, root)
        best = min(best, (int(away.max() + towards.max()), root))
        np.maximum(least[0], np.maximum(towards, away.max() - away), out=least[0])
        np.maximum(least[1], np.maximum(away, towards.max() - towards), out=least[1])
        bounds = least.sum(axis=0)
        if bounds.min() >= best[0]:
            break
        root = int(away.argmax() if search % 2 == 0 and search < 4 else bounds.argmin())  # the rim tells most
    down = _branches(forward, best[1])
    return Tree(down if backward is forward else _branches(backward, best[1]), down)


def _branches(adjacency: Sparse, root: int) -> Branches:
    from scipy.sparse.csgraph import breadth_first_order

    return Branches(breadth_first_order(adjacency, root)[1], hops_from(adjacency, root))
