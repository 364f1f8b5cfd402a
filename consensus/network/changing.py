"""Networks whose edges are up in some rounds only, or in one direction."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from consensus.arrays import Array
from consensus.network.base import Network, in_rows
from consensus.network.conditions.codecs import Codec
from consensus.network.conditions.draws import IN, Fate
from consensus.network.conditions.faults import Faults
from consensus.network.links import Links
from consensus.network.substitution import ImperfectNetwork
from consensus.topology.schedules import Listed


class ScheduledLinks(Links):
    """A function of the round may drop an edge for good, or bring one in late. So at each power of 2 past
    the rounds that were foreseen, the edges that recur are taken to be those of the last half of the run.
    """

    def __init__(self, network: Network, codec: Codec | None, faults: Faults | None, seed: int) -> None:
        super().__init__(network, codec, faults, seed)
        assert network.timetable is not None
        self._timetable, facts = network.timetable, network.timetable.facts
        self._foreseen, self._one_way = facts.foreseen, facts.one_way
        self.turn, self.lull = facts.wait, max(facts.lull, 1 + bool(facts.foreseen))
        self._all_speak &= not (facts.changes or facts.one_way)
        self.ordered = facts.changes and isinstance(self._timetable.rota.rule, Listed)
        self._fails = self.faults.delivery < 1
        self.memory["recurring"] = self._timetable.rota.used
        if self._foreseen:
            self.memory["seen"] = np.zeros((self._edges, 2), bool)
        #: In the last round, the edges that were up, and the larger degree of each one's two ends.
        self.up, self.degrees = self.memory["recurring"], np.zeros(self._edges, int)

    def coming(self) -> Array:
        """The edges of the next round, OUT and IN."""
        return self._timetable.at(self.round)[0]

    def next_fate(self) -> Fate:
        up, _ = self.up, self.degrees = self._timetable.at(self.round)
        if self._fails:
            fate = Fate(*(up & mask for mask in super().next_fate()))
        else:
            fate, self.round = Fate(up, up), self.round + 1
        if self._foreseen:
            seen = self.memory["seen"] = self.memory["seen"] | up
            if self.round.bit_count() == 1 and self.round >= self._foreseen:
                self.memory["recurring"], self.memory["seen"] = seen, np.zeros(seen.shape, bool)
        return fate

    def _awaited(self) -> Array:
        return self.memory["recurring"]

    def review_edges(self) -> bool:
        """One reduction for each power of 2."""
        if not self._foreseen or (age := max(self.round, self._foreseen - 1).bit_length()) == self.reviewed:
            return False
        before, now = self.in_use, self.memory["recurring"][:, :1]
        self.reviewed, self.memory["in use"] = age, now
        return bool(self.network.max([before is None or (before != now).any()])[0])

    def begin(self, wanted: Array | None = None) -> Array:
        """On one-way edges nothing is acknowledged, so no sender knows what has arrived."""
        return super().begin(None if self._one_way else wanted)

    def acknowledge(self) -> None:
        if not self._one_way:
            super().acknowledge()


class ChangingNetwork(ImperfectNetwork):
    """After an exchange, the weights are those of its round. In set-up they are those of all the edges."""

    links: ScheduledLinks

    def __init__(self, links: ScheduledLinks) -> None:
        self._weights, self._metropolis = links.network.weights, links.network.facts.weights == "metropolis"
        super().__init__(links)
        self.timetable, self._product = links.network.timetable, self._by_edges
        if norm := self.facts.round_norm:
            self.facts = replace(self.facts, norm=norm, norm_floor=min(norm, self.facts.norm_floor))

    @property
    def weights(self) -> Array:
        return self.perfect.weights if self._setting_up else self._weights

    @property
    def degrees(self) -> Array:
        return self.sum_edges(self.weights)

    def laplacian(self, v: Array) -> Array:
        if type(v) is not np.ndarray or v.ndim != 2 or len(v) != self.rows:
            return in_rows(self.laplacian, v, self.rows, "node")
        own, heard = self._round(v, self._node_keys, self.tails)
        return self.sum_edges(self.weights * (own.take(self.tails, axis=0) - heard))

    def _by_edges(self, with_halo: Array) -> Array:
        gaps = with_halo[self.tails] - with_halo[self.rows :]
        return self.sum_edges((self.weights[:, 0] * gaps.T).T)

    def _begin(self, stream: int) -> Array:
        links, arrived = self.links, super()._begin(stream)
        up = links.up[:, IN, None]
        own = up / (1.0 + links.degrees[:, None]) if self._metropolis else up * self.perfect.weights
        self._weights = links.late(f"weights {stream}", own)
        return arrived
