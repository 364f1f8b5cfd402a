"""Which rows of an array go to which rank: one row per node, or one per directed edge."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from consensus.arrays import Array
from consensus.topology.partition import Block


@dataclass(frozen=True, eq=False)
class Route:
    """What arrives from other ranks is placed after the process's own rows."""

    sends: dict[int, Array]  # rank -> the own rows that it needs
    receives: dict[int, slice]  # rank -> the rows that it fills
    rows: int  # own and arriving together


def node_route(block: Block) -> Route:
    return Route(block.sends, block.receives, len(block.nodes) + len(block.halo))


def edge_route(block: Block, tails: Array) -> tuple[Route, Array]:
    """Return the route of one row per directed edge, and for each edge the row that came the other way."""
    ends = np.r_[block.nodes, block.halo][block.columns], block.nodes[tails]
    outgoing, incoming = np.lexsort(ends), np.lexsort(ends[::-1])  # by (tail, head) and by (head, tail)
    reverse = np.empty(len(tails), dtype=np.intp)
    filled = len(tails)
    inside = block.columns < len(block.nodes)
    reverse[incoming[inside[incoming]]] = outgoing[inside[outgoing]]
    sends, receives = {}, {}
    for peer, columns in block.receives.items():
        across = (columns.start <= block.columns) & (block.columns < columns.stop)
        sends[peer] = outgoing[across[outgoing]]
        receives[peer] = slice(filled, filled + int(across.sum()))
        reverse[incoming[across[incoming]]] = np.arange(filled, receives[peer].stop)
        filled = receives[peer].stop
    return Route(sends, receives, filled), reverse
