"""One round along one-way edges, in which some rows are pulled into a mean and others pushed out in shares.

A share must never be lost. So under faults an edge carries the sum of all its shares so far, and the next
message makes up for whatever the last one missed. Under a codec a node gives away only what was decoded.
"""

from __future__ import annotations

import numpy as np

from consensus.arrays import Array
from consensus.network.conditions.faults import Faults
from consensus.network.graph import IN, OUT
from consensus.network.links import Copies, Links


class Arcs:
    """Mixes rows along one-way edges, by pulling values and pushing shares."""

    def __init__(self, links: Links, has_mass: bool, pace: float, units: Array) -> None:
        """If `has_mass`, the last column is a mass, to which the other pushed ones become proportional.

        Under a codec, each round goes the share `pace` of the way, and each other column has its `units`.
        """
        self._links, self._graph, self._has_mass = links, links.graph, has_mass
        self._pace, self._units = pace, units

    def mix(self, rows: Array, pulled: int) -> Array:
        """Return R times the first `pulled` columns, and C times the others. It takes one exchange.

        R gives equal weights to a node and all that it hears, and C to a node and all that it tells.
        """
        graph, links = self._graph, self._links
        up = links.schedule.coming(links.round)
        counts = 1 + graph.sum_edges(up)
        mixed = rows.copy()
        mixed[:, pulled:] /= counts[:, OUT, None]
        message = mixed.take(graph.tails, axis=0)
        if links.coding is not None:
            return rows + self._coded(message, up[:, IN] / counts[graph.tails, IN], pulled)
        if links.faults == Faults():
            heard = np.where(links.begin()[:, IN, None], links.carry(message), 0)
        else:
            heard = self._through_faults(message, up, pulled)
        mixed += graph.sum_edges(heard)
        mixed[:, :pulled] /= counts[:, IN, None]
        return mixed

    def _through_faults(self, message: Array, up: Array, pulled: int) -> Array:
        memory = self._links.memory
        own = message[:, :pulled].copy()
        zeros = np.zeros(message.shape)
        message[:, pulled:] = memory.get("sums", zeros)[:, pulled:] + up[:, OUT, None] * message[:, pulled:]
        memory["sums"] = message
        heard, arrives = self._links.send(message)
        values, shares = self._received(
            np.where(arrives[:, IN, None], heard, memory.get("last", zeros)), arrives, own
        )
        return np.hstack([up[:, IN, None] * values, shares])

    def _received(self, newest: Array, arrives: Array, own: Array) -> tuple[Array, Array]:
        """Return the values and the shares that came in this round, from the sums that were sent.

        A pulled row that does not come counts as the node's own.
        """
        links, pulled = self._links, own.shape[1]
        known = links.late("arcs", newest)
        arrived = links.late("arcs arrived", arrives[:, IN, None])
        shares = known - links.memory.get("taken", 0.0)
        links.memory["last"], links.memory["taken"] = newest, known
        return np.where(arrived, known[:, :pulled], own), shares[:, pulled:]

    def _coded(self, message: Array, pull: Array, pulled: int) -> Array:
        """Return the change of each node's row. Shares are encoded per unit of mass, as that settles."""
        links = self._links
        memory = self._links.memory
        zeros = np.zeros(message.shape)
        values, masses = (message[:, :-1], message[:, -1:]) if self._has_mass else (message, np.ones(1))
        values = np.hstack([values[:, :pulled], values[:, pulled:] / masses]) / self._units
        copies = Copies(*(memory.get(name, zeros[:, : values.shape[1]]) for name in ("told", "heard")))
        copies, arrives, _ = links.correct(copies, values - copies.told)
        (memory["told"], memory["heard"]), decoded = copies, [copy * self._units for copy in copies]
        ones = np.ones((len(values), int(self._has_mass)))
        given, taken = (
            np.where(
                arrives[:, way, None], self._pace * mass * np.hstack([decoded[way][:, pulled:], ones]), 0
            )
            for way, mass in ((OUT, masses), (IN, links.carry(masses) if self._has_mass else masses))
        )
        sums = memory.get("last", zeros)[:, pulled:] + taken if links.faults.delay else taken
        own = message[:, :pulled]
        heard, shares = self._received(np.hstack([decoded[IN][:, :pulled], sums]), arrives, own)
        shares = shares if links.faults.delay else taken
        return self._graph.sum_edges(np.hstack([self._pace * pull[:, None] * (heard - own), shares - given]))
