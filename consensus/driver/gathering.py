"""Maxima over all nodes, for the observers: by a reduction, beside the steps, or along the messages."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from consensus.arrays import Array
from consensus.driver.loop import POLL_SECONDS, Loop, Request
from consensus.driver.result import Status
from consensus.network.base import Network
from consensus.network.channel import unbilled
from consensus.network.ledger import Communication
from consensus.network.rounding import rounded_up
from consensus.network.tally import KINDS

#: Steps between the answers of a rank that is out of step. Fewer would tell little of the motion.
STEPS = 10
#: The bytes of a figure of motion, which give it six digits. The box around x has two numbers for each
#: coordinate, so under a codec those get two digits.
FIGURE_BYTES, BOX_BYTES, CODED_BOX_BYTES = 4, 4, 2
#: More than this comes from a coordinate that tends to zero.
MOST_UNEVENNESS = 1e3


class Maxima(NamedTuple):
    """Every process holds them alike."""

    iteration: int  # of the slowest rank
    values: Array
    spread: float  # a bound on the distance between any two rows of x
    sent: Communication
    #: How many times larger the spread is in each coordinate's own unit than beside the norm of x.
    unevenness: float = 1.0


#: Gives columns of figures, and x. Both have a row per node, or x has no column.
Figures = Callable[[], tuple[Array, Array]]
Judge = Callable[[Maxima], Status | None]


class Gathering:
    """By a reduction that all ranks wait for. It also shares their requests."""

    #: The fewest iterations between two gatherings that say something of the motion.
    least_span = 1
    #: Whether it is one reduction, which may travel while the iterations go on.
    can_ride = True

    def __init__(self, network: Network, counted: bool) -> None:
        self._network, self._channel, self._counted = network, network.channel, counted
        #: The middle of the last box around the rows of x. The next is sent as offsets from it.
        self.centre: Array | float = 0.0
        self._box_bytes = BOX_BYTES if network.conditions.codec is None else CODED_BOX_BYTES

    def due(self, iteration: int, wanted: int) -> int:
        return wanted

    def watch(self, loop: Loop, figures: Figures, judge: Judge) -> Status | None:
        found = unbilled(self._channel).reduce(self._packed(loop, figures), "max")
        self._channel.settle()
        return judge(self._unpacked(loop, loop.iteration, found, lambda: self._channel.ledger))

    def _packed(self, loop: Loop, figures: Figures) -> Array:
        values, x = figures()
        self._dim = x.shape[1]
        largest = np.concatenate([[loop.request()], values.max(axis=0)])
        box = np.concatenate([x.max(axis=0) - self.centre, self.centre - x.min(axis=0)])
        figures_sent = rounded_up(largest, FIGURE_BYTES) if self._counted else largest
        own = np.concatenate([figures_sent, rounded_up(box, self._box_bytes)])
        return np.where(np.isnan(own), np.inf, own)  # MPI's maximum may drop a NaN

    def _unpacked(
        self, loop: Loop, iteration: int, found: Array, sent: Callable[[], Communication]
    ) -> Maxima:
        loop.agreed = max(loop.agreed, Request(int(found[0])))
        end = len(found) - 2 * self._dim
        if self._counted:
            self._channel.count_reduction(FIGURE_BYTES * end + self._box_bytes * 2 * self._dim)
        above, below = found[end:].reshape(2, -1)
        self.centre = self.centre + (above - below) / 2
        widths = above + below
        return Maxima(
            iteration, found[1:end], float(np.linalg.norm(widths)), sent(), _unevenness(widths, self.centre)
        )


def _unevenness(widths: Array, centre: Array) -> float:
    """A coordinate whose box holds zero may be on its way there, and is left out."""
    sizes = np.abs(centre)
    relative = np.divide(widths, sizes, out=np.zeros(len(widths)), where=sizes > widths)
    found = np.linalg.norm(relative) * np.linalg.norm(sizes) / (np.linalg.norm(widths) or np.inf)
    return float(np.clip(np.nan_to_num(found), 1, MOST_UNEVENNESS))


class BesideSteps(Gathering):
    """For ranks that are out of step. A gathering ends once each has answered, and all then judge alike."""

    least_span = STEPS
    can_ride = False
    _open: Any = None
    _answered, _answered_at, _was_slowest = 0, 0.0, True

    def due(self, iteration: int, wanted: int) -> int:
        return iteration + 1

    def watch(self, loop: Loop, figures: Figures, judge: Judge) -> Status | None:
        while maxima := self._poll(loop, figures):
            status = judge(maxima) or (Status.MAX_ITER if maxima.iteration >= loop.cap else None)
            if status or loop.agreed or not (self._was_slowest and loop.iteration >= loop.cap):
                return status
        return None

    def _poll(self, loop: Loop, figures: Figures) -> Maxima | None:
        """Return the maxima once all have answered. The slowest rank waits for them at the cap."""
        channel, at_cap = self._channel, self._was_slowest and loop.iteration >= loop.cap
        overdue = perf_counter() - self._answered_at > POLL_SECONDS
        if self._open is None and (at_cap or overdue or loop.iteration >= self._answered + STEPS):
            self._answered = loop.iteration
            self._answered_at = perf_counter()
            counts = channel.unsettled()
            own = np.r_[-loop.iteration, channel.ledger.exchanges, self._packed(loop, figures)]
            self._open = unbilled(channel).start_reducing(
                own, np.zeros(2 * len(KINDS)) + (0 if counts is None else counts)
            )
        if self._open is None or not self._open.is_done(wait=at_cap):
            return None
        found, sums, self._open = self._open.maxima, self._open.sums, None
        self._was_slowest = self._answered == -found[0]
        return self._unpacked(
            loop,
            -int(found[0]),
            found[2:],
            lambda: replace(channel.with_totals(sums), exchanges=int(found[1])),
        )


class AlongMessages(Gathering):
    """With no global call. The maxima come some iterations later, and at the same one everywhere."""

    can_ride = False

    def due(self, iteration: int, wanted: int) -> int:
        return wanted if self._channel.flood is None else iteration + 1

    def watch(self, loop: Loop, figures: Figures, judge: Judge) -> Status | None:
        network, flood = self._network, self._channel.flood
        if flood is None:
            values, x = figures()
            period = network.conditions.schedule.facts.period or 1
            own = np.column_stack([np.full(len(x), float(loop.request())), values])
            from consensus.network.flood import Flood

            flood = self._channel.flood = Flood(network.graph, period, x, own)
            self._started, self._rounds = loop.iteration, network.ledger.exchanges
            return None
        if network.ledger.exchanges == self._rounds:  # the method sent nothing that it could ride on
            network.exchange(np.zeros((network.rows, 0)))
        self._rounds = network.ledger.exchanges
        if flood.active:
            return None
        gap, request = flood.maxima[:2].tolist()
        self._channel.flood = None
        loop.agreed = max(loop.agreed, Request(int(request)))
        self._channel.settle()
        return judge(Maxima(self._started, flood.maxima[2:], gap * network.facts.reach, network.ledger))


def gathering(network: Network, *, counted: bool, by_neighbours: bool = False) -> Gathering:
    kind = (
        BesideSteps if network.conditions.pace.ranks_drift else AlongMessages if by_neighbours else Gathering
    )
    return kind(network, counted)
