"""Messages whose lengths differ from edge to edge. Their entries lie side by side in one flat array."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from consensus.arrays import Array
from consensus.network.graph import IN, OUT, LocalGraph
from consensus.network.links import Copies, Links
from consensus.network.routes import Route


def _runs(starts: Array, lengths: Array) -> Array:
    return np.asarray(np.repeat(starts - (lengths.cumsum() - lengths), lengths) + np.arange(lengths.sum()))


class Bundles:
    """The two directions of an edge have as many entries each. More entries may follow, which stay here."""

    def __init__(self, graph: LocalGraph, widths: Array, count: int) -> None:
        (route, reverse), self._graph, self.widths = graph.edge_route, graph, widths
        every = np.zeros(route.rows, int)
        every[reverse] = every[: len(widths)] = widths
        starts = np.r_[0, every.cumsum()]
        starts[len(widths) :] += count - widths.sum()
        self._starts = starts[: len(widths)]
        self._sent = int(widths.sum())
        sends = {
            peer: _runs(starts[own], widths[own]) for peer, own in route.sends.items() if widths[own].any()
        }
        parts = {
            peer: slice(*starts[[route.receives[peer].start, route.receives[peer].stop]]) for peer in sends
        }
        self._route = Route(sends, parts, int(starts[-1]))
        #: For each entry, the row of the route that holds its partner, and its edge.
        self._partners = np.r_[_runs(starts[reverse], widths), np.arange(self._sent, count)]
        self.edges = np.repeat(np.arange(len(widths)), widths)

    def by_entry(self, by_edge: Array, fill: object) -> Array:
        rest = np.full((len(self._partners) - self._sent, *by_edge.shape[1:]), fill)
        return np.concatenate([by_edge.take(self.edges, axis=0), rest])

    def carry(self, links: Links, values: Array, only: Array | None = None) -> Array:
        """Return each entry's partner, in the round that has begun. `only` picks entries, OUT and IN."""
        wire = np.ascontiguousarray(values.reshape(len(values), values[:1].size or 1)).view(np.uint8)
        sent = links.sent
        chosen, counts = None, self.widths
        if only is not None or (sent is not links.everything.sent):
            picked = self.by_entry(sent, False) & (True if only is None else only)
            chosen = np.zeros(self._route.rows, bool)
            counts = np.bincount(self.edges, picked[: self._sent, OUT], len(counts)).astype(int)
            chosen[self._partners], chosen[: len(values)] = picked[:, IN], picked[:, OUT]
        heard = links.channel.carry_entries(self._route, wire, counts, chosen)
        return np.asarray(heard.take(self._partners, axis=0).view(values.dtype).reshape(values.shape))

    @cached_property
    def _by_width(self) -> list[tuple[Array, Array]]:
        """The edges of each width, and their entries."""
        groups = (np.flatnonzero(self.widths == width) for width in np.unique(self.widths[self.widths > 0]))
        return [(edges, self._starts[edges, None] + np.arange(self.widths[edges[0]])) for edges in groups]

    def corrections(self, links: Links, arrives: Array, corrections: Array) -> Copies:
        """Send corrections under a codec. Return them as they are decoded, or zero if lost."""
        assert links.coding is not None
        coded = [
            links.coding.encoded(corrections[index], edges, links.clock, links.memory)
            for edges, index in self._by_width
        ]
        if not hasattr(self, "_bytes"):
            sizes = np.zeros(len(self.widths), int)
            for (edges, _), (packed, _) in zip(self._by_width, coded, strict=True):
                sizes[edges] = packed.shape[1]
            self._bytes = Bundles(self._graph, sizes, int(sizes.sum()))
        places = [
            self._bytes._starts[edges, None] + np.arange(packed.shape[1])
            for (edges, _), (packed, _) in zip(self._by_width, coded, strict=True)
        ]
        wire = np.zeros(self._bytes._sent, np.uint8)
        both = np.zeros((2, len(corrections)))
        for own, (packed, _) in zip(places, coded, strict=True):
            wire[own] = packed
        heard = self._bytes.carry(links, wire)
        for own, (edges, index), (_, decode) in zip(places, self._by_width, coded, strict=True):
            both[:, index] = np.where(arrives[edges].T[:, :, None], decode(heard[own], arrives[edges]), 0)
        return Copies(*both)
