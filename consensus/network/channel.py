"""The one place through which every message passes, and the only one that writes the ledger."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from consensus.arrays import Array
from consensus.network.flood import Flood
from consensus.network.graph import OUT, GraphFacts, LocalGraph
from consensus.network.ledger import Communication
from consensus.network.routes import Route
from consensus.network.tally import ACK_BYTES, BYTES, KINDS, LOST, MESSAGES, STOPPING_BYTES, Tally
from consensus.network.transport import Transport


class Fate(NamedTuple):
    """What becomes of a round's messages: two columns each, OUT and IN."""

    sent: Array
    arrives: Array

    def only(self, edges: Array) -> Fate:
        sent = self.sent & edges
        return Fate(sent, sent if self.arrives is self.sent else self.arrives & edges)


class Channel:
    #: Whether the ranks step at their own pace.
    out_of_step = False

    def __init__(self, graph: LocalGraph, transport: Transport | None = None) -> None:
        self.graph, self.transport = graph, transport or Transport()
        self.ledger, self.tally = Communication(), Tally(len(graph.block.columns))
        #: The stopping signal, while it rides on the messages.
        self.flood: Flood | None = None
        self.setting_up = False
        self._earlier_reductions = 0  # those outside the ledger of a set-up that is under way
        self._links, self._tree_links = 2 * graph.facts.edges, 2 * (graph.facts.nodes - 1)

    def carry(self, route: Route, rows: Array) -> Array:
        """One round, in which every directed edge carries a row."""
        ledger, flood = self.ledger, self.flood
        ledger.exchanges += 1
        ledger.messages += self._links
        ledger.bytes += self._links * rows.itemsize * rows.shape[1]
        if flood is None or not flood.active:
            return self.transport.swap(route, rows)
        message, signal = (np.ascontiguousarray(a).view(np.uint8) for a in (rows, flood.outgoing(route)))
        ledger.bytes += self._links * signal.shape[1]
        ledger.stopping_bytes += self._links * signal.shape[1]
        both = self.transport.swap(route, np.hstack([message, signal]))
        flood.incoming(both[flood.heard(route), message.shape[1] :].copy().view(float))
        return both[:, : message.shape[1]].copy().view(rows.dtype)

    def begin(self, fate: Fate, everywhere: bool, rounds: int) -> None:
        """Count a round along the edges, whose parts `carry_edges` then moves."""
        self.ledger.exchanges += rounds
        if everywhere:
            self.ledger.messages += self._links
        else:
            self.tally.add(MESSAGES, fate.sent[:, OUT])
        if fate.arrives is not fate.sent:
            self.lose(fate.sent[:, OUT] & ~fate.arrives[:, OUT])

    def lose(self, edges: Array) -> None:
        self.tally.add(LOST, edges)

    def carry_edges(self, rows: Array, sent: Array | None, lengths: Array | None = None) -> Array:
        """A row by each edge, or by those that are `sent`, or as many of its bytes as `lengths` says.

        Returns the rows that came the other way.
        """
        (route, reverse), wire = self.graph.edge_route, np.ascontiguousarray(rows).view(np.uint8)
        if lengths is not None:
            sizes = lengths if sent is None else sent * lengths
            self.tally.add(BYTES, sizes[:, OUT])
            every = sizes.take(self.graph.route_places)
            padded = np.zeros((len(wire), every.max(initial=0)), np.uint8)
            padded[:, : wire.shape[1]] = wire[:, : padded.shape[1]]
            heard = self.transport.swap_some(route, padded, every)
        elif sent is None:
            self.ledger.bytes += self._links * wire.shape[1]
            heard = self.transport.swap(route, wire)
        else:
            self.tally.add(BYTES, sent[:, OUT], wire.shape[1])
            heard = self.transport.swap_chosen(route, wire, sent.take(self.graph.route_places))
        return heard.take(reverse, axis=0).view(rows.dtype)

    def carry_entries(self, route: Route, wire: Array, counts: Array, chosen: Array | None) -> Array:
        """Rows of bytes, of which each edge sends `counts`: all of the route's, or the `chosen` ones."""
        self.tally.add(BYTES, counts, wire.shape[1])
        return (
            self.transport.swap(route, wire)
            if chosen is None
            else self.transport.swap_chosen(route, wire, chosen, waits=self.setting_up)
        )

    def acknowledge(self, arrives: Array) -> None:
        """Answer each message that arrived with a byte."""
        answers = arrives[:, ::-1]
        for kind in (BYTES, ACK_BYTES):
            self.tally.add(kind, answers[:, OUT])
        self.transport.acknowledge(self.graph.edge_route[0], answers.take(self.graph.route_places))

    def carry_signal(self, up: Array, round_: int) -> None:
        """The stopping signal by itself, on the edges that are up, as the messages may be lost."""
        if (flood := self.flood) is not None and flood.active:
            signal = flood.outgoing(self.graph.edge_route[0])
            self.tally.add(STOPPING_BYTES, up[:, OUT], signal.itemsize * signal.shape[1])
            flood.incoming(self.carry_edges(signal, up), up, round_)

    def multicast(self, node: int, degree: int, message: Array) -> Array:
        """One round, in which a single node speaks."""
        self.ledger.exchanges += 1
        self.ledger.messages += degree
        self.ledger.bytes += degree * message.nbytes
        self.tally.add_known(self.graph.edges_of(node), message.nbytes)
        return self.transport.multicast(node, message)

    def pass_rounds(self, rounds: int) -> None:
        """Rounds in which nothing is sent."""
        self.ledger.exchanges += rounds

    def reduce(self, values: ArrayLike, operation: Literal["sum", "max"]) -> Array:
        numbers = np.array(values, dtype=float)
        self.count_reduction(numbers.nbytes)
        return self.transport.reduce(numbers, operation)

    def combine(self, sums: Array, maxima: Array) -> tuple[Array, Array]:
        """Sums and maxima that share the messages of one reduction. The caller counts it."""
        pairs: tuple[tuple[Array, Literal["sum", "max"]], ...] = (sums, "sum"), (maxima, "max")
        totals = [self.transport.reduce(own.astype(float), how) if own.size else own for own, how in pairs]
        return totals[0], totals[1]

    def count_reduction(self, size: int) -> None:
        """One reduction, whose messages hold `size` bytes. `pricing` gives the rule."""
        ledger, price = self.ledger, self.graph.facts.reduction
        # Whole messages, which come to the mean number of tries over the reductions.
        done = ledger.reductions + self._earlier_reductions
        tries = round((done + 1) * price.tries) - round(done * price.tries)
        ledger.reductions += 1
        ledger.reduction_rounds += price.rounds
        ledger.reduction_messages += self._tree_links * tries
        ledger.reduction_bytes += self._tree_links * (round(size * price.tries) + price.acknowledged)

    def end_iteration(self) -> None:
        """For a channel that keeps a record."""

    def settle(self) -> None:
        """Bring the ledger up to date. This reduction is no cost of the method, and is not counted."""
        own = self.tally.unsettled(clear=True)
        if own is None and self.out_of_step:  # another rank may have had a round since
            own = np.zeros(len(KINDS))
        if own is not None:
            self.ledger = self.with_totals(self.transport.reduce(own, "sum"))

    def with_totals(self, totals: Array) -> Communication:
        """The ledger, plus the sum of all processes' unsettled counts."""
        pairs = zip(KINDS, totals.tolist(), strict=True)
        return replace(self.ledger, **{name: getattr(self.ledger, name) + int(n) for name, n in pairs})

    def align(self) -> None:
        """Ranks that are out of step take the fastest one's count of rounds."""
        self.ledger.exchanges = int(self.transport.reduce(np.array([self.ledger.exchanges], float), "max")[0])

    def resume(self, counts: dict[str, int]) -> None:
        self.ledger = Communication(**counts)
        if "reduction_rounds" not in counts:  # before format 3, reductions had no price but their bytes
            self.ledger = priced(self.ledger, self.graph.facts)

    @contextmanager
    def setup(self) -> Iterator[None]:
        self.settle()
        outside = self.ledger, self.flood, self.setting_up, self._earlier_reductions
        self._earlier_reductions += self.ledger.reductions
        self.ledger, self.flood, self.setting_up = Communication(), None, True
        try:
            yield
            self.settle()
        finally:
            inside, (self.ledger, self.flood, self.setting_up, self._earlier_reductions) = (
                self.ledger,
                outside,
            )
            for name in (field.name for field in fields(inside)):
                booked = f"setup_{name}" if name in ("exchanges", "messages", "bytes") else name
                setattr(self.ledger, booked, getattr(self.ledger, booked) + getattr(inside, name))


def priced(sent: Communication, facts: GraphFacts) -> Communication:
    """Counts that an earlier release stored, with the whole price of their reductions."""
    price, links = facts.reduction, 2 * (facts.nodes - 1)
    payload = round(sent.reduction_bytes / max(1, links) * price.tries) + sent.reductions * price.acknowledged
    return replace(
        sent,
        reduction_rounds=sent.reductions * price.rounds,
        reduction_messages=links * round(sent.reductions * price.tries),
        reduction_bytes=links * payload,
    )
