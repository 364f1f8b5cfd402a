"""A graph under a schedule, or with one-way edges: laid out for the processes, and in a few figures."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from consensus.arrays import Array, Sparse
from consensus.topology.graph import Graph, reversed_keys
from consensus.topology.partition import Block, blocks
from consensus.topology.schedules import Listed, Rule, Vicinity

#: Rounds are worked out in batches of at most this many, and of about this many edges in all.
BATCH_ROUNDS, BATCH_EDGES = 256, 2**16


@dataclass(frozen=True)
class ScheduleFacts:
    """What every process knows of the whole. The defaults are those of a fixed graph."""

    changes: bool = False
    one_way: bool = False
    #: If the rounds come from a function, how many were looked at. Later, an edge may fall out of use.
    foreseen: int = 0
    #: The mean and the longest wait of an edge for its turn, in rounds.
    wait: float = 1.0
    lull: float = 1.0
    #: The most edges that a node has up at once.
    degree: int = 0
    batch: int = 1
    #: The rounds after which the schedule repeats, if that is known.
    period: int | None = 1
    #: Whether the edges take their turns in a given order, and not at random or all at once.
    ordered: bool = False
    #: The rounds in which plain averaging ends at the exact mean, if it is made to.
    exact_after: int | None = None


@dataclass(frozen=True)
class LocalSchedule:
    """One process's part."""

    rule: Rule
    near: Vicinity
    #: (edges, 2): the directions that exist, outwards and inwards; of own edges, those that the rule uses.
    allowed: Array
    used: Array
    facts: ScheduleFacts

    def batch(self, rule: Rule, first: int, seed: int) -> tuple[Array, Array]:
        """For each round and own edge: whether it is up each way, and the larger degree of its two ends.

        Its weight is 1 / (1 + that degree). So a rule with weights of its own gives degrees to match.
        """
        near = self.near
        up, own = rule.up(first + np.arange(self.facts.batch), near, seed) & self.allowed, len(near.far)
        if not own:
            return up, np.zeros(up.shape[:2], int)
        if isinstance(rule, Listed) and rule.weights is not None:
            degrees = rule.looked_up(1 / rule.weights - 1, first + np.arange(self.facts.batch), near)
            return up[:, :own], degrees[:, :own, 0]
        degrees = np.add.reduceat(up, near.starts[:-1], axis=1, dtype=np.int32).max(axis=2)
        tails = np.repeat(np.arange(len(near.starts) - 1), np.diff(near.starts))[:own]
        return up[:, :own], np.maximum(degrees[:, tails], degrees[:, near.far])


@dataclass(frozen=True)
class Scheduled:
    """`graph` has every edge that can be up. If `open_ended`, `rule` lists only the first rounds."""

    graph: Graph
    rule: Rule
    open_ended: bool = False

    def _both_ways(self, by_entry: Array) -> Array:
        keys = self.graph.keys
        order = np.argsort(keys)
        return np.column_stack([by_entry, by_entry[order[np.searchsorted(keys[order], reversed_keys(keys))]]])

    @property
    def chances(self) -> Array:
        return np.asarray(self.rule.chances(self.graph) * self.graph.forward)

    def union(self) -> Graph:
        """The edges that are ever up, with their weights and directions."""
        used = self.chances > 0
        return (
            self.graph if (used == self.graph.forward).all() else self.graph.with_arcs(self.graph.keys[used])
        )

    def among(self, nodes: Array) -> Scheduled:
        return Scheduled(self.graph.among(nodes), self.rule.among(nodes), self.open_ended)

    def digest(self) -> str:
        listed = [self.rule.rounds, self.rule.keys] if isinstance(self.rule, Listed) else []
        parts = (np.asarray(part, np.int64).tobytes() for part in (self.graph.forward, *listed))
        return hashlib.sha256(b"".join(parts) + str(self.rule.period).encode()).hexdigest()[:8]

    def _facts(self, chances: Array) -> ScheduleFacts:
        rule, graph, positive = self.rule, self.graph, chances[chances > 0] if chances.any() else np.ones(1)
        batch = int(np.clip(BATCH_EDGES // max(1, 2 * graph.edges), 1, BATCH_ROUNDS))
        if isinstance(rule, Listed):
            degree = np.unique(rule.rounds << 32 | rule.keys >> 32, return_counts=True)[1].max(initial=0)
            short = rule.period <= batch and not self.open_ended
            batch, lull = (
                rule.period if short else batch,
                max(2, 1 / positive.min()) if self.open_ended else rule.period,
            )
        else:
            degree, lull = graph.degrees.max() if getattr(rule, "chance", None) else 1, 1 / positive.min()
        changes = self.open_ended or bool((positive < 1).any())
        one_way = bool((chances[:, 0] != chances[:, 1]).any()) or (
            isinstance(rule, Listed) and not rule.is_two_way()
        )
        foreseen = (rule.period or 0) * self.open_ended
        period, ordered = None if foreseen else rule.period, changes and isinstance(rule, Listed)
        waits = float(1 / positive.mean()), float(lull)
        return ScheduleFacts(
            changes,
            one_way,
            foreseen,
            *waits,
            int(degree),
            batch,
            period if changes else 1,
            ordered,
            period if getattr(rule, "is_exact", False) else None,
        )

    def local_parts(self, pieces: list[Block]) -> list[LocalSchedule]:
        whole, keys, chances = self.graph.adjacency, self.graph.keys, self._both_ways(self.chances)
        allowed, facts, found = self._both_ways(self.graph.forward), self._facts(chances), []
        for block in pieces:
            nodes = np.r_[block.nodes, block.halo]
            counts = self.graph.degrees[nodes]
            entries = np.repeat(whole.indptr[nodes + 1] - counts.cumsum(), counts) + np.arange(counts.sum())
            near = Vicinity(keys[entries], np.r_[0, counts.cumsum()], block.columns)
            used = chances[entries[: len(block.columns)]] > 0
            found.append(LocalSchedule(self.rule.within(near.keys), near, allowed[entries], used, facts))
        return found

    def rounds(self, seed: int) -> Iterator[tuple[Array, Array]]:
        """For each round without end, what `LocalSchedule.batch` gives of the whole graph."""
        (local,) = self.local_parts(blocks(self.graph, np.zeros(self.graph.nodes, np.int32)))
        for first in count(0, local.facts.batch):
            yield from zip(*local.batch(self.rule, first, seed), strict=True)

    def matrix(self, by_entry: Array) -> Sparse:
        return self.graph.reweighted(by_entry.astype(float)).adjacency
