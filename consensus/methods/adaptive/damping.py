"""Shorter steps at a node whose corrections keep growing. Each node decides alone, so nothing is sent."""

from __future__ import annotations

import numpy as np

from consensus.arrays import Array, dots
from consensus.errors import log
from consensus.network.base import Network

#: A node looks at its corrections every two crossings of the graph, so that a wave's arrival spans few
#: looks. Fewer hops than the second figure would be a noisy sample.
CROSSINGS, LEAST_HOPS = 2, 16
#: Their squared sum sets a record when it is this many times the last one.
GROWTH = 10.0
#: The start and the arrival of waves explain this many records. Each further one halves the step.
EXPECTED_RECORDS = 4
#: A shorter step would hardly move.
LEAST_RELAXATION = 0.05
LEVEL, RECORDS, FACTOR = range(3)


class Damping:
    """Over perfect links, and where edges are up at random, the corrections provably shrink."""

    def __init__(self, network: Network, alpha: float) -> None:
        self._network, self._alpha, conditions = network, alpha, network.conditions
        self._cause = conditions.codec or ("this schedule" if conditions.schedule.facts.ordered else None)
        self._period = round(
            max(LEAST_HOPS, CROSSINGS * network.graph.facts.crossing_time) * conditions.hop_time
        )
        #: Each edge's squared corrections since the last look; each node's LEVEL, RECORDS and FACTOR.
        self.energy = np.zeros(len(network.tails))
        self.record = np.tile([0.0, 0.0, 1.0], (network.rows, 1))
        self._told = False

    def damped(self, corrections: Array, counts: bool = True) -> Array:
        if self._cause is None or not counts:
            return corrections
        self.energy += dots(corrections, corrections)
        factors = self.record[:, FACTOR]
        return (
            corrections
            if factors.item(factors.argmin()) == 1
            else corrections * factors[self._network.tails, None]
        )

    def forget(self) -> None:
        """Forget the corrections so far, since a new metric or a new edge brings large ones."""
        self.record[:, :FACTOR] = 0

    def after(self, iterations: int) -> None:
        network, record = self._network, self.record
        if self._cause is None or iterations % self._period:
            return
        energy = network.sum_edges(self.energy)
        self.energy = np.zeros(len(self.energy))
        grown = energy > GROWTH * record[:, LEVEL]
        record[grown, LEVEL] = energy[grown]
        record[grown, RECORDS] += 1
        grown &= (record[:, RECORDS] > EXPECTED_RECORDS) & (
            self._alpha * record[:, FACTOR] >= 2 * LEAST_RELAXATION
        )
        record[grown, FACTOR] /= 2
        if grown.any() and not self._told:
            self._told = True
            node = network.graph.labels[grown.argmax()]
            log.warning(
                "the residual grew under %s by iteration %d, so node %s halves its alpha",
                self._cause,
                iterations,
                node,
            )
