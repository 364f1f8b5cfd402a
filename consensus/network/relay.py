"""A maximum over the whole graph that travels on the iteration's own messages."""

from __future__ import annotations

import numpy as np

from consensus.arrays import Array, norms
from consensus.topology.partition import Block


class Relay:
    """One flood. The first message carries each node's x, so that neighbours can measure their gap;
    the next `reach` carry the largest figures heard so far. Every node then holds the same maxima.
    """

    def __init__(self, block: Block, reach: int, x: Array, figures: Array) -> None:
        self._block = block
        self._x: Array | None = x
        self._figures = figures
        self._rounds_left = reach + 1

    @property
    def active(self) -> bool:
        return self._rounds_left > 0

    @property
    def maxima(self) -> Array:
        """The largest gap across an edge, then the largest of each figure."""
        return np.asarray(self._figures[0])

    def outgoing(self) -> Array:
        return self._figures if self._x is None else self._x

    def incoming(self, with_halo: Array) -> None:
        self._rounds_left -= 1
        heard = with_halo[self._block.columns]
        if self._x is None:
            self._figures = np.maximum(self._figures, self._largest(heard))
            return
        gaps = norms(np.repeat(self._x, np.diff(self._block.starts), axis=0) - heard)
        self._figures = np.hstack([self._largest(gaps[:, None]), self._figures])
        self._x = None

    def _largest(self, by_edge: Array) -> Array:
        if len(by_edge) == 0:  # a node alone
            return np.zeros((1, by_edge.shape[1]))
        return np.maximum.reduceat(by_edge, self._block.starts[:-1])
