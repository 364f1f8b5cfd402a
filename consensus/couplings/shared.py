"""Variables with names. Those of one name agree."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from consensus.arrays import Array, Sparse
from consensus.couplings.base import Coupling, Reading, Site, by_label, has_length, of_node, require_for_nodes
from consensus.couplings.ties import AGREE, Ties, ranks_within
from consensus.errors import InputError
from consensus.network.graph import LocalGraph
from consensus.topology.graph import Edges, Graph, arc_keys
from consensus.topology.partition import Block

#: Without a graph, up to this many holders of a name are all neighbours. More form a tree, in which a
#: node has this many children, so that a scenario problem has about as many edges as nodes.
MOST_JOINED_HOLDERS = 16


class _Plan(NamedTuple):
    #: All the names, on the leader alone.
    variables: list[Hashable]
    #: The number of names of each node here; those names by their numbers and as given; and their holders.
    dims: Array
    names: Array
    given: list[Hashable]
    holders: Array
    #: The row and the name of each variable that a node only relays.
    relayed: Array
    #: A row for each edge out of these nodes, with the names that cross it.
    crossing: Sparse


class Shared(Coupling):
    """`names[node]` names each coordinate of that node. Coordinates of one name agree.

    `names` is a mapping, a sequence in node order, or a callable. With `graph=None`, the graph joins the
    nodes that share a name. On a graph of your own, a name is relayed between holders that are not adjacent.
    The result's `x` has one value for each name in `result.variables`.

    >>> names = consensus.couplings.Shared([["a", "b"], ["b", "c"]])
    >>> result = consensus.solve(None, [SquaredL2(1, [1, 2]), SquaredL2(1, [4, 5])], coupling=names)
    >>> result.variables, result.x.round(6)
    (['a', 'b', 'c'], array([1., 3., 5.]))
    """

    def __init__(self, names: Any) -> None:
        self.names = names

    def among(self, positions: Mapping[Hashable, int]) -> Shared:
        return Shared(by_label(self.names, positions))

    def _numbered(self, labels: list[Hashable]) -> tuple[list[Hashable], Array, Array]:
        """The names as first seen; each node's count of them; and all nodes' names by their numbers."""
        numbers: dict[Hashable, int] = {}
        dims, flat = [], []
        for position, label in enumerate(labels):
            given = of_node(self.names, position, label, "Shared's names")
            try:
                own = (
                    [] if given is None else given.tolist() if isinstance(given, np.ndarray) else list(given)
                )
                if isinstance(given, str | set | frozenset):
                    raise TypeError
                flat += [numbers.setdefault(name, len(numbers)) for name in own]
            except TypeError:
                raise InputError(
                    f"the names of node {label!r} must be a list with one for each coordinate, "
                    f"not {given!r:.40}"
                ) from None
            if len(set(own)) < len(own):
                twice = next(name for name in own if own.count(name) > 1)
                raise InputError(f"node {label!r} has the name {twice!r} twice: give each coordinate its own")
            dims.append(len(own))
        return list(numbers), np.array(dims, int), np.array(flat, int)

    def graph(self, functions: Any, *, sparsely: bool = True) -> Graph:
        """Return the graph that joins the nodes that share a name; if `sparsely`, not all pairs of many."""
        from scipy import sparse

        listed = next((own for own in (self.names, functions) if not callable(own) and has_length(own)), None)
        if listed is None:
            raise InputError(
                "without a graph, the names or the functions must list the nodes: "
                "give a mapping or a sequence"
            )
        labels = Edges.between(listed if isinstance(listed, Mapping) else range(len(listed)), []).labels
        variables, dims, names = self._numbered(labels.tolist())
        holds = _holders(dims, names, len(variables))
        is_common = np.bincount(names, minlength=len(variables)) > MOST_JOINED_HOLDERS
        rare = holds[:, np.flatnonzero(~is_common & sparsely | (not sparsely))]
        joined = rare @ rare.T
        by_name = holds.tocsc()
        for name in np.flatnonzero(is_common & sparsely):
            joined = joined + _sparse_links(
                by_name.indices[by_name.indptr[name] : by_name.indptr[name + 1]], len(labels)
            )
        pairs = sparse.triu(joined, 1).tocoo()
        return Graph.from_edges(Edges(labels, pairs.row, pairs.col), "Shared's names")

    def plan(self, graph: Graph, blocks: list[Block]) -> list[Any]:
        require_for_nodes(self.names, graph, "Shared's names")
        variables, dims, names = self._numbered(graph.labels.tolist())
        holds = _holders(dims, names, len(variables))
        relays = _relays(graph, holds, variables)
        carries = holds + relays
        holders = np.bincount(names, minlength=len(variables))
        starts = dims.cumsum() - dims
        plans: list[_Plan] = []
        for block in blocks:
            tails, heads = block.ends()
            crossing = carries[tails].multiply(carries[heads]).tocsr().sorted_indices()
            relayed = np.column_stack(relays[block.nodes].sorted_indices().nonzero())
            counts = dims[block.nodes]
            own = names[np.repeat(starts[block.nodes], counts) + ranks_within(np.repeat(block.nodes, counts))]
            given = [variables[number] for number in own.tolist()]
            plans.append(
                _Plan([] if plans else variables, counts, own, given, holders[own], relayed, crossing)
            )
        return plans

    def misfit(self, site: Site, plan: _Plan) -> str | None:
        graph, starts = site.graph, [0, *plan.dims.cumsum().tolist()]
        for row, (position, label) in enumerate(
            zip(graph.nodes.tolist(), graph.labels.tolist(), strict=False)
        ):
            names = of_node(self.names, position, label, "Shared's names")
            if list(() if names is None else names) != plan.given[starts[row] : starts[row + 1]]:
                return f"node {label!r} has other names in Shared"
        return None

    def read(self, graph: LocalGraph, plan: _Plan) -> Reading:
        def ties(site: Site, first_extra: int) -> Ties:
            own = np.repeat(np.arange(graph.rows), plan.dims)
            keys = np.r_[arc_keys(own, plan.names), arc_keys(*plan.relayed.T)]
            places, order = (
                np.r_[np.arange(len(own)), first_extra + np.arange(len(plan.relayed))],
                np.argsort(keys),
            )
            widths, names = np.diff(plan.crossing.indptr), plan.crossing.indices
            picked = places[
                order[np.searchsorted(keys[order], arc_keys(np.repeat(graph.tails, widths), names))]
            ]
            return Ties.direct(
                site.picking(picked),
                AGREE,
                widths,
                np.arange(len(widths)),
                graph.tails,
                graph.sides,
                names.astype(int),
            )

        dims = [(row, dim, "its names") for row, dim in enumerate(plan.dims.tolist())]
        return Reading(dims, ties, plan.relayed[:, 0], plan.names, plan.holders, plan.given)


def _holders(dims: Array, names: Array, count: int) -> Sparse:
    from scipy import sparse

    return sparse.csr_array(
        (np.ones(len(names)), (np.repeat(np.arange(len(dims)), dims), names)), shape=(len(dims), count)
    )


def _sparse_links(holders: Array, nodes: int) -> Sparse:
    """Join the holders as a shallow tree."""
    from scipy import sparse

    holders = np.sort(holders)
    parents = holders[np.arange(len(holders) - 1) // MOST_JOINED_HOLDERS]
    return sparse.csr_array((np.ones(len(parents)), (parents, holders[1:])), shape=(nodes, nodes))


def _relays(graph: Graph, holds: Sparse, variables: list[Hashable]) -> Sparse:
    """The nodes on shortest paths that join each name's holders, where those are not joined already."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components, dijkstra

    (tails, heads, _), held = graph.pairs(), np.sort(arc_keys(*holds.nonzero()[::-1]))
    edges, names = holds[tails].multiply(holds[heads]).nonzero()
    ends = [np.searchsorted(held, arc_keys(names, end[edges])) for end in (tails, heads)]
    pieces = connected_components(
        sparse.coo_array((np.ones(len(names)), ends), shape=(len(held),) * 2), False
    )[1]
    firsts = np.unique(pieces, return_index=True)[1]
    found = [np.zeros((2, 0), int)]
    for name in np.flatnonzero(np.bincount(held[firsts] >> 32) > 1).tolist():
        own = slice(*np.searchsorted(held, [name << 32, name + 1 << 32]))
        holders, piece = held[own] & 0xFFFFFFFF, pieces[own]
        reached = set(holders[piece == piece[0]].tolist())
        while len(left := [i for i, node in enumerate(holders.tolist()) if node not in reached]):
            hops, before, _ = dijkstra(
                graph.adjacency,
                indices=sorted(reached),
                unweighted=True,
                min_only=True,
                return_predecessors=True,
            )
            nearest = left[int(hops[holders[left]].argmin())]
            if hops[node := int(holders[nearest])] == np.inf:
                raise InputError(
                    f"nodes {graph.labels[holders[0]]} and {graph.labels[node]} share the name "
                    f"{variables[name]!r}, but no path joins them: add edges, or pass graph=None"
                )
            while node not in reached:
                reached.add(node)
                node = int(before[node])
            reached |= set(holders[piece == piece[nearest]].tolist())
        relays = sorted(reached - set(holders.tolist()))
        found.append(np.array([relays, [name] * len(relays)], int))
    places = np.hstack(found)
    return sparse.csr_array((np.ones(places.shape[1]), tuple(places)), shape=holds.shape)
