"""Restarts from an average of the iterates.

When neighbours differ much in curvature, the error oscillates and shrinks slowly. Averaging over one
oscillation removes it.
"""

from __future__ import annotations

from consensus.arrays import Array, relax
from consensus.network.base import Network
from consensus.saved import Layout, Saved

#: The time between restarts, in crossings of the graph: just over the slowest wave's cycle of 2π.
#: Twice as long does as well.
PERIOD = 8
#: On a graph that is crossed faster, the local problems set the pace.
LEAST_CROSSING = 3.0
#: An average slows the problems that need none, and those are done within this many periods.
FREE_PERIODS = 2


class Restarts:
    """Resets the state to its recent mean at the end of each period."""

    def __init__(self, network: Network, layout: Layout) -> None:
        self._saved: Saved = {f"{layout} means": (layout, "means")}
        self._period = int(PERIOD * max(LEAST_CROSSING * network.conditions.hop_time, network.crossing_time))
        self.means: list[Array] = []

    def skip_average(self) -> None:
        self.means = []

    def after(self, iterations: int, *arrays: Array) -> None:
        """At the end of a period, overwrite the arrays with their means over its second half."""
        held = (iterations - 1) % self._period + 1 - self._period // 2
        if iterations <= FREE_PERIODS * self._period or held < 1:
            return
        if held == 1:
            self.means = [array.copy() for array in arrays]
        for mean, array in zip(self.means, arrays, strict=False):  # format 1 saved only two
            if array.size:
                relax(mean, array, 1 / held)
            if iterations % self._period == 0:
                array[...] = mean
        if iterations % self._period == 0:
            self.means = []
