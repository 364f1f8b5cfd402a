"""Averaging curvature among neighbours."""

from __future__ import annotations

from math import ceil, log

import numpy as np

from consensus.arrays import Array
from consensus.network.base import Network

#: On graphs that need more, rows spread only part of the way, and set-up stays short.
MOST_ROUNDS = 300
#: The neighbours' share of a node's new row: on a ring, the plain mean of three.
SHARE = 2 / 3


class Blending:
    """Each row holds a node's packed curvature, and may end in a few more positive numbers."""

    def __init__(self, network: Network) -> None:
        self._network = network

    def from_informed(self, rows: Array, informed: Array) -> Array:
        """The weighted sum of the rows of a node's informed neighbours, then the sum of their weights."""
        network = self._network
        return network.neighbour_sum(network.exchange(np.column_stack([rows, informed]) * informed[:, None]))

    def blended(self, rows: Array, rounds: int) -> Array:
        """Each round replaces a node's row, in place, by a mean over itself and its neighbours."""
        for _ in range(rounds):
            change = self._laplacian(rows)
            change *= SHARE / self._network.graph.degrees
            rows -= change
        return rows

    def _laplacian(self, rows: Array) -> Array:
        return self._network.laplacian(rows)

    def _spreading(self) -> tuple[float, int]:
        """The crossing time that `spread` allows for, and its rounds."""
        facts = self._network.graph.facts
        per_crossing = log(2 * facts.nodes) / 2
        crossing = min(facts.crossing_time, MOST_ROUNDS / per_crossing)
        return crossing, ceil(crossing * per_crossing)

    def spread(self, rows: Array) -> Array:
        """Chebyshev's gossip, for just long enough that each row weighs between 0 and 2/n at every node."""
        (crossing, rounds), previous, weight = self._spreading(), rows, 0.0
        gap = self._network.facts.norm / crossing**2
        for _ in range(rounds):
            previous, (rows, weight) = rows, chebyshev_round(self._network, gap, rows, previous, weight)
        return rows


def chebyshev_round(
    network: Network, gap: float, rows: Array, previous: Array, weight: float
) -> tuple[Array, float]:
    """One exchange of the gossip that best damps L's eigenvalues from `gap` up. Start with a weight of 0."""
    norm = network.facts.norm or 1.0
    mixed = rows - network.laplacian(rows) / ((norm + gap) / 2)
    if not weight:
        return mixed, 2.0
    weight = 1 / (1 - ((norm - gap) / (norm + gap)) ** 2 * weight / 4)
    return previous + weight * (mixed - previous), weight
