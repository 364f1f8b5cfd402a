"""Where a process's variables stand in the whole answer of a coupled problem."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from consensus.arrays import Array
from consensus.couplings.base import Coupling, Reading
from consensus.couplings.ties import ranks_within
from consensus.driver.setup.placement import Placement
from consensus.network.graph import GraphFacts, LocalGraph
from consensus.topology.partition import blocks, nodes_by_rank


@dataclass(frozen=True)
class Places:
    """The first three fields have an entry for each of the nodes' own variables here."""

    index: Array
    #: How many nodes hold a variable, and its name if it has one.
    holders: Array
    names: list[Hashable] | None
    #: The length of the whole x, and the names of all its entries, if it is put together.
    size: int
    variables: list[Hashable] | None

    def share_of(self, x: Array) -> Array:
        """Return this process's summand of the whole x."""
        return np.bincount(self.index, x[: len(self.index)] / self.holders, self.size)


def places_of(
    placement: Placement, readings: Sequence[Reading], dims: Array, variables: list[Hashable] | None
) -> Places:
    """Find the places. If the leader gives all the `variables`, every rank gets them."""
    team = placement.team
    told = next((reading for reading in readings if reading.places is not None), None)
    index = _in_node_order(placement, dims) if told is None or told.places is None else told.places
    size = team.merge(int(index.max(initial=-1)) + 1, max)
    holders = np.ones(len(index)) if told is None or told.holders is None else told.holders
    whole = None if variables is None else team.from_leader(lambda: variables)
    return Places(index, holders, told.names if told else None, size, whole)


def _in_node_order(placement: Placement, dims: Array) -> Array:
    everyone = placement.team.gather(dims)

    def starts() -> list[Array]:
        nodes = nodes_by_rank(placement.owners)
        every = np.zeros(placement.total, int)
        every[np.concatenate(nodes)] = np.concatenate(everyone)
        firsts = every.cumsum() - every
        return [firsts[own] for own in nodes]

    rows = np.repeat(np.arange(len(dims)), dims)
    return np.asarray(placement.team.deal(starts)[rows] + ranks_within(rows))


def plans_by_rank(
    placement: Placement, couplings: Sequence[Coupling]
) -> list[tuple[LocalGraph, tuple[Any, ...]]]:
    """Return each rank's part of the graph and its plan for each coupling. The leader alone can."""
    whole = placement.whole
    facts = GraphFacts(whole.nodes, whole.edges, 0, 0, 0, 0, 0, "", "unit")
    own = blocks(whole, placement.owners)
    graphs = [LocalGraph(block, facts, whole.labels[np.r_[block.nodes, block.halo]]) for block in own]
    plans = zip(*(coupling.plan(whole, own) for coupling in couplings), strict=True)
    return list(zip(graphs, plans, strict=True))
