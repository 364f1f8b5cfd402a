"""A maximum over the whole graph that travels on the iteration's own messages."""

from __future__ import annotations

import numpy as np

from consensus.arrays import Array, norms
from consensus.network.graph import IN, LocalGraph
from consensus.network.routes import Route


class Flood:
    """It moves in hops. A hop is one period of the schedule, in which every edge is up at least once.

    The first hop carries each node's x, so that neighbours can measure their gap. The next `reach` carry
    the largest figures heard so far, and every node then holds the same maxima.
    """

    def __init__(self, graph: LocalGraph, period: int, x: Array, figures: Array) -> None:
        self._graph, self._period, self._x = graph, period, x
        self._figures = np.hstack([np.zeros((len(x), 1)), figures])
        self._last_round: int | None = None
        self.rounds_left = (graph.facts.reach + 1) * period

    @property
    def active(self) -> bool:
        return self.rounds_left > 0

    @property
    def maxima(self) -> Array:
        """The largest gap across an edge, then the largest of each figure."""
        return np.asarray(self._figures[0])

    @property
    def _measures_gaps(self) -> bool:
        return self.rounds_left > self._graph.facts.reach * self._period

    def outgoing(self, route: Route) -> Array:
        rows = self._x if self._measures_gaps else self._figures
        return rows if route is self._graph.node_route else rows[self._graph.tails]

    def heard(self, route: Route) -> Array:
        """Return, for each edge, the row of the route that it hears."""
        return self._graph.block.columns if route is self._graph.node_route else self._graph.edge_route[1]

    def incoming(self, heard: Array, up: Array | None = None, round_: int | None = None) -> None:
        if len(heard):  # else a node alone
            if self._measures_gaps:
                heard = norms(self._x[self._graph.tails] - heard)[:, None]
            heard = heard if up is None else np.where(up[:, IN, None], heard, 0)
            known = self._figures[:, : heard.shape[1]]
            np.maximum(known, np.maximum.reduceat(heard, self._graph.block.starts[:-1]), out=known)
        if round_ is not None and self._last_round not in (None, round_ - 1):
            self.rounds_left += -self.rounds_left % self._period  # set-up took rounds of this hop
        self.rounds_left, self._last_round = self.rounds_left - 1, round_
