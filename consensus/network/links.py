"""Rounds along the directed edges, in which the network's policies each have their say."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple

import numpy as np

from consensus.arrays import Array, plus_multiple
from consensus.network.channel import Channel, Delivery
from consensus.network.conditions import Conditions
from consensus.network.conditions.coding import Coding
from consensus.network.conditions.draws import Draws
from consensus.network.graph import IN, OUT
from consensus.saved import Saved

#: The chance that some edge has not delivered when the nodes first ask whether all have.
UNLIKELY = 0.01


class Copies(NamedTuple):
    """A value for each edge, of which both ends keep a copy."""

    told: Array  # what the edge's head holds of this end's value
    heard: Array  # what this end holds of the head's


class Links:
    """A round begins with `begin`, which says what becomes of its messages. `carry` moves their parts."""

    _saved: ClassVar[Saved] = {
        "network round": ("shared", "round"),
        "network review": ("shared", "schedule.reviewed"),
        "network memory": ("edge", "memory"),
        "network blurred": ("shared", "blurred"),
    }

    def __init__(self, channel: Channel, conditions: Conditions) -> None:
        self.channel, self.graph, self.conditions = channel, channel.graph, conditions
        self.faults, self.schedule, self.pace = conditions.faults, conditions.schedule, conditions.pace
        self.draws = Draws(conditions.seed, self.graph.nodes[self.graph.tails], self.graph.heads)
        self.coding = Coding(conditions.codec, self.draws) if conditions.codec else None
        self.round = 0
        #: What the policies keep from round to round, with a row per edge.
        self.memory: dict[str, Array] = self.schedule.first_memory()
        #: Whether messages carry errors that do not shrink as the method converges.
        self.blurred = bool(self.faults.noise or self.faults.alteration)
        #: Whether any message has been handed to a user's fault.
        self.has_altered = False
        everywhere = np.ones((len(self.graph.tails), 2), bool)
        self._all = Delivery(everywhere, everywhere)
        #: The delivery of a round in which all goes well.
        self._delivery = self.everything = self._all
        #: Whether a sender learns what has arrived. A one-way edge carries no acknowledgement.
        self.acknowledges = not self.schedule.facts.one_way

    @property
    def in_use(self) -> Array | None:
        """For a method with state on the edges, a column of those to keep it on; None for all."""
        return self.memory.get("in use")

    @property
    def sent(self) -> Array:
        """Which messages of the current round are sent, OUT and IN."""
        return self._delivery.sent

    @property
    def clock(self) -> tuple[int, int]:
        return self.round, self.pace.common_round(self.round)

    def keep_to(self, edges: Array) -> None:
        """Let only these edges carry messages from here on. Both ends of an edge must agree."""
        used = np.column_stack([edges, edges])
        self.everything = Delivery(used, used)

    def review_edges(self) -> bool:
        """Bring `in_use` up to date, and tell whether it changed on any process."""
        changed = self.schedule.review(self.round, self.memory)
        return changed is not None and bool(self.channel.reduce([changed], "max")[0])

    def delivery_in(self, round_: int, memory: dict[str, Array]) -> Delivery:
        """Return which messages of a round are sent and which arrive. Rounds count from 1."""
        delivery = self.faults.delivery_masks(self.everything, self.draws, round_, memory)
        up = self.schedule.up(round_, memory)
        return delivery if up is None else Delivery(up, up) if delivery is self._all else delivery.only(up)

    def begin(self, wanted: Array | None = None) -> Array:
        """Start a round, on all edges or the `wanted` ones. Returns which messages arrive, OUT and IN."""
        rounds = int(self.pace.speaks)
        self.round += rounds
        delivery = self.pace.delivery_masks(self.round, self.memory, self.delivery_in, self.draws)
        delivery = self._delivery = (
            delivery.only(wanted) if wanted is not None and self.acknowledges else delivery
        )
        self.channel.begin(delivery, delivery.sent is self._all.sent, rounds)
        if self.channel.flood is not None:
            up = self.schedule.at(self.round)
            self.channel.carry_signal(self._all.sent if up is None else up[0], self.round)
        return delivery.arrives

    def carry(self, rows: Array, lengths: Array | None = None) -> Array:
        """Send a row by each edge, or as many of its bytes as `lengths` says, OUT and IN.

        Returns the rows that came the other way. A lost message crosses MPI too, and the caller drops it.
        """
        sent = self._delivery.sent
        return self.channel.carry_edges(rows, None if sent is self._all.sent else sent, lengths)

    def arrived(self, rows: Array, direction: int) -> Array:
        """Return the rows with zeros for the edges whose message of this round did not arrive."""
        arrives = self._delivery.arrives
        everything = arrives is self._all.arrives or np.count_nonzero(arrives) == arrives.size
        return rows if everything else np.where(arrives[:, direction, None], rows, 0)

    def acknowledge(self) -> None:
        """Acknowledge the messages that arrived, if any can be lost. Acknowledgements are reliable."""
        if self.faults.loses and self.acknowledges:
            self.channel.acknowledge(self._delivery.arrives)

    def wait(self, rounds: int) -> None:
        """Let rounds pass in which nothing is sent."""
        for _ in range(rounds):
            self.round += 1
            self.delivery_in(self.round, self.memory)
        self.channel.pass_rounds(rounds)

    def enough_rounds(self, miss: float) -> int:
        """Return the rounds after which an edge has delivered a message, but for the chance `miss`."""
        facts, faults = self.schedule.facts, self.faults
        turns = (
            1 if facts.period or facts.ordered else facts.lull
        )  # edges that are drawn take their turn by chance
        rate = -math.log1p(-faults.delivery / turns) if faults.delivery < turns else math.inf
        rate = min(rate, 1 / faults.length) if faults.burst else rate
        return math.ceil(max(1, math.ceil(-math.log(miss) / rate)) * facts.lull / turns)

    def attempts(self, rounds: int | None = None) -> Iterator[Array]:
        """Run rounds on the edges that have yet to deliver, and yield which messages arrive in each.

        Without a number of `rounds` they go on until all have. That takes a reduction to learn, which is
        made once it is likely. Then the rounds pass in which delayed messages come in.
        """
        pending, certain = None, self.faults.delivery == 1 and self.schedule.facts.period
        while True:
            for _ in range(rounds or self.enough_rounds(UNLIKELY / max(1, 2 * self.graph.facts.edges))):
                arrives = self.begin(pending)
                yield arrives
                self.acknowledge()
                pending = (
                    (self.everything.sent if pending is None else pending)
                    & ~arrives
                    & self.memory.get("recurring", True)
                )
            if rounds or certain or not self.channel.reduce([np.any(pending)], "max")[0]:
                break
        self.wait(self.faults.delay)

    def deliver(self, rows: Array) -> Array:
        """Send rows uncompressed until all have arrived. An edge that is never up keeps its own."""
        heard = rows.copy()
        for arrives in self.attempts():
            np.copyto(heard, self.carry(rows), where=arrives[:, IN, None])
        return heard

    def noisy(self, rows: Array, direction: int) -> Array:
        """Return the rows that leave or that come, with noise, and as a user's fault alters them."""
        rows = self.faults.noisy(rows, self.draws, self.draws.edge_keys[:, direction], self.round)
        if self.faults.alteration is None:
            return rows
        ends = self.graph.labels[self.graph.tails], self.graph.labels[self.graph.block.columns]
        self.has_altered = True
        return self.faults.altered(rows, self.round, ends[direction], ends[1 - direction])

    def send(self, rows: Array) -> tuple[Array, Array]:
        """Run one round without a codec. Return the rows that came back, and which messages arrived."""
        arrives = self.begin(self.in_use)
        return self.noisy(self.carry(rows), IN), arrives

    def correct(self, copies: Copies, corrections: Array, rate: float = 1.0) -> tuple[Copies, Array, Copies]:
        """Run one round that adds encoded corrections to the copies.

        Also returns which messages arrived, and the corrections as they are decoded if they do.
        Noise comes before the codec, so that it acts on the value that is meant and the copies stay equal.
        """
        assert self.coding is not None
        arrives = self.begin(self.in_use)
        packed, decoded = self.coding.encoded(
            self.noisy(corrections, OUT), slice(None), self.clock, self.memory
        )
        both = decoded(self.carry(packed), arrives)
        told, heard = both[OUT], both[IN]
        self.acknowledge()
        out = self.arrived(told, OUT)
        back = self.arrived(heard, IN)
        return (
            Copies(plus_multiple(copies.told, rate, out), plus_multiple(copies.heard, rate, back)),
            arrives,
            Copies(told, heard),
        )

    def late(
        self,
        stream: str,
        rows: Array,
        first: Callable[[], Array] | None = None,
        memory: dict[str, Array] | None = None,
        edges: Array | slice = slice(None),
    ) -> Array:
        """Return `rows` as each edge's end may use them by now; `first()` or zeros until any have come.

        Where there is not one row to an edge, `edges` has each row's, and the caller keeps the `memory`.
        """
        memory = self.memory if memory is None else memory
        rows = self.faults.delayed(rows, self.draws, self.round, memory, f"late {stream}", first, edges)
        return rows if first is None else self.pace.held(rows, memory, f"held {stream}", first, edges)

    def forget(self, stream: str) -> None:
        names = (stream, f"late {stream}", f"held {stream}")
        self.memory = {name: rows for name, rows in self.memory.items() if not name.startswith(names)}
