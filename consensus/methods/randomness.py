"""Random numbers for a user's method, which follow the run's seed and are the same on any number of ranks."""

from __future__ import annotations

import math
from typing import Literal

import numpy as np

from consensus.arrays import Array
from consensus.errors import unknown
from consensus.hashing import mixed, uniform
from consensus.network.base import Network

#: Keeps these draws apart from the network's and the batches'.
PURPOSE = 4000
Owner = Literal["node", "edge", "all"]


class Randomness:
    """A draw depends on the seed, the iteration and its place in it, so a checkpoint has nothing to save."""

    def __init__(self, network: Network, seed: int) -> None:
        self._network = network
        self._root = mixed(np.array([seed % 2**64], np.uint64), PURPOSE)
        self._moment = (-1, False)
        self._drawn = 0

    def uniform(self, *shape: int, per: Owner = "node") -> Array:
        """Draw from [0, 1) in this shape: for each node here, for each of their edges, or once for all."""
        network = self._network
        if per not in ("node", "edge", "all"):
            raise unknown("per", per, ("node", "edge", "all"))
        moment = network.iteration, network.channel.setting_up
        self._drawn = self._drawn + 1 if moment == self._moment else 0
        self._moment = moment
        keys = mixed(mixed(mixed(self._root, moment[0]), int(moment[1])), self._drawn)
        if per != "all":
            keys = mixed(keys, network.nodes)
        if per == "edge":
            keys = mixed(keys[network.tails], network.heads)
        found = uniform(mixed(keys[:, None], np.arange(math.prod(shape))))
        return np.asarray(found.reshape(shape if per == "all" else (len(keys), *shape)))

    def normal(self, *shape: int, per: Owner = "node") -> Array:
        """Draw from the standard normal distribution in the same way, by Box and Muller's transform."""
        radii, angles = self.uniform(*shape, per=per), self.uniform(*shape, per=per)
        return np.asarray(np.sqrt(-2 * np.log1p(-radii)) * np.cos(2 * np.pi * angles))
