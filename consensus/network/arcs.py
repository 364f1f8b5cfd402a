"""One round along one-way edges, in which some rows are pulled into a mean and others pushed out in shares.

A share must never be lost. So on imperfect links an edge carries the sum of all its shares so far, and the
next message makes up for whatever the last one missed.
"""

from __future__ import annotations

import numpy as np

from consensus.arrays import Array
from consensus.network.base import Network
from consensus.network.changing import ChangingNetwork
from consensus.network.conditions.draws import IN, OUT
from consensus.network.conditions.faults import Faults


class Arcs:
    def __init__(self, network: Network, exact: int) -> None:
        """The last `exact` columns are never compressed."""
        assert isinstance(network, ChangingNetwork)
        self._network, self._links, self._exact = network, network.links, exact
        self._perfect = self._links.codec is None and self._links.faults == Faults()

    def mix(self, rows: Array, pulled: int) -> Array:
        """R times the first `pulled` columns, and C times the others. One exchange.

        R gives equal weights to a node and all that it hears, and C to a node and all that it tells.
        """
        network, up = self._network, self._links.coming()
        counts, mixed = 1 + network.sum_edges(up), rows.copy()
        mixed[:, pulled:] /= counts[:, OUT, None]
        message = mixed.take(network.tails, axis=0)
        if self._perfect:
            heard = np.where(self._links.begin()[:, IN, None], self._links.carry(message), 0)
        else:
            heard = self._through_faults(message, up, pulled)
        mixed += network.sum_edges(heard)
        mixed[:, :pulled] /= counts[:, IN, None]
        return mixed

    def _through_faults(self, message: Array, up: Array, pulled: int) -> Array:
        """A pulled row that does not come counts as the node's own."""
        links, memory, own = self._links, self._links.memory, message[:, :pulled].copy()
        zeros = np.zeros(message.shape)
        sums, last, taken = (memory.get(name, zeros) for name in ("sums", "last", "taken"))
        message[:, pulled:] = sums[:, pulled:] + up[:, OUT, None] * message[:, pulled:]
        heard, arrived = links.send(message) if links.codec is None else self._corrected(message, last)
        memory["sums"], memory["last"] = message, np.where(arrived, heard, last)
        known, arrived = links.late("arcs", memory["last"]), links.late("arcs arrived", arrived)
        memory["taken"] = known
        values = up[:, IN, None] * np.where(arrived, known[:, :pulled], own)
        return np.hstack([values, (known - taken)[:, pulled:]])

    def _corrected(self, message: Array, last: Array) -> tuple[Array, Array]:
        links, coded = self._links, message.shape[1] - self._exact
        copy = links.memory.get("copy", 0.0)
        told, heard, arrives = links.correct(message[:, :coded] - copy)
        links.memory["copy"] = copy + np.where(arrives[:, OUT, None], told, 0)
        riders = links.carry(message[:, coded:]) if self._exact else message[:, :0]
        return np.hstack([last[:, :coded] + heard, riders]), arrives[:, IN, None]
