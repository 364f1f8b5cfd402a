"""The network of a method that was written for a perfect one. docs/networks.md gives the rules."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from consensus.arrays import Array
from consensus.errors import InputError
from consensus.network.base import Network, in_rows
from consensus.network.conditions.draws import IN, OUT
from consensus.network.conditions.pace import SimulatedLinks, UnpacedLinks
from consensus.network.links import Links
from consensus.network.tally import LOST


class ImperfectNetwork(Network):
    """Two neighbours of a node may hear different things from it, so the halo has a row for each edge."""

    _setting_up = False

    def __init__(self, links: Links) -> None:
        perfect = links.network
        columns = perfect.rows + np.arange(len(perfect.tails))
        super().__init__(replace(perfect.block, halo=perfect.heads, columns=columns), perfect.facts)
        self.links, self.channel, self.transport = links, perfect.channel, perfect.transport
        self._node_keys = links.weather.keys_of(self.nodes)
        #: The method's iteration. Its first, second, … message is each delayed in a queue of its own.
        self.clock: Callable[[], int] = lambda: 0
        self._place = -1, 0
        self.blurs, self.asynchronous = bool(links.faults.noise), isinstance(links, UnpacedLinks)

    @property
    def perfect(self) -> Network:
        return self.links.network

    @property
    def slowness(self) -> float:  # type: ignore[override]
        return self.links.slowness

    def pause(self) -> None:
        self.links.pause()
        super().pause()

    def laplacian(self, v: Array) -> Array:
        return in_rows(lambda rows: self._product(self._with_halo(rows)), v, self.rows, "node")

    def exchange(self, v: Array) -> Array:
        return in_rows(self._with_halo, v, self.rows, "node")

    def exchange_edges(self, messages: Array) -> Array:
        keys = self.links.weather.edge_keys[:, OUT]
        return in_rows(lambda rows: self._round(rows, keys, slice(None))[1], messages, len(keys), "edge")

    def _with_halo(self, rows: Array) -> Array:
        return np.concatenate(self._round(rows, self._node_keys, self.tails))

    def _round(self, rows: Array, keys: Array, by_edge: Array | slice) -> tuple[Array, Array]:
        """The rows as they are decoded, and what each edge hears."""
        links, numbers = self.links, rows.dtype.kind == "f" and rows.shape[1] > 0
        if self._setting_up:
            return rows, links.deliver(rows[by_edge])
        now = self.clock()
        _, stream = self._place = now, (self._place[1] + 1 if self._place[0] == now else 0)
        arrived = self._begin(stream)
        if links.codec is None or not numbers:
            heard = links.carry(own := rows[by_edge])
        else:
            self.blurs, packed = True, links.encode(links.codec, rows.astype(float), keys)
            codes = np.where(arrived, links.carry(packed[by_edge]), packed[by_edge])
            rows, heard = np.split(
                links.codec.decode(np.concatenate([packed, codes]), rows.shape[1]), [len(rows)]
            )
            own = rows[by_edge]
        heard = links.noisy(heard, IN) if numbers else heard
        heard, arrived = links.late(f"rows {stream}", heard), links.late(f"arrived {stream}", arrived)
        return rows, np.where(arrived, heard, own)

    def _begin(self, stream: int) -> Array:
        return self.links.begin()[:, IN, None]

    def multicast(self, node: int, message: Array) -> tuple[Array, Array, Array] | None:
        """No later call could deliver a message that is late, so it is lost. Noise hits all hearers alike."""
        links, degree = self.links, int(self.all_degrees[node])
        if self.timetable and (self.timetable.facts.changes or self.timetable.facts.one_way):
            error = InputError("multicast needs a fixed graph of two-way edges: use exchange in its place")
            error.shared_by = self.transport.ranks
            raise error
        if self._setting_up:
            return self.perfect.multicast(node, message)
        both, weather = links.next_fate().arrives, links.weather
        if links.faults.delay:
            both = both & (
                np.hstack([weather.delays(np.array([links.round]), way) for way in (OUT, IN)]) == 0
            )
        arrives = both[:, IN]
        edges, own = np.flatnonzero(self.heads == node), np.flatnonzero(self.nodes == node)
        numbers, key = message.dtype.kind == "f", weather.keys_of(node)
        codec, wire = links.codec if numbers else None, message
        if numbers and links.faults.noise:
            wire = wire + weather.noise(key, links.round, message.size).reshape(message.shape)
        if codec is not None:
            self.blurs, wire = True, links.encode(codec, wire.reshape(1, -1).astype(float), key)[0]
        if weather.is_asleep(node, links.round):
            self.ledger.exchanges += 1
        else:
            wire = self.channel.multicast(node, degree, self._edges_of(node), wire)
            self.channel.tally.add(LOST, ~both[:, OUT] & (self.nodes[self.tails] == node))
        edges = edges[arrives[edges]]
        if not len(own) + len(edges):
            return None
        heard = wire if codec is None else codec.decode(wire[None], message.size).reshape(message.shape)
        return np.r_[own, self.tails[edges]], np.r_[self.degrees[own], -self.weights[edges]], heard

    @contextmanager
    def setup(self) -> Iterator[None]:
        before, self._setting_up = self._setting_up, True
        try:
            with super().setup():
                yield
        finally:
            self._setting_up = before

    def start_flood(self, x: Array, figures: Array) -> None:
        self.perfect.start_flood(x, figures)


def links_of(network: Network) -> Links:
    """For a method that handles codecs and faults itself. On a perfect network, links without either."""
    return network.links if isinstance(network, ImperfectNetwork) else Links(network, None, None, 0)


def simulated_time(network: Network, iterations: int) -> float | None:
    """In a simulation of asynchrony, the time since set-up."""
    links = network.links if isinstance(network, ImperfectNetwork) else None
    return iterations * links.tick if isinstance(links, SimulatedLinks) else None
