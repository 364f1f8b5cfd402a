"""Hop counts and the diameter."""

from __future__ import annotations

import numpy as np

from consensus.arrays import Array, Sparse
from consensus.topology.graph import Graph

#: Edge visits that the exact diameter may cost; past them it is reported as a range.
DIAMETER_BUDGET = 3e8


def hops_from(adjacency: Sparse, source: int) -> Array:
    """Hops from `source` to every node; 0 for nodes that it cannot reach."""
    from scipy.sparse.csgraph import breadth_first_order

    parent = breadth_first_order(adjacency, source)[1]
    hops: Array = (parent >= 0).astype(np.int32)
    ancestor = np.where(parent >= 0, parent, source)
    while (ancestor != source).any():  # pointer doubling: depth in a logarithmic number of passes
        hops += hops[ancestor]
        ancestor = ancestor[ancestor]
    return hops


def far_hops(graph: Graph) -> Array:
    """Hops from a node on the graph's rim."""
    return hops_from(graph.adjacency, int(hops_from(graph.adjacency, int(graph.degrees.argmax())).argmax()))


def diameter_range(graph: Graph, searches: int | None = None) -> tuple[int, int]:
    """Bounds on a connected graph's diameter, equal unless the searches run out first.

    Each search bounds every node's eccentricity; it ends when no node can exceed the best seen.
    """
    if searches is None:
        searches = max(4, int(DIAMETER_BUDGET / (10 * graph.nodes + 2 * graph.edges)))
    least = np.zeros(graph.nodes, dtype=np.int32)
    most = np.full(graph.nodes, graph.nodes - 1, dtype=np.int32)
    source = int(graph.degrees.argmax())
    for search in range(searches):
        hops = hops_from(graph.adjacency, source)
        least = np.maximum(least, np.maximum(hops, hops.max() - hops))
        most = np.minimum(most, hops + hops.max())
        if least.max() == most.max():
            break
        central = np.where(least < most, least, graph.nodes).argmin()
        source = int(central if search % 2 else most.argmax())
    return int(least.max()), int(most.max())
