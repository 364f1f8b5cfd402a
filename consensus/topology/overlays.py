"""Graphs to lay over a network of links: the usual ones, and ones grown to fit a time per round."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from consensus.arrays import Array
from consensus.topology.graph import Edges, Graph
from consensus.topology.speeds import HOP, Speeds

#: On a large network a node may be joined to its neighbours, and to this many others: half of them the
#: nearest, and half at distances that double.
PARTNERS = 64
#: Each step of growth adds up to this share of the edges, and the graph after each is a candidate.
GROWTH = 0.25
#: On a large network a step may double the edges, up to this mean degree, and fewer stars are tried.
LARGE_DEGREE, LARGE_STARS = 24, 8
#: Past this many nodes, Christofides's matching takes seconds, and a ring follows a spanning tree.
MATCHED_NODES = 120


@dataclass(frozen=True)
class Limits:
    degree: float = np.inf
    edges: float = np.inf

    def allow(self, graph: Graph) -> bool:
        return bool(graph.degrees.max() <= self.degree and graph.edges <= self.edges)


class Overlays:
    """For messages of `size` bytes."""

    def __init__(self, speeds: Speeds, size: float, limits: Limits) -> None:
        from scipy.sparse.csgraph import dijkstra

        self._speeds, self._size, self._limits, self._nodes = speeds, size, limits, speeds.graph.nodes
        self._is_large = self._nodes > 2 * PARTNERS
        self._growth = 1.0 if self._is_large else GROWTH
        self._most_edges = min(limits.edges, LARGE_DEGREE * self._nodes / 2 if self._is_large else np.inf)
        links = speeds.graph.tails, speeds.graph.adjacency.indices
        far = dijkstra(speeds.graph.reweighted(speeds.latency + HOP).adjacency)
        far[links] = -1
        self._pairs = self._partners(far, speeds.graph.degrees)
        both_ways = np.hstack([self._pairs, self._pairs[::-1]])
        numbers, crossed = (np.concatenate(own) for own in zip(*speeds.routes(*both_ways), strict=True))
        count = self._pairs.shape[1]
        self._latency = np.bincount(numbers, speeds.latency[crossed], 2 * count).reshape(2, -1).max(axis=0)
        # What the edges compete for is each link in each direction, and then each node's uplink.
        self._rates = np.r_[speeds.bandwidth, speeds.uplink]
        users, used = (
            np.r_[numbers % count, np.tile(np.arange(count), 2)],
            np.r_[crossed, len(speeds.latency) + self._pairs.ravel()],
        )
        self._uses = np.split(used[np.argsort(users, kind="stable")], np.cumsum(np.bincount(users))[:-1])
        #: The seconds of a message between each pair, if it were the only one.
        self._alone = self._latency + size / np.array([self._rates[own].min() for own in self._uses])
        self._times = np.maximum(far, 0) + size / self._rates.min()
        self._times[tuple(both_ways)] = np.tile(self._alone, 2)
        self._times = np.maximum(self._times, self._times.T) + HOP
        np.fill_diagonal(self._times, 0)

    def _partners(self, far: Array, degrees: Array) -> Array:
        order, wanted = np.argsort(far, axis=1, kind="stable"), np.zeros(far.shape, bool)
        spaced = np.geomspace(1, self._nodes, PARTNERS // 2).astype(int) - 1
        ranks = np.arange(self._nodes)
        chosen = (ranks <= degrees[:, None] + PARTNERS // 2) | np.isin(ranks, spaced) | (not self._is_large)
        np.put_along_axis(wanted, order, chosen, axis=1)
        return np.array(np.nonzero(np.triu(wanted | wanted.T, 1)))

    def _graph(self, tails: Array, heads: Array) -> Graph:
        return Graph.from_edges(
            Edges(self._speeds.graph.labels, np.asarray(tails), np.asarray(heads)), "a design", changes=[]
        )

    @cached_property
    def _centre(self) -> int:
        return int(self._times.max(axis=1).argmin())

    def usual(self) -> dict[str, Graph]:
        """Each is fitted to the network: the star has the best centre, and the ring is a short tour."""
        from scipy.sparse.csgraph import minimum_spanning_tree

        nodes, tree = np.arange(self._nodes), minimum_spanning_tree(self._times)
        tour, steps = self._tour(tree), 2 ** np.arange(max(1, (self._nodes - 1).bit_length()))
        stars = (
            self._graph(np.full(self._nodes, centre), nodes)
            for centre in np.argsort(self._times.max(axis=1))[: LARGE_STARS if self._is_large else None]
        )
        return {
            "star": min(stars, key=self.round_time),
            "ring": self._graph(tour, np.roll(tour, 1)),
            "least spanning tree": self._graph(*tree.nonzero()),
            "exponential": self._graph(
                np.tile(tour, len(steps)), np.concatenate([np.roll(tour, step) for step in steps])
            ),
            "all links": self._graph(*self._speeds.graph.pairs()[:2]),
        }

    def _tour(self, tree: Array) -> Array:
        import networkx as nx
        from scipy.sparse.csgraph import depth_first_order

        if 3 < self._nodes <= MATCHED_NODES:
            return np.array(nx.approximation.christofides(nx.from_numpy_array(self._times))[:-1])
        return np.asarray(depth_first_order(tree, 0, directed=False)[0])

    def round_time(self, graph: Graph) -> float:
        """When all nodes step together, the slowest edge sets the pace."""
        return float(self._speeds.on(graph, np.arange(self._nodes)).delays(self._size).max())

    def grown(self, seconds: float) -> Iterator[Graph]:
        """Ever denser graphs whose every message takes at most these seconds, from two spanning trees."""
        for seed in (self._quickest_tree, self._shallow_tree):
            room = _Room(self, seconds)
            seed(room)
            while len(room.chosen) >= self._nodes - 1:
                yield (graph := self._graph(*self._pairs[:, room.chosen]))
                if not self._densify(room, graph):
                    break

    def _quickest_tree(self, room: _Room) -> None:
        from scipy.cluster.hierarchy import DisjointSet

        parts = DisjointSet(range(self._nodes))
        for pair in room.open[np.argsort(self._alone[room.open], kind="stable")].tolist():
            if not parts.connected(*self._pairs[:, pair].tolist()) and room.take(pair):
                parts.merge(*self._pairs[:, pair].tolist())

    def _shallow_tree(self, room: _Room) -> None:
        reached, before = np.arange(self._nodes) == self._centre, -1
        while len(room.chosen) > before:
            before, front = len(room.chosen), room.open[reached[self._pairs[:, room.open]].sum(axis=0) == 1]
            for pair in front[np.argsort(self._alone[front], kind="stable")].tolist():
                if not reached[self._pairs[:, pair]].all() and room.take(pair):
                    reached[self._pairs[:, pair]] = True

    def _densify(self, room: _Room, graph: Graph) -> bool:
        """Add the edges across which the slow modes differ most, for what they use up.

        Each pass adds one at a node, since the second would do much the same.
        """
        inverse = np.linalg.inv(graph.laplacian().toarray() + 1 / self._nodes)
        square, (tails, heads) = inverse @ inverse, self._pairs[:, room.open]
        gains = (square[tails, tails] + square[heads, heads] - 2 * square[tails, heads]) / room.prices()
        before, order = len(room.chosen), room.open[np.argsort(-gains, kind="stable")].tolist()
        wanted = min(self._most_edges, np.ceil((1 + self._growth) * before))
        while order and len(room.chosen) < wanted:
            busy, left = [False] * self._nodes, []
            for pair, tail, head in zip(order, *self._pairs[:, order].tolist(), strict=True):
                if busy[tail] or busy[head]:
                    left.append(pair)
                elif len(room.chosen) < wanted and room.take(pair):
                    busy[tail] = busy[head] = True
            order = left
        return len(room.chosen) > before


class _Room:
    """How many more edges each link and each uplink can carry within a time per round."""

    def __init__(self, overlays: Overlays, seconds: float) -> None:
        self._uses, self._sendable = overlays._uses, overlays._rates / overlays._size
        self._spare = seconds - overlays._latency
        self._load, self._most = np.zeros(len(self._sendable)), np.full(len(self._sendable), np.inf)
        self._most[-overlays._nodes :] = overlays._limits.degree
        self._is_open = overlays._alone <= seconds
        self.chosen: list[int] = []

    @property
    def open(self) -> Array:
        return np.flatnonzero(self._is_open)

    def prices(self) -> Array:
        """An edge over many links keeps others out, if links are scarce."""
        is_scarce = (self._most - self._load < 2).any()
        return np.array([len(self._uses[pair]) if is_scarce else 1 for pair in self.open.tolist()])

    def take(self, pair: int) -> bool:
        used, self._is_open[pair] = self._uses[pair], False
        most = np.minimum(self._most[used], (self._spare[pair] + HOP) * self._sendable[used])
        if fits := bool((self._load[used] + 1 <= most).all()):
            self._load[used] += 1
            self._most[used] = most
            self.chosen.append(pair)
        return fits
