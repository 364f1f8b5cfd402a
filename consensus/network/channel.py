"""The one place through which every message passes, and the only one that writes the ledger."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from consensus.arrays import Array
from consensus.network.graph import OUT, GraphFacts, LocalGraph
from consensus.network.ledger import Communication
from consensus.network.routes import Route
from consensus.network.tally import ACK_BYTES, BYTES, KINDS, LOST, MESSAGES, STOPPING_BYTES, Tally
from consensus.network.transport import Transport

if TYPE_CHECKING:
    from consensus.network.flood import Flood


class Delivery(NamedTuple):
    """What becomes of a round's messages: two columns each, OUT and IN."""

    sent: Array
    arrives: Array

    def only(self, edges: Array) -> Delivery:
        sent = self.sent & edges
        return Delivery(sent, sent if self.arrives is self.sent else self.arrives & edges)


@dataclass
class Ride:
    """Reductions that travel beside the iterations."""

    #: The overall round in which all nodes have the result.
    arrival: int


class Channel:
    """Carries rounds and reductions over a transport, and counts each in the ledger."""

    #: Whether the ranks step at their own pace.
    out_of_step = False

    def __init__(self, graph: LocalGraph, transport: Transport | None = None) -> None:
        self.graph = graph
        self._transport = transport or Transport()
        self.ranks = self._transport.ranks
        #: This process's counts from set-up that the ledger still lacks; None if there are none.
        self._unsettled_setup: Array | None = None
        self.ledger = Communication()
        self.tally = Tally(len(graph.block.columns))
        #: The stopping signal, while it rides on the messages.
        self.flood: Flood | None = None
        self.setting_up = False
        self._riding: Ride | None = None
        self._earlier_reductions = 0  # those outside the ledger of a set-up that is under way
        self._links, self._tree_links = 2 * graph.facts.edges, 2 * (graph.facts.nodes - 1)

    @property
    def transport(self) -> Channel:
        """The channel stands in for the transport, so that `transport.reduce` is billed like any other."""
        return self

    def carry(self, route: Route, rows: Array) -> Array:
        """Run one round, in which every directed edge carries a row."""
        ledger, flood = self.ledger, self.flood
        ledger.exchanges += 1
        ledger.messages += self._links
        ledger.bytes += self._links * rows.itemsize * rows.shape[1]
        if flood is None or not flood.active:
            return self._transport.swap(route, rows)
        message, signal = (np.ascontiguousarray(a).view(np.uint8) for a in (rows, flood.outgoing(route)))
        ledger.bytes += self._links * signal.shape[1]
        ledger.stopping_bytes += self._links * signal.shape[1]
        both = self._transport.swap(route, np.hstack([message, signal]))
        flood.incoming(both[flood.heard(route), message.shape[1] :].copy().view(float))
        return both[:, : message.shape[1]].copy().view(rows.dtype)

    def begin(self, delivery: Delivery, everywhere: bool, rounds: int) -> None:
        """Count a round along the edges, whose parts `carry_edges` then moves."""
        self.ledger.exchanges += rounds
        if everywhere:
            self.ledger.messages += self._links
        else:
            self.tally.add(MESSAGES, delivery.sent[:, OUT])
        if delivery.arrives is not delivery.sent:
            self.lose(delivery.sent[:, OUT] & ~delivery.arrives[:, OUT])

    def lose(self, edges: Array) -> None:
        self.tally.add(LOST, edges)

    def carry_edges(self, rows: Array, sent: Array | None, lengths: Array | None = None) -> Array:
        """Send a row by each edge, or by those that are `sent`, cut to `lengths` bytes if given.

        Returns the rows that came the other way.
        """
        route, reverse = self.graph.edge_route
        wire = np.ascontiguousarray(rows).view(np.uint8)
        if lengths is not None:
            sizes = lengths if sent is None else sent * lengths
            self.tally.add(BYTES, sizes[:, OUT])
            every = sizes.take(self.graph.route_places)
            padded = np.zeros((len(wire), every.max(initial=0)), np.uint8)
            padded[:, : wire.shape[1]] = wire[:, : padded.shape[1]]
            heard = self._transport.swap_some(route, padded, every)
        elif sent is None:
            self.ledger.bytes += self._links * wire.shape[1]
            heard = self._transport.swap(route, wire)
        else:
            self.tally.add(BYTES, sent[:, OUT], wire.shape[1])
            heard = self._transport.swap_chosen(route, wire, sent.take(self.graph.route_places))
        return heard.take(reverse, axis=0).view(rows.dtype)

    def carry_entries(self, route: Route, wire: Array, counts: Array, chosen: Array | None) -> Array:
        """Send rows of bytes, `counts` by each edge: all of the route's, or the `chosen` ones."""
        self.tally.add(BYTES, counts, wire.shape[1])
        return (
            self._transport.swap(route, wire)
            if chosen is None
            else self._transport.swap_chosen(route, wire, chosen, waits=self.setting_up)
        )

    def acknowledge(self, arrives: Array) -> None:
        """Answer each message that arrived with a byte."""
        answers = arrives[:, ::-1]
        for kind in (BYTES, ACK_BYTES):
            self.tally.add(kind, answers[:, OUT])
        self._transport.acknowledge(self.graph.edge_route[0], answers.take(self.graph.route_places))

    def carry_signal(self, up: Array, round_: int) -> None:
        """Send the stopping signal by itself on the edges that are up, as the messages may be lost."""
        if (flood := self.flood) is not None and flood.active:
            signal = flood.outgoing(self.graph.edge_route[0])
            self.tally.add(STOPPING_BYTES, up[:, OUT], signal.itemsize * signal.shape[1])
            flood.incoming(self.carry_edges(signal, up), up, round_)

    def multicast(self, node: int, degree: int, message: Array) -> Array:
        """Run one round, in which a single node speaks."""
        self.ledger.exchanges += 1
        self.ledger.messages += degree
        self.ledger.bytes += degree * message.nbytes
        self.tally.add_known(self.graph.edges_of(node), message.nbytes)
        return self._transport.multicast(node, message)

    def carry_letters(
        self,
        letters: Mapping[int, list[Any]],
        senders: Sequence[int],
        edges: Sequence[tuple[int, int]] | None,
    ) -> list[Any]:
        """Run one round in which a few edges carry a message, and return what the ranks in `senders` sent.

        `letters` are by rank. `edges` has each message's edge and bytes, or is None while the problem is
        still being laid out.
        """
        if edges is not None:
            self.ledger.exchanges += 1
            self.tally.add_messages(edges)
        return self._transport.pass_letters(letters, senders)

    def pass_within(self, letters: list[Any]) -> list[Any]:
        """Deliver the letters of a round whose two ends lie in this process."""
        return self._transport.pass_within(letters)

    def pass_rounds(self, rounds: int) -> None:
        """Count rounds in which nothing is sent."""
        self.ledger.exchanges += rounds

    def reduce(self, values: ArrayLike, operation: Literal["sum", "max"]) -> Array:
        numbers = np.array(values, dtype=float)
        self.count_reduction(numbers.nbytes)
        return self._transport.reduce(numbers, operation)

    def combine(self, sums: Array, maxima: Array, size: Callable[[Array, Array], int]) -> tuple[Array, Array]:
        """Reduce sums and maxima in one reduction. `size` gives a message's bytes from the two totals."""
        if sums.size:
            sums = self._transport.reduce(sums.astype(float), "sum")
        if maxima.size:
            maxima = self._transport.reduce(maxima.astype(float), "max")
        self.count_reduction(size(sums, maxima))
        return sums, maxima

    def count_reduction(self, size: int) -> None:
        """Count one reduction, whose messages hold `size` bytes. `pricing` gives the rule."""
        ledger, price = self.ledger, self.graph.facts.reduction
        # Whole messages, which come to the mean number of tries over the reductions.
        done = ledger.reductions + self._earlier_reductions
        tries = round((done + 1) * price.tries) - round(done * price.tries)
        ledger.reductions += 1
        ledger.reduction_rounds += price.rounds * (self._riding is None)
        if self._riding is not None:
            self._riding.arrival += price.rounds
        ledger.reduction_messages += self._tree_links * tries
        ledger.reduction_bytes += self._tree_links * (round(size * price.tries) + price.acknowledged)

    @contextmanager
    def riding(self) -> Iterator[Ride]:
        """Let the reductions made inside travel along the tree during the rounds that follow.

        Their messages and bytes count at once. Whoever uses their results must first call `wait_for`.
        """
        self._riding = Ride(self.ledger.overall_rounds)
        try:
            yield self._riding
        finally:
            self._riding = None

    def wait_for(self, arrival: int) -> None:
        """Count the rounds that are still missing until a ride has arrived."""
        self.ledger.reduction_rounds += max(0, arrival - self.ledger.overall_rounds)

    def end_iteration(self) -> None:
        """Mark the end of an iteration, for a channel that keeps a record."""

    def unsettled(self, *, clear: bool = False) -> Array | None:
        """Return this process's counts that the ledger lacks: the iterations', then those of set-up.

        Whether there are any is the same on all processes.
        """
        parts = self.tally.unsettled(clear=clear), self._unsettled_setup
        if clear:
            self._unsettled_setup = None
        # A rank that is out of step cannot know whether another has had a round since.
        if all(part is None for part in parts) and not self.out_of_step:
            return None
        return np.concatenate([np.zeros(len(KINDS)) if part is None else part for part in parts])

    def settle(self) -> None:
        """Bring the ledger up to date. This reduction is no cost of the method, and is not counted."""
        own = self.unsettled(clear=True)
        if own is not None:
            self.ledger = self.with_totals(self._transport.reduce(own, "sum"))

    def with_totals(self, totals: Array) -> Communication:
        """Return the ledger plus the sum of all processes' unsettled counts."""
        ledger = copy(self.ledger)
        for name, count in zip((*KINDS, *map(_in_setup, KINDS)), totals.tolist(), strict=True):
            setattr(ledger, name, getattr(ledger, name) + int(count))
        return ledger

    def add_counts_of(self, earlier: Channel) -> None:
        """Add the settled counts of a closed channel on the same edges."""
        self.settle()
        self.ledger += earlier.ledger
        self.tally.add_table(earlier.tally.snapshot())

    def align(self) -> None:
        """Give ranks that are out of step the fastest one's count of rounds."""
        self.ledger.exchanges = int(
            self._transport.reduce(np.array([self.ledger.exchanges], float), "max")[0]
        )

    def resume(self, counts: dict[str, int]) -> None:
        """Replace all counts so far by those of a checkpoint."""
        self.unsettled(clear=True)
        self.ledger = Communication(**counts)
        if "reduction_rounds" not in counts:  # before format 3, reductions had no price but their bytes
            self.ledger = priced(self.ledger, self.graph.facts)

    @contextmanager
    def setup(self) -> Iterator[None]:
        """Book the rounds made inside as set-up. This makes no global call."""
        ledger, flood, was_setting_up = self.ledger, self.flood, self.setting_up
        earlier_reductions = self._earlier_reductions
        unsettled = self.tally.unsettled(clear=True)
        self._earlier_reductions += ledger.reductions
        self.ledger = Communication()
        self.flood = None
        self.setting_up = True
        try:
            yield
        finally:
            for name in (field.name for field in fields(ledger)):
                setattr(
                    ledger, _in_setup(name), getattr(ledger, _in_setup(name)) + getattr(self.ledger, name)
                )
            if (inside := self.tally.unsettled(clear=True)) is not None:
                self._unsettled_setup = inside + (
                    0 if self._unsettled_setup is None else self._unsettled_setup
                )
            self.tally.put_back(unsettled)
            self.ledger, self.flood, self.setting_up = ledger, flood, was_setting_up
            self._earlier_reductions = earlier_reductions


def unbilled(channel: Channel) -> Transport:
    """Return the transport itself, whose calls no ledger counts.

    It is for the driver's bookkeeping alone, and docs/method.md lists every use. `check_method` fails a
    method that takes this way.
    """
    return channel._transport


def _in_setup(count: str) -> str:
    """Return the name under which set-up books a count."""
    return f"setup_{count}" if count in ("exchanges", "messages", "bytes") else count


def priced(sent: Communication, facts: GraphFacts) -> Communication:
    """Add the whole price of their reductions to counts that an earlier release stored."""
    price, links = facts.reduction, 2 * (facts.nodes - 1)
    payload = round(sent.reduction_bytes / max(1, links) * price.tries) + sent.reductions * price.acknowledged
    return replace(
        sent,
        reduction_rounds=sent.reductions * price.rounds,
        reduction_messages=links * round(sent.reductions * price.tries),
        reduction_bytes=links * payload,
    )
