"""How fast each link and each node of a network is, and so each edge of a graph that is laid over it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from consensus.arrays import Array
from consensus.errors import InputError
from consensus.topology.graph import Graph, arc_keys

#: Seconds that a route pays for each link beside its latency, so that links of no latency stay links.
HOP = 1e-12


@dataclass(frozen=True, eq=False)
class Speeds:
    graph: Graph
    #: For each stored entry of the graph: seconds, and bytes a second.
    latency: Array
    bandwidth: Array
    #: For each node: the bytes a second that its edges share, and its seconds an iteration or NaN.
    uplink: Array
    compute: Array

    def delays(self, sizes: Array | float) -> Array:
        """Of a message on each entry, when all nodes send at once."""
        tails, sent = self.graph.tails, np.broadcast_to(sizes, self.latency.shape)
        shared = np.bincount(tails, sent, self.graph.nodes) / self.uplink
        return np.asarray(self.latency + np.maximum(sent / self.bandwidth, shared[tails]))

    def entries(self, tails: Array, heads: Array) -> Array:
        """Where these edges are stored; −1 for those that the graph lacks."""
        keys, wanted = self.graph.keys, arc_keys(tails, heads)
        order = np.argsort(keys)
        places = np.r_[order, -1][np.searchsorted(keys[order], wanted)]
        return np.where(np.r_[keys, -1][places] == wanted, places, -1)

    def routes(self, tails: Array, heads: Array) -> Iterator[tuple[Array, Array]]:
        """Hop by hop: the numbers of the pairs whose route goes on, and the entries that they cross.

        Neighbours use their link. Other pairs take the path of least latency.
        """
        from scipy.sparse.csgraph import dijkstra

        direct = self.entries(tails, heads)
        yield np.flatnonzero(direct >= 0), direct[direct >= 0]
        pairs = np.flatnonzero(direct < 0)
        sources, rows = np.unique(tails[pairs], return_inverse=True)
        lengths = self.graph.reweighted(self.latency + HOP).adjacency
        before, at = dijkstra(lengths, indices=sources, return_predecessors=True)[1], heads[pairs]
        while len(pairs):
            if ((previous := before[rows, at]) < 0).any():
                lost = self.graph.labels[[tails[pairs[previous.argmin()]], at[previous.argmin()]]]
                raise InputError(f"no path of links joins nodes {lost[0]} and {lost[1]}: add links")
            yield pairs, self.entries(previous, at)
            goes_on = previous != tails[pairs]
            pairs, rows, at = pairs[goes_on], rows[goes_on], previous[goes_on]

    def on(self, graph: Graph, sites: Array) -> Speeds:
        """Of a graph whose nodes stand at these `sites`. The edges that cross a link share it equally."""
        hops = list(self.routes(sites[graph.tails], sites[graph.adjacency.indices]))
        pairs, crossed = (np.concatenate(column) for column in zip(*hops, strict=True))
        loads = np.maximum(np.bincount(crossed, graph.forward[pairs], len(self.latency)), 1)
        bandwidth = np.full(graph.adjacency.nnz, np.inf)
        np.minimum.at(bandwidth, pairs, (self.bandwidth / loads)[crossed])
        latency = np.bincount(pairs, self.latency[crossed], len(bandwidth)).astype(float)
        return Speeds(graph, latency, bandwidth, self.uplink[sites], self.compute[sites])

    def sites_of(self, labels: Array) -> Array:
        """By label; or, for nodes that are only numbered, in order."""
        places = {str(label): site for site, label in enumerate(self.graph.labels.tolist())}
        found = [places.get(str(label), -1) for label in labels.tolist()]
        if -1 not in found:
            return np.array(found)
        if labels.tolist() == list(range(self.graph.nodes)):
            return np.arange(self.graph.nodes)
        raise InputError(
            f"node {labels[found.index(-1)]} of the graph is no node of the links' network, which has "
            f"{self.graph.nodes}: use its labels, or number that many nodes from 0"
        )

    def with_compute(self, seconds: float) -> Speeds:
        """For the nodes that state none."""
        return replace(self, compute=np.where(np.isnan(self.compute), seconds, self.compute))

    def to_networkx(self) -> Any:
        """An edge that is slower one way gets the figures of that way."""
        shape, labels, graph = self.graph.to_networkx(), self.graph.labels.tolist(), self.graph
        back = self.entries(graph.adjacency.indices, graph.tails) if graph.arcs is None else slice(None)
        figures = (
            np.maximum(self.latency, self.latency[back]),
            np.minimum(self.bandwidth, self.bandwidth[back]),
        )
        columns = (own[graph.forward].tolist() for own in (graph.tails, graph.adjacency.indices, *figures))
        for tail, head, latency, bandwidth in zip(*columns, strict=True):
            shape.edges[labels[tail], labels[head]].update(latency=latency, bandwidth=bandwidth)
        for name, by_node in (("bandwidth", self.uplink), ("compute", self.compute)):
            for node in np.flatnonzero(np.isfinite(by_node)).tolist():
                shape.nodes[labels[node]][name] = float(by_node[node])
        return shape
