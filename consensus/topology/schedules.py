"""Which edges are up in which round. An arc is named by its key, tail · 2³² + head."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from consensus.arrays import Array
from consensus.hashing import mixed, uniform
from consensus.topology.graph import Graph, arc_keys, reversed_keys

#: Keeps a schedule's draws apart from those of faults with the same seed.
PURPOSE = 1000


class Vicinity(NamedTuple):
    """The edges out of a process's nodes, and then those out of their neighbours elsewhere."""

    keys: Array
    starts: Array  # of each node's edges
    far: Array  # for each edge of the first kind, the position of its head among these nodes


class Rule(Protocol):
    @property
    def period(self) -> int | None: ...

    def up(self, rounds: Array, near: Vicinity, seed: int) -> Array:
        """(rounds, edges, 2): whether each edge is up outwards, and inwards."""

    def chances(self, graph: Graph) -> Array:
        """The share of the rounds in which each stored entry of the adjacency matrix is up."""

    def within(self, keys: Array) -> Rule:
        """What a process that sees only these edges needs of the rule."""

    def among(self, nodes: Array) -> Rule:
        """The rule for the graph of these nodes alone."""


@dataclass(frozen=True)
class Listed:
    """The arcs of each round of a period, after which the list repeats."""

    period: int
    rounds: Array  # ascending
    keys: Array
    #: Of each arc in its round, where the rounds have weights of their own.
    weights: Array | None = None
    #: Whether averaging over one period gives the exact mean.
    is_exact: bool = False

    @classmethod
    def of(cls, each_round: list[Array]) -> Listed:
        rounds = np.repeat(np.arange(len(each_round)), list(map(len, each_round)))
        return cls(len(each_round), rounds, np.concatenate(each_round))

    def up(self, rounds: Array, near: Vicinity, seed: int) -> Array:
        return self.looked_up(np.ones(len(self.keys), bool), rounds, near)

    def looked_up(self, by_arc: Array, rounds: Array, near: Vicinity) -> Array:
        """(rounds, edges, 2): each arc's value, or 0 in a round without it."""
        first, last = (np.searchsorted(self.rounds, rounds % self.period, side) for side in ("left", "right"))
        counts, both = last - first, np.column_stack([near.keys, reversed_keys(near.keys)])
        listed = np.repeat(last - counts.cumsum(), counts) + np.arange(counts.sum())
        known, places = np.unique(np.r_[both.ravel(), self.keys[listed]], return_inverse=True)
        table = np.zeros((len(rounds), len(known)), by_arc.dtype)
        table[np.repeat(np.arange(len(rounds)), counts), places[both.size :]] = by_arc[listed]
        return table[:, places[: both.size].reshape(both.shape)]

    def chances(self, graph: Graph) -> Array:
        keys, own = np.sort(self.keys), graph.keys
        return (np.searchsorted(keys, own, "right") - np.searchsorted(keys, own)) / self.period

    def is_two_way(self) -> bool:
        there, back = (np.unique([self.rounds, k], axis=1) for k in (self.keys, reversed_keys(self.keys)))
        return bool((there == back).all())

    def within(self, keys: Array) -> Listed:
        return self._only(np.isin(self.keys, np.r_[keys, reversed_keys(keys)]))

    def _only(self, kept: Array) -> Listed:
        return Listed(
            self.period,
            self.rounds[kept],
            self.keys[kept],
            None if self.weights is None else self.weights[kept],
        )

    def among(self, nodes: Array) -> Listed:
        ends = np.array([self.keys >> 32, self.keys & 0xFFFFFFFF])
        kept = np.isin(ends[0], nodes) & np.isin(ends[1], nodes)
        return replace(self._only(kept), keys=arc_keys(*np.searchsorted(nodes, ends[:, kept])))


@dataclass(frozen=True)
class Drawn:
    """Each edge draws a number in each round. It is up if that is below `chance`; or, with no chance given,
    if it is the least at both of its ends, which makes a matching.
    """

    chance: float | None
    period = None

    def up(self, rounds: Array, near: Vicinity, seed: int) -> Array:
        root = mixed(np.array([seed % 2**64], np.uint64), PURPOSE)
        draws = mixed(mixed(root, np.minimum(near.keys, reversed_keys(near.keys))), rounds[:, None])
        if self.chance is not None or not draws.size:
            up = uniform(draws) < (self.chance or 0)
        else:
            least, own = np.minimum.reduceat(draws, near.starts[:-1], axis=1), len(near.far)
            up = draws == np.repeat(least, np.diff(near.starts), axis=1)
            up[:, :own] &= draws[:, :own] == least[:, near.far]
        return np.stack([up, up], axis=2)

    def chances(self, graph: Graph) -> Array:
        rivals = graph.degrees[graph.tails] + graph.degrees[graph.adjacency.indices] - 1
        return np.asarray(1 / rivals if self.chance is None else np.full(len(rivals), self.chance))

    def within(self, keys: Array) -> Drawn:
        return self

    def among(self, nodes: Array) -> Drawn:
        return self


def always(graph: Graph) -> Listed:
    return Listed.of([graph.keys])


def matchings(graph: Graph) -> Listed:
    """The classes of a greedy colouring of the edges, in turn."""
    (tails, heads, _), taken, colours = graph.pairs(), [0] * graph.nodes, []
    for tail, head in zip(tails.tolist(), heads.tolist(), strict=True):
        free = ~(used := taken[tail] | taken[head]) & (used + 1)  # the lowest bit that is not set
        taken[tail] |= free
        taken[head] |= free
        colours.append(free.bit_length() - 1)
    keys, rounds = arc_keys(np.r_[tails, heads], np.r_[heads, tails]), np.array(2 * colours, int)
    order = np.argsort(rounds, kind="stable")
    return Listed(max(colours, default=0) + 1, rounds[order], keys[order])


def one_peer(nodes: int, directed: bool) -> Listed:
    """In round k, node i sends to i + 2ᵏ; or, on two-way edges, is paired with i XOR 2ᵏ if that exists."""
    own, each_round = np.arange(nodes), []
    for power in range(max(1, (nodes - 1).bit_length())):
        peers = (own + 2**power) % nodes if directed else own ^ 2**power
        each_round.append(arc_keys(own, peers)[(peers < nodes) & (peers != own)])
    return replace(Listed.of(each_round), is_exact=nodes.bit_count() == 1)
