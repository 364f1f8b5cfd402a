"""A channel that also notes the size of every message, from which a run's time can be predicted."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from consensus.arrays import Array
from consensus.network.channel import Channel, Delivery
from consensus.network.graph import IN, OUT, LocalGraph
from consensus.network.routes import Route
from consensus.network.transport import Transport


@dataclass(slots=True)
class Note:
    """Every process makes the same kinds in the same order. Arrays are by edge out of its nodes."""

    kind: Literal["round", "reduction", "iteration"]
    sent: Array | bool = True
    sizes: Array | int = 0


class RecordingChannel(Channel):
    """A channel that keeps a note of every round and reduction."""

    def __init__(self, graph: LocalGraph, transport: Transport) -> None:
        super().__init__(graph, transport)
        self.notes: list[Note] = []

    def end_iteration(self) -> None:
        self.notes.append(Note("iteration"))

    def _add(self, sizes: Array | int) -> None:
        """Add bytes to the round that has begun, whose parts travel as one message."""
        last = next(note for note in reversed(self.notes) if note.kind == "round")
        total = last.sizes + sizes
        last.sizes = total if isinstance(total, int) else total.astype(np.uint32)

    def carry(self, route: Route, rows: Array) -> Array:
        self.notes.append(Note("round", True, rows.itemsize * rows.shape[1]))
        return super().carry(route, rows)

    def begin(self, delivery: Delivery, everywhere: bool, rounds: int) -> None:
        self.notes.append(Note("round", everywhere or delivery.sent[:, OUT].copy()))
        super().begin(delivery, everywhere, rounds)

    def carry_edges(self, rows: Array, sent: Array | None, lengths: Array | None = None) -> Array:
        self._add(rows.itemsize * rows.shape[1] if lengths is None else lengths[:, OUT])
        return super().carry_edges(rows, sent, lengths)

    def carry_entries(self, route: Route, wire: Array, counts: Array, chosen: Array | None) -> Array:
        self._add(counts * wire.shape[1])
        return super().carry_entries(route, wire, counts, chosen)

    def acknowledge(self, arrives: Array) -> None:
        self.notes.append(Note("round", arrives[:, IN].copy(), 1))
        super().acknowledge(arrives)

    def multicast(self, node: int, degree: int, message: Array) -> Array:
        self.notes.append(Note("round", self.graph.nodes[self.graph.tails] == node, message.nbytes))
        return super().multicast(node, degree, message)

    def carry_letters(
        self,
        letters: Mapping[int, list[Any]],
        senders: Sequence[int],
        edges: Sequence[tuple[int, int]] | None,
    ) -> list[Any]:
        if edges is not None:
            sizes = np.zeros(len(self.graph.tails) + 1, np.uint32)  # the last place takes the bridges
            for edge, size in edges:
                sizes[edge] = size
            self.notes.append(Note("round", sizes[:-1] > 0, sizes[:-1]))
        return super().carry_letters(letters, senders, edges)

    def pass_rounds(self, rounds: int) -> None:
        self.notes += [Note("round") for _ in range(rounds)]
        super().pass_rounds(rounds)

    def count_reduction(self, size: int) -> None:
        self.notes.append(Note("reduction", True, size))
        super().count_reduction(size)
