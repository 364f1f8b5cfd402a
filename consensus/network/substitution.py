"""What a method hears that was written for a perfect network. docs/networks.md gives the rules."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from consensus.arrays import Array
from consensus.errors import InputError
from consensus.network.graph import IN, OUT
from consensus.network.links import Links


class Substitution:
    """Replaces a row that does not come by the receiver's own, and in set-up sends it again.

    In an asynchronous run the last row that came stands in for it.
    """

    def __init__(self, links: Links) -> None:
        self._links, self._graph, self._weights = links, links.graph, links.graph.weights
        self._node_keys = links.draws.keys_of(links.graph.nodes)
        #: The method's iteration, and the number of the message within it.
        self._place = -1, 0
        self._waits = True
        #: Runs one more round like the last, to take in a message that has arrived since.
        self._repeat: Callable[[], Array] | None = None

    @property
    def weights(self) -> Array:
        """Those of the last round; in set-up, those of all the edges."""
        return self._graph.weights if self._links.channel.setting_up else self._weights

    def with_halo(self, rows: Array, iteration: int) -> Array:
        return np.concatenate(self._round(rows, self._node_keys, self._graph.tails, iteration))

    def from_heads(self, rows: Array, iteration: int) -> Array:
        return self._round(rows, self._links.draws.edge_keys[:, OUT], slice(None), iteration)[1]

    def apply(self, with_halo: Array) -> Array:
        gaps = with_halo.take(self._graph.tails, axis=0) - with_halo[self._graph.rows :]
        return self._graph.sum_edges((self.weights[:, 0] * gaps.T).T)

    def _round(self, rows: Array, keys: Array, by_edge: Array | slice, iteration: int) -> tuple[Array, Array]:
        """Return the rows as they are decoded, and what each edge hears."""
        links = self._links
        if links.channel.setting_up:
            return rows, links.deliver(rows[by_edge])
        _, stream = self._place = iteration, (self._place[1] + 1 if self._place[0] == iteration else 0)
        if self._waits:
            return self._in_step(rows, keys, by_edge, stream)
        if stream:
            raise InputError(
                "an asynchronous method can make one exchange in an iteration: join its messages into one"
            )
        self._repeat = partial(self._out_of_step, rows, keys, by_edge)
        decoded = self._repeat()
        self._take_in()
        return decoded, links.pace.held(
            links.memory["latest"], links.memory, "held", rows[by_edge].copy, slice(None)
        )

    def stop_waiting(self) -> None:
        self._waits = False
        self._links.pace.release(self._take_in)

    def _take_in(self) -> None:
        while self._repeat is not None and self._links.pace.has_backlog():
            self._repeat()

    def _out_of_step(self, rows: Array, keys: Array, by_edge: Array | slice) -> Array:
        """Run one round, keep the rows that it brings, and return this end's rows as they are decoded."""
        memory = self._links.memory
        decoded, heard, arrived = self._sent(rows, keys, by_edge, 0)
        memory["latest"] = np.where(arrived, heard, memory.get("latest", decoded[by_edge]))
        return decoded

    def _in_step(self, rows: Array, keys: Array, by_edge: Array | slice, stream: int) -> tuple[Array, Array]:
        decoded, heard, arrived = self._sent(rows, keys, by_edge, stream)
        return decoded, np.where(arrived, heard, decoded[by_edge])

    def _sent(
        self, rows: Array, keys: Array, by_edge: Array | slice, stream: int
    ) -> tuple[Array, Array, Array]:
        """Run one round. Return the rows as they are decoded, what each edge hears, and whether that came."""
        links = self._links
        numbers = rows.dtype.kind == "f" and rows.shape[1] > 0
        arrived = links.begin()[:, IN, None]
        if (weights := links.schedule.weights(links.round, self._graph)) is not None:
            self._weights = links.late(f"weights {stream}", weights)
        if links.coding is None or not numbers:
            heard = links.carry(rows[by_edge])
        else:
            links.blurred = True
            packed = links.coding.encode(rows.astype(float), keys, links.round)
            codes = np.where(arrived, links.carry(packed[by_edge]), packed[by_edge])
            decoded = links.coding.codec.decode(np.concatenate([packed, codes]), rows.shape[1])
            rows, heard = np.split(decoded, [len(rows)])
        heard = links.noisy(heard, IN) if numbers else heard
        heard = links.late(f"rows {stream}", heard)
        arrived = links.late(f"arrived {stream}", arrived)
        return rows, heard, arrived

    def multicast(self, node: int, degree: int, message: Array) -> tuple[Array, Array, Array] | None:
        """Send one node's message. One that is late is lost, and noise hits all hearers alike."""
        links = self._links
        graph = self._graph
        faults = self._links.faults
        draws = self._links.draws
        links.round += 1
        arrives = links.delivery_in(links.round, links.memory).arrives & faults.on_time(draws, links.round)
        key = draws.keys_of(node)
        coding = links.coding if message.dtype.kind == "f" else None
        wire = message.reshape(1, -1)
        wire = faults.noisy(wire, draws, key, links.round) if message.dtype.kind == "f" else wire
        if coding is not None:
            links.blurred = True
            wire = coding.encode(wire.astype(float), key, links.round)
        if faults.awake(draws, key, links.round)[0]:
            wire = links.channel.multicast(node, degree, wire)
            links.channel.lose(~arrives[:, OUT] & (graph.nodes[graph.tails] == node))
        else:
            links.channel.pass_rounds(1)
        edges = np.flatnonzero((graph.heads == node) & arrives[:, IN])
        own = np.flatnonzero(graph.nodes == node)
        if not len(own) + len(edges):
            return None
        heard = (wire if coding is None else coding.codec.decode(wire, message.size)).reshape(message.shape)
        return np.r_[own, graph.tails[edges]], np.r_[graph.degrees[own], -graph.weights[edges]], heard
