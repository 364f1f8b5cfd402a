"""Counts that differ from edge to edge, which only the sender's process knows of."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from consensus.arrays import CACHED_NUMBERS, Array
from consensus.saved import Saved

KINDS = ("messages", "bytes", "lost", "ack_bytes", "stopping_bytes")
MESSAGES, BYTES, LOST, ACK_BYTES, STOPPING_BYTES = range(len(KINDS))
#: Rounds that are added up at once, which is quicker than one by one.
BATCH = 256


class Tally:
    """The counts of each edge out of this process, and how much of them the ledger still lacks."""

    _saved: ClassVar[Saved] = {"edge counts": ("edge", "counts")}

    def __init__(self, edges: int) -> None:
        #: (edges out of this process, kinds); None while all edges have carried the same.
        self.counts: Array | None = None
        self._edges = edges
        self._batch = min(BATCH, CACHED_NUMBERS // max(1, edges))
        self._waiting: dict[tuple[int, int], list[Array]] = defaultdict(list)
        self._unsettled: Array | None = None

    def add(self, kind: int, by_edge: Array, each: int = 1) -> None:
        """Add counts by edge, which must not change afterwards. Every process calls this."""
        waiting = self._waiting[kind, each]
        waiting.append(by_edge)
        if len(waiting) > self._batch:
            self.unsettled()

    def add_messages(self, messages: Sequence[tuple[int, int]]) -> None:
        """Add messages by their edges and bytes. One on a negative edge counts in the totals alone."""
        table = self._table()
        if self._unsettled is None:
            self._unsettled = np.zeros(len(KINDS))
        for edge, size in messages:
            if edge >= 0:
                table[edge, MESSAGES] += 1
                table[edge, BYTES] += size
        self._unsettled[MESSAGES] += len(messages)
        self._unsettled[BYTES] += sum(size for _, size in messages)

    def add_known(self, edges: slice, size: int) -> None:
        """Add a message on each of these edges, which the ledger has counted already."""
        self._table()[edges, :LOST] += 1, size

    def _table(self) -> Array:
        if self.counts is None:
            self.counts = np.zeros((self._edges, len(KINDS)), np.int64)
        return self.counts

    def unsettled(self, *, clear: bool = False) -> Array | None:
        """Return this process's totals that the ledger lacks; None if there have been no calls."""
        for (kind, each), waiting in self._waiting.items():
            by_edge = each * np.sum(waiting, axis=0)
            self._table()[:, kind] += by_edge
            self._unsettled = np.zeros(len(KINDS)) if self._unsettled is None else self._unsettled
            self._unsettled[kind] += by_edge.sum()
        self._waiting.clear()
        totals, self._unsettled = self._unsettled, None if clear else self._unsettled
        return totals

    def add_table(self, counts: Array | None) -> None:
        """Add counts by edge that the ledger has already."""
        if counts is not None:
            self._table()[...] += counts

    def put_back(self, totals: Array | None) -> None:
        """Undo the clearing of these totals."""
        self._unsettled = totals

    def snapshot(self) -> Array | None:
        self.unsettled()
        return None if self.counts is None else self.counts.copy()
