"""How far the iterates have moved, and how far apart they are: by one reduction, or by a flood."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from consensus.arrays import norms
from consensus.methods import Method


@dataclass(frozen=True)
class Reading:
    """Maxima over all nodes, which every process holds alike."""

    iteration: int
    spread: float
    change: float
    size: float
    request: float


class Meter:
    def __init__(self, method: Method) -> None:
        self._method, self._network = method, method.network
        self.by_neighbours = method.problem.stopping != "global"
        #: x at the end of the last window, and how the sum of its rows here moved during that window.
        self.anchor = np.array(method.x, dtype=float)
        self.drift = np.zeros((1, self.anchor.shape[1]))
        self._flood_started = self._rounds_left = 0

    def read(self, iteration: int, closes_window: bool, request: int) -> Reading | None:
        """None while a flood is on its way that will bring the reading."""
        network, x = self._network, self._method.x
        if network.channel.flood is not None:
            return self._end_of_flood()
        if not closes_window and not self.by_neighbours:  # only a failure or a request can matter here
            failed, highest = network.max([not math.isfinite(np.vdot(x, x)), request]).tolist()
            return Reading(iteration, math.nan, math.nan, math.inf if failed else 0.0, highest)
        move = x - self.anchor
        change, size = norms(move), norms(x)
        if closes_window:
            self.anchor[...], self.drift = x, move.sum(axis=0, keepdims=True)
        if self.by_neighbours:
            network.start_flood(
                x.astype(float), np.column_stack([change, size, np.full(len(x), float(request))])
            )
            self._flood_started, self._rounds_left = iteration, network.facts.reach + 1
            return None
        largest = size.max()
        # MPI's maximum may drop a NaN.
        head = [change.max(), largest if largest < math.inf else math.inf, request]
        found = network.max(np.concatenate([head, x.max(axis=0), -x.min(axis=0)]))
        widths = found[3 : 3 + x.shape[1]] + found[3 + x.shape[1] :]
        return Reading(iteration, math.sqrt(widths.dot(widths)), *found[:3].tolist())

    def _end_of_flood(self) -> Reading | None:
        network, flood = self._network, self._network.channel.flood
        assert flood is not None
        if flood.rounds_left == self._rounds_left:  # the method sent nothing that it could ride on
            network.exchange(np.zeros((network.rows, 0)))
        self._rounds_left = flood.rounds_left
        if flood.active:
            return None
        (gap, *figures), network.channel.flood = flood.maxima.tolist(), None
        return Reading(self._flood_started, gap * network.facts.reach, *figures)
