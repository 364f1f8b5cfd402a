"""Averaging curvature among neighbours."""

from __future__ import annotations

from math import ceil, log

import numpy as np

from consensus.arrays import Array
from consensus.network.base import Network
from consensus.network.graph import IN

#: On graphs that need more, rows spread only part of the way, and set-up stays short.
MOST_ROUNDS = 300
#: The neighbours' share of a node's new row: on a ring, the plain mean of three.
SHARE = 2 / 3


class Blending:
    """Each row holds a node's packed curvature, and may end in a few more positive numbers."""

    def __init__(self, network: Network) -> None:
        self._network = network

    def passed_on(self, rows: Array, informed: Array, hops: int) -> Array:
        """Fill each node that is not `informed` with the mean of the first neighbours that are."""
        news = informed
        for _ in range(self._swaps(hops, certain=True)):
            known = self._from_informed(rows, informed, news)
            news = ~informed & (known[:, -1] > 0)
            rows[news], informed = known[news, :-1] / known[news, -1:], informed | news
        return rows

    def _swaps(self, hops: int, certain: bool = False) -> int:
        """Return the exchanges needed for a value to travel `hops` edges."""
        return hops

    def _from_informed(self, rows: Array, informed: Array, news: Array) -> Array:
        """Return the weighted sum of the rows that a node hears, then the sum of their weights.

        A row is sent once, when it is news. A message's first byte says whether one follows.
        """
        links, graph = self._network.links, self._network.graph
        own = news[graph.tails, None].astype(np.uint8)
        heard = np.zeros((len(graph.tails), rows.shape[1] + 1))
        for arrives in links.attempts():
            theirs = links.carry(own)
            body = links.carry(rows[graph.tails], np.hstack([own, theirs]).astype(int) * rows[0].nbytes)
            if (came := arrives[:, IN] & (theirs[:, 0] > 0)).any():
                heard[came] = np.hstack([body, theirs])[came]
        return graph.sum_edges(graph.weights * heard)

    def blended(self, rows: Array, rounds: int) -> Array:
        """Replace each node's row, in place and in each round, by a mean over itself and its neighbours."""
        for _ in range(self._swaps(rounds)):
            change = self._laplacian(rows)
            change *= SHARE / self._network.graph.degrees
            rows -= change
        return rows

    def _laplacian(self, rows: Array) -> Array:
        return self._network.laplacian(rows)

    def _spreading(self) -> tuple[float, int]:
        """Return the crossing time that `spread` allows for, and its rounds."""
        facts = self._network.graph.facts
        per_crossing = log(2 * facts.nodes) / 2
        crossing = min(facts.crossing_time, MOST_ROUNDS / per_crossing)
        return crossing, ceil(crossing * per_crossing)

    def spread(self, rows: Array) -> Array:
        """Run Chebyshev's gossip until each row weighs between 0 and 2/n at every node."""
        crossing, rounds = self._spreading()
        previous = rows
        weight = 0.0
        gap = self._network.facts.norm / crossing**2
        for _ in range(rounds):
            previous, (rows, weight) = rows, chebyshev_round(self._network, gap, rows, previous, weight)
        return rows


def chebyshev_round(
    network: Network, gap: float, rows: Array, previous: Array, weight: float
) -> tuple[Array, float]:
    """Run one round of the gossip that best damps L's eigenvalues from `gap` up. The first weight is 0."""
    norm = network.facts.norm or 1.0
    mixed = rows - network.laplacian(rows) / ((norm + gap) / 2)
    if not weight:
        return mixed, 2.0
    weight = 1 / (1 - ((norm - gap) / (norm + gap)) ** 2 * weight / 4)
    return previous + weight * (mixed - previous), weight
