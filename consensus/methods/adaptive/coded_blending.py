"""Blending over imperfect links, with curvature that travels as rounded factors."""

from __future__ import annotations

from math import ceil, sqrt

import numpy as np

from consensus.arrays import Array
from consensus.methods.adaptive.blending import Blending
from consensus.methods.adaptive.factors import FactorCode, factor, squared
from consensus.methods.adaptive.metric import pack, unpack
from consensus.network.base import Network
from consensus.network.graph import IN, OUT

#: Nodes without data get this many deviations more than the mean rounds to hear of some. Blending and
#: spreading reach the rare one that has not.
SPARE_DEVIATIONS = 3
#: The chance that some edge starts without the curvature of either end, and that an edge misses a refresh.
UNMEASURED, STALE = 1e-4, 0.02


class CodedBlending(Blending):
    """`told` and `heard` are the last factors to have crossed each edge. Its two ends know both."""

    def __init__(self, network: Network, shape: tuple[int, ...]) -> None:
        """`shape` is that of one node's curvature."""
        super().__init__(network)
        self._links, self._shape = network.links, shape
        unit = np.eye(shape[0]) if len(shape) == 2 else np.ones(shape)
        self.told = np.repeat(unit[None], len(network.tails), axis=0)
        self.heard = self.told.copy()
        #: A wait after each round could meet the same few edges of a schedule every time. So under delay a
        #: row is offered until each edge has had its turn, and the wait comes after that.
        self._sweep = ceil(self._links.schedule.facts.lull) if self._links.faults.delay else 1
        self._has_shared = False
        self._width = pack(unit[None]).shape[1]

    def _encoded(self, rows: Array) -> tuple[FactorCode, Array, Array]:
        packed, riders = np.split(rows, [self._width], axis=1)
        code = FactorCode(self._shape, riders.shape[1])
        own = factor(unpack(packed, len(self._shape) == 2))
        return code, *code.encode(own, riders, self._network.tails, self.told)

    def _carry(self, arrives: Array, code: FactorCode, header: Array, body: Array) -> Array:
        """Send both parts of one message, and return the riders of those that came in."""
        out, back = arrives[:, OUT], arrives[:, IN]
        their_header = self._links.carry(header)
        their_body = self._links.carry(
            body, np.column_stack([code.length(header), code.length(their_header)])
        )
        self.told[out] = code.decode(header[out], body[out], self.told[out])[0]
        self.heard[back], riders = code.decode(their_header[back], their_body[back], self.heard[back])
        return riders

    def _swap(self, rows: Array) -> tuple[Array, Array]:
        """Run one sweep. Return which edges heard, and the rows that they heard."""
        message = self._encoded(rows)
        heard = np.zeros(len(self.heard), bool)
        riders = np.empty((len(heard), rows.shape[1] - self._width))
        for arrives in self._links.attempts(self._sweep):
            riders[arrives[:, IN]] = self._carry(arrives, *message)
            heard |= arrives[:, IN]
        return heard, np.hstack([pack(squared(self.heard[heard])), riders[heard]])

    def _summed(self, edges: Array, rows: Array) -> Array:
        by_edge = np.zeros((len(edges), rows.shape[1]))
        by_edge[edges] = rows
        return self._network.sum_edges(self._network.weights * by_edge)

    def _from_informed(self, rows: Array, informed: Array, news: Array) -> Array:
        edges, heard = self._swap(rows * informed[:, None])
        return self._summed(edges, np.column_stack([heard, heard.any(axis=1)]))

    def _laplacian(self, rows: Array) -> Array:
        edges, heard = self._swap(rows)
        return self._summed(edges, rows[self._network.tails[edges]] - heard)

    def _swaps(self, hops: int, certain: bool = False) -> int:
        """Return the exchanges for `hops` edges. Lost rows are not sent again, so there are more rounds."""
        delivery = min(1, self._sweep * self._network.conditions.delivery)
        spare = SPARE_DEVIATIONS * sqrt(hops * (1 - delivery)) * certain
        return round((hops + spare) / delivery)

    def spread(self, rows: Array) -> Array:
        """Spread by plain means, since Chebyshev's pass through matrices that have no factor."""
        return self.blended(rows.copy(), self._spreading()[1])

    def share(self, packed: Array) -> Array:
        """Return the sum of each edge's two curvatures, as rounded. Its ends agree on it, whatever was lost.

        So nobody has to learn whether all have arrived. One that has not is replaced by the other, and if
        neither has, the last two stand. A function's rounds cannot be foreseen, so there all must arrive.
        """
        links = self._links
        message = self._encoded(packed)
        came = np.zeros((len(self.told), 2), bool)
        miss = STALE if self._has_shared else UNMEASURED / max(1, self._network.facts.edges)
        # The two directions of an edge are lost apart, but wait for their turn together.
        apart = links.schedule.facts.period is not None and not self._has_shared
        for arrives in links.attempts(
            None if links.schedule.facts.foreseen else links.enough_rounds(sqrt(miss) if apart else miss)
        ):
            self._carry(arrives, *message)
            came |= arrives
        told = self.told.copy()
        heard = self.heard.copy()
        self._has_shared = True
        only_out, only_in = came[:, OUT] & ~came[:, IN], came[:, IN] & ~came[:, OUT]
        told[only_in], heard[only_out] = heard[only_in], told[only_out]
        return np.asarray(squared(told) + squared(heard))
