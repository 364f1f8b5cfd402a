"""Links that may encode, lose and delay: one row per directed edge, and the bytes that really travel."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from consensus.arrays import Array
from consensus.network.base import Network
from consensus.network.conditions.codecs import Codec
from consensus.network.conditions.draws import CODEC, IN, OUT, Fate, Weather
from consensus.network.conditions.faults import Faults
from consensus.network.tally import ACK_BYTES, BYTES, LOST, MESSAGES

#: After a correction that vanished in a narrow codec, its unit shrinks by this much: half of float16's range.
UNDERFLOW = 2.0**-12


def _hartley(rows: Array) -> Array:
    """A rotation that is its own inverse. After random signs, it leaves any row nearly Gaussian."""
    spectrum = np.fft.fft(rows, norm="ortho")
    return np.asarray(spectrum.real - spectrum.imag)


class Corrections(NamedTuple):
    told: Array  # what each edge's head decodes, if it arrives
    heard: Array  # zero where nothing arrived
    arrives: Array  # two columns, OUT and IN


class Links:
    """A round begins with `begin`, which says what becomes of its messages. `carry` moves their parts."""

    #: The rounds that an edge waits for its turn, on average and at most.
    turn = lull = 1.0
    #: Whether the edges take their turns in a given order, and not at random or all at once.
    ordered = False

    def __init__(self, network: Network, codec: Codec | None, faults: Faults | None, seed: int) -> None:
        self.network, self.codec, self.faults = network, codec, faults or Faults()
        self.weather = Weather(self.faults, seed, network.nodes[network.tails], network.heads)
        self._channel, self._edges = network.channel, len(network.tails)
        #: With `memory`, whose arrays have a row per edge, these are all that a checkpoint has to save.
        self.round = self.reviewed = 0
        self.memory: dict[str, Array] = {}
        self._fate = self.weather.fate(0, None)
        self._everywhere = True
        #: Whether all edges speak in every round.
        self._all_speak = not self.faults.sleep

    @property
    def slowness(self) -> float:
        """About how many rounds news takes to cross an edge."""
        return self.faults.slowness * self.turn

    @property
    def delivery(self) -> float:
        """The chance that an edge delivers a message in a round."""
        return self.faults.delivery / self.turn

    @property
    def in_use(self) -> Array | None:
        """For a method with state on the edges, a column of those to keep it on; None for all."""
        return self.memory.get("in use")

    def review_edges(self) -> bool:
        """Bring `in_use` up to date, and tell whether it changed on any process."""
        return False

    def has_backlog(self) -> bool:
        """Whether more messages have arrived, which the next round would take in without sending any."""
        return False

    def pause(self) -> None:
        """Let every message that is on its way between ranks arrive."""

    def _awaited(self) -> Array | bool:
        """The edges, OUT and IN, whose turn will come."""
        return True

    def next_fate(self) -> Fate:
        self.round += 1
        if self.faults.burst:
            self.memory["burst"] = self.weather.in_burst(self.round, self.memory.get("burst"))
        return self.weather.fate(self.round, self.memory.get("burst"))

    def begin(self, wanted: Array | None = None) -> Array:
        """Start a round, on all edges or the `wanted` ones. Returns which messages arrive, OUT and IN."""
        channel, fate = self._channel, self.next_fate()
        sent, arrives = self._fate = fate if wanted is None else Fate(*(wanted & mask for mask in fate))
        self._everywhere = wanted is None and self._all_speak
        channel.ledger.exchanges += 1
        if self._everywhere:
            channel.ledger.messages += 2 * self.network.facts.edges
        else:
            channel.tally.add(MESSAGES, sent[:, OUT])
        if self.faults.loses:
            channel.tally.add(LOST, sent[:, OUT] & ~arrives[:, OUT])
        channel.carry_signal(self.network.edge_route[0])
        return arrives

    def carry(self, rows: Array, lengths: Array | None = None) -> Array:
        """Send a row by each edge, or as many of its bytes as `lengths` says, OUT and IN.

        Returns the rows that came the other way. A lost message crosses MPI too, and the caller drops it.
        """
        wire, sent = np.ascontiguousarray(rows).view(np.uint8), self._fate.sent
        if lengths is None and self._everywhere:
            route, reverse = self.network.edge_route
            self._channel.ledger.bytes += 2 * self.network.facts.edges * wire.shape[1]
            heard = self._channel.transport.swap(route, wire)[reverse]
        elif lengths is None:
            self._channel.tally.add(BYTES, sent[:, OUT], wire.shape[1])
            heard = self._swap_chosen(wire, sent)
        else:
            sizes = sent * lengths
            self._channel.tally.add(BYTES, sizes[:, OUT])
            heard = self._swap_some(wire, sizes)
        return heard.view(rows.dtype)

    def acknowledge(self) -> None:
        """Answer each message that arrived with a byte. Acknowledgements are reliable."""
        if self.faults.loses:
            answers = self._fate.arrives[:, ::-1]
            for kind in (BYTES, ACK_BYTES):
                self._channel.tally.add(kind, answers[:, OUT])
            self._swap_chosen(np.ones((self._edges, 1), np.uint8), answers)

    def _swap_chosen(self, wire: Array, chosen: Array) -> Array:
        route, reverse = self.network.edge_route
        return self._channel.transport.swap_chosen(route, wire, chosen.take(self._by_row)).take(
            reverse, axis=0
        )

    @cached_property
    def _by_row(self) -> Array:
        """For each row of the route, its place in a flattened array of OUT and IN."""
        (route, reverse), edges = self.network.edge_route, np.arange(self._edges)
        places = np.zeros(route.rows, int)
        places[reverse], places[edges] = 2 * edges + IN, 2 * edges + OUT
        return places

    def _swap_some(self, wire: Array, sizes: Array) -> Array:
        route, reverse = self.network.edge_route
        every = sizes.take(self._by_row)
        padded = np.zeros((self._edges, every.max(initial=0)), np.uint8)
        padded[:, : wire.shape[1]] = wire[:, : padded.shape[1]]
        return np.asarray(self._channel.transport.swap_some(route, padded, every)[reverse])

    def until_delivered(self) -> Iterator[Array]:
        """Rounds on the edges that have yet to deliver, each of which yields which messages arrive.

        Where messages can go missing, each round takes one reduction to learn whether it was the last.
        """
        pending = None
        while True:
            arrives = self.begin(pending)
            yield arrives
            self.acknowledge()
            pending = (~arrives if pending is None else pending & ~arrives) & self._awaited()
            if (self.delivery == 1 and self.lull == 1) or not self.network.max([pending.any()])[0]:
                break
        self.wait()

    def wait(self) -> None:
        """Let the rounds pass in which delayed messages arrive."""
        for _ in range(self.faults.delay):
            self.next_fate()
        self._channel.ledger.exchanges += self.faults.delay

    def deliver(self, rows: Array) -> Array:
        """Rows as they are, sent again until all have arrived. An edge that is never up keeps its own."""
        heard = rows.copy()
        for arrives in self.until_delivered():
            np.copyto(heard, self.carry(rows), where=arrives[:, IN, None])
        return heard

    def encode(self, codec: Codec, rows: Array, keys: Array) -> Array:
        draws = self.weather.draws(keys, CODEC, self.round, rows.shape[1]) if codec.is_random else rows[:, :0]
        return codec.encode(rows, draws)

    def noisy(self, rows: Array, direction: int) -> Array:
        if not self.faults.noise:
            return rows
        return rows + self.weather.noise(self.weather.edge_keys[:, direction], self.round, rows.shape[1])

    def send(self, rows: Array) -> tuple[Array, Array]:
        """One round without a codec. Returns the rows that came the other way, and a column of which did."""
        arrives = self.begin(self.in_use)
        return self.noisy(self.carry(rows), IN), arrives[:, IN, None]

    def correct(self, rows: Array) -> Corrections:
        """One round of encoded corrections to values of which both ends keep a copy.

        Noise comes before the codec, so that it acts on the value that is meant and the copies stay equal.
        """
        assert self.codec is not None
        codec, arrives, width = self.codec.contractive(), self.begin(self.in_use), rows.shape[1]
        units = (
            self.memory.setdefault("units", np.ones((self._edges, 2))) if codec.narrow else np.ones((1, 2))
        )
        rows, signs = (
            self.noisy(rows, OUT) / units[:, :1],
            self._signs(width * codec.evenly),
        )
        packed = self.encode(
            codec, _hartley(signs * rows) if codec.evenly else rows, self.weather.edge_keys[:, OUT]
        )
        heard = np.where(arrives[:, IN, None], self.carry(packed), packed)  # silence is no valid code
        self.acknowledge()
        both = codec.decode(np.concatenate([packed, heard]), width).reshape(2, self._edges, width)
        if codec.evenly:
            both = signs * _hartley(both)
        if codec.narrow:
            largest = np.abs(both).max(axis=2).T
            both *= units.T[:, :, None]
            units *= np.where(arrives, np.maximum(largest, UNDERFLOW), 1)
            np.maximum(units, 1e-280, out=units)
        return Corrections(both[OUT], np.where(arrives[:, IN, None], both[IN], 0), arrives)

    def _signs(self, width: int) -> Array:
        return self.weather.signs(self.round, width)

    def late(self, stream: str, rows: Array, first: Callable[[], Array] | None = None) -> Array:
        """`rows` as they were when each edge's last message that has come through was sent.

        No message overtakes another. Before any has come through, the rows are `first()`, or zeros.
        """
        longest = self.faults.delay
        if not longest:
            return rows
        past = self.memory.get(f"late {stream}")
        if past is None or past.shape[2:] != rows.shape[1:] or past.dtype != rows.dtype:
            past = np.repeat((first() if first else np.zeros_like(rows))[:, None], longest + 1, axis=1)
        past = self.memory[f"late {stream}"] = np.concatenate([rows[:, None], past[:, :-1]], axis=1)
        ages = np.arange(min(longest, self.round))
        held_up = self.weather.delays(self.round - ages) > ages
        return np.asarray(past[np.arange(self._edges), (held_up * (ages + 1)).max(axis=1, initial=0)])

    def forget(self, *prefixes: str) -> None:
        self.memory = {name: rows for name, rows in self.memory.items() if not name.startswith(prefixes)}
