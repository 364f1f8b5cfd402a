"""Rescales the metric of the ties, so that their values and their multipliers move equally far.

At iterations that lie ever further apart, each entry measures both motions. For a few rounds those figures
ride on the ordinary messages, and are averaged over nearby edges. Then both ends apply the same factor.
"""

from __future__ import annotations

from bisect import bisect
from itertools import pairwise
from typing import ClassVar

import numpy as np

from consensus.arrays import Array
from consensus.couplings.ties import Ties
from consensus.methods.coupled.metric import TieMetric
from consensus.methods.rebalancing import TIMES, correction
from consensus.network.bundles import Bundles
from consensus.network.graph import IN, OUT
from consensus.network.links import Links
from consensus.saved import Saved

#: Where all terms are smooth, their curvature says more than the first motions do.
PATIENCE = 200
#: From here on, a refresh first restarts from the mean over the second half of its period.
FIRST_RESTART = 64
#: The most rounds of averaging. They take at most half of a period, so that the next one shows their effect.
PASSES = 4
#: Of the metric, at one refresh.
MOST_CHANGE = 10.0
#: A motion travels as its logarithm, in this many steps to a factor of 2, which 2 bytes hold for any float.
STEPS = 16


class Balancing:
    """Rescales a metric so that the values and the multipliers move equally far."""

    _saved: ClassVar[Saved] = {
        "balancing anchors": ("entry", "anchors"),
        "balancing motions": ("entry", "motions"),
        "balancing codes": ("entry", "codes"),
    }

    def __init__(self, ties: Ties, units: Array, hop_time: float, delay: int, patient: bool) -> None:
        """The entries of one unit share a factor. `patient` leaves out the early refreshes."""
        self._units = units
        self._alike = np.unique(ties.owner.astype(np.int64) << 32 | ties.label, return_inverse=True)[1]
        self._first = np.zeros(len(units), bool)
        self._speakers = np.unique(units, return_index=True)[1][units]
        self._first[self._speakers] = True
        self._local = ~ties.across
        self._times = [0, *(round(k * hop_time) for k in TIMES if k > PATIENCE or not patient)]
        #: By the iteration of a refresh: the last one whose message has a rider.
        self._ends = {
            now: now + max(1, min(round(PASSES * hop_time), (later - now) // 2 - delay))
            for now, later in pairwise(self._times[1:])
        }
        #: The iterations after which the metric changes.
        self.changes = {end + delay for end in self._ends.values()}
        self.first_restart = FIRST_RESTART * hop_time
        #: Two columns each: the multipliers over M and the values at the last refresh; and their motions.
        self.anchors, self.motions = np.zeros((2, len(units), 2))
        #: The last motions to have crossed each edge: (entries, OUT and IN, 2).
        self.codes = np.zeros((len(units), 2, 2), np.uint16)

    def period_of(self, iteration: int) -> tuple[int, int] | None:
        """Return the refreshes before and after it, or None once they are over."""
        place = bisect(self._times, iteration)
        return (self._times[place - 1], self._times[place]) if place < len(self._times) else None

    def rides_at(self, iteration: int) -> bool:
        return iteration < self._ends.get(self._times[bisect(self._times, iteration) - 1], 0)

    def measure(self, metric: TieMetric, multipliers: Array, values: Array) -> None:
        now = np.column_stack([multipliers, values])
        moves, self.anchors = (now - self.anchors).T, now
        self.motions = self._mean(np.column_stack([move * metric.times(move) for move in moves]), self._units)
        self.codes = np.zeros(self.codes.shape, np.uint16)

    def ride(self, links: Links, bundles: Bundles, arrives: Array) -> None:
        """Pass the motions on once, in the round that has begun."""
        mixed = self._mean(self.motions, self._alike)
        with np.errstate(divide="ignore"):
            logs = np.log2(np.maximum(np.nan_to_num(self._mean(mixed, self._units)), 0))
        own = np.clip(np.round(STEPS * logs) + 2**15, 0, 2**16 - 1).astype(np.uint16)
        heard = bundles.carry(links, own, np.column_stack([self._first] * 2))[self._speakers]
        came = bundles.by_entry(arrives, True)
        self.codes[came[:, OUT], OUT] = own[came[:, OUT]]
        self.codes[came[:, IN], IN] = np.where(self._local[:, None], own, heard)[came[:, IN]]
        self.motions = np.where(came[:, IN, None], (mixed + _decoded(self.codes[:, IN])) / 2, mixed)

    def factors(self) -> Array:
        dual, primal = _decoded(self.codes).sum(axis=1).T
        return correction(dual, primal, MOST_CHANGE)

    @staticmethod
    def _mean(columns: Array, groups: Array) -> Array:
        counts = np.maximum(np.bincount(groups), 1)
        return np.column_stack([(np.bincount(groups, column) / counts)[groups] for column in columns.T])


def _decoded(codes: Array) -> Array:
    return np.where(codes > 0, np.exp2(np.minimum((codes - 2.0**15) / STEPS, 1000)), 0)
