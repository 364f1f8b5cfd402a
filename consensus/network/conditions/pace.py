"""Links between nodes that step at their own pace: on real ranks, or simulated in one process."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from consensus.arrays import Array
from consensus.errors import InputError
from consensus.network.base import Network
from consensus.network.conditions.codecs import Codec
from consensus.network.conditions.draws import OUT, Fate
from consensus.network.links import Links
from consensus.network.tally import BYTES, MESSAGES

#: Ticks of the simulation in a mean step of the fastest node. With 1, its steps would all be equally long.
TICKS = 2


def parse_speeds(value: Any) -> tuple[float, ...] | None:
    """In the order of the nodes."""
    if value is None:
        return None
    try:
        words = [value] if isinstance(value, str) else list(value)
        speeds = tuple(float(part) for word in words for part in str(word).replace(",", " ").split())
    except (TypeError, ValueError):
        speeds = ()
    if isinstance(value, Mapping) or not speeds or not all(0 < speed < np.inf for speed in speeds):
        raise InputError(f"speeds must be a list with a positive number for each node, not {value!r:.60}")
    return speeds


class UnpacedLinks(Links):
    """In lockstep during set-up, until `release`."""

    free = False

    def release(self, take_in: Callable[[], None]) -> None:
        """`take_in` makes the method go through its backlog."""
        self.free, self._take_in = True, take_in

    def _signs(self, width: int) -> Array:
        return self.weather.signs(0, width)  # the two ends share no count of rounds


class SimulatedLinks(UnpacedLinks):
    """A round is a tick of the clock, in which each node ends its step with a chance that its speed sets.

    It then sends, and starts the next step from all that has arrived.
    """

    def __init__(self, network: Network, codec: Codec | None, seed: int, speeds: Array) -> None:
        super().__init__(network, codec, None, seed)
        self.tick = float(1 / (TICKS * speeds.max()))
        self._chances = self.tick * speeds[np.column_stack([network.nodes[network.tails], network.heads])]
        self._slowest = float(1 / (self.tick * speeds.min()))

    def release(self, take_in: Callable[[], None]) -> None:
        super().release(take_in)
        self._all_speak, self.turn = False, 2 * self._slowest  # to hear the news, and to answer it

    def next_fate(self) -> Fate:
        if not self.free:
            return super().next_fate()
        self.round += 1
        done = self.weather.awake(self.round, self._chances)
        return Fate(done, done)

    def late(self, stream: str, rows: Array, first: Callable[[], Array] | None = None) -> Array:
        if not self.free or first is None:
            return rows
        name = f"late {stream}"
        self.memory[name] = np.where(self._fate.sent[:, OUT, None], rows, self.memory.get(name, first()))
        return self.memory[name]


class FreeLinks(UnpacedLinks):
    """A round sends to each rank whose queue has room, and takes one message from each that has written."""

    def __init__(self, network: Network, codec: Codec | None, seed: int) -> None:
        super().__init__(network, codec, None, seed)
        self.mailbox = network.transport.mailbox()
        self._listening = False

    def begin(self, wanted: Array | None = None) -> Array:
        if not self.free:
            return super().begin(wanted)
        route, mailbox, speaks = self.network.edge_route[0], self.mailbox, not self._listening
        if speaks:
            self.round += 1
            self._channel.ledger.exchanges += 1
            mailbox.look()
        self._readers = [peer for peer in route.sends if speaks and mailbox.has_room(peer)]
        self._writers = mailbox.senders()
        arrives = np.full((self._edges, 2), speaks)
        for peer, edges in route.sends.items():
            arrives[edges] = peer in self._readers, peer in self._writers
        if speaks and not self._writers:
            os.sched_yield()  # where ranks share a core, the one with news should have it
        self._fate = Fate(arrives, arrives)
        return arrives

    def carry(self, rows: Array, lengths: Array | None = None) -> Array:
        if not self.free:
            return super().carry(rows, lengths)
        (route, reverse), wire = self.network.edge_route, np.ascontiguousarray(rows).view(np.uint8)
        every, transport = np.zeros((route.rows, wire.shape[1]), np.uint8), self._channel.transport
        every[: self._edges] = wire
        for peer in self._readers:
            self.mailbox.post(peer, message := wire[route.sends[peer]])
            transport.messages += 1
            transport.bytes += message.size
        for peer in self._writers:
            every[route.receives[peer]] = self.mailbox.take(peer).reshape(-1, wire.shape[1])
        self._channel.tally.add(MESSAGES, self._fate.sent[:, OUT])
        self._channel.tally.add(BYTES, self._fate.sent[:, OUT], wire.shape[1])
        return np.asarray(every[reverse].view(rows.dtype))

    def has_backlog(self) -> bool:
        self._listening = self.free and bool(self.mailbox.senders())
        return self._listening

    def pause(self) -> None:
        if self.free:
            self.mailbox.drain()
            self._take_in()
            channel = self._channel
            own = np.array([self.round, channel.ledger.exchanges], float)
            self.round, channel.ledger.exchanges = map(int, channel.transport.reduce(own, "max"))
