"""The fate of each message: a function of the seed, the round and the edge, which both ends compute alike."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from consensus.arrays import Array
from consensus.hashing import mixed, uniform
from consensus.network.conditions.faults import Faults

LOSS, BURST, SLEEP, DELAY, NOISE, CODEC, SIGNS = range(7)
#: The columns of an array with a row per edge: the message that leaves by it, and the one that comes in.
OUT, IN = 0, 1


class Fate(NamedTuple):
    """Two columns each, OUT and IN."""

    sent: Array
    arrives: Array


class Weather:
    def __init__(self, faults: Faults, seed: int, tails: Array, heads: Array) -> None:
        """`tails` and `heads` are the positions in the whole graph of the ends of this process's edges."""
        self._faults, self._root = faults, mixed(np.array([seed % 2**64], np.uint64), 0)
        self._senders = self.keys_of(np.column_stack([tails, heads]))
        self.edge_keys = mixed(self._senders, np.column_stack([heads, tails]))

    def keys_of(self, nodes: Array | int) -> Array:
        return mixed(self._root, nodes)

    def draws(self, keys: Array, purpose: int, round_: int, count: int) -> Array:
        """`count` numbers from [0, 1) for each key."""
        return uniform(mixed(mixed(mixed(keys, purpose), round_)[:, None], np.arange(count)))

    def signs(self, round_: int, count: int) -> Array:
        """±1 at random, the same on all edges."""
        return np.where(self.draws(self._root, SIGNS, round_, count) < 0.5, -1.0, 1.0)

    def _chances(self, keys: Array, purpose: int, round_: Array | int) -> Array:
        return uniform(mixed(mixed(keys, purpose), round_))

    def is_asleep(self, node: int, round_: int) -> bool:
        return bool(self._chances(self.keys_of(node), SLEEP, round_)[0] < self._faults.sleep)

    def awake(self, round_: int, chances: Array) -> Array:
        """Whether the two ends of each edge speak, given their chances to."""
        return np.asarray(self._chances(self._senders, SLEEP, round_) < chances)

    def in_burst(self, round_: int, before: Array | None) -> Array:
        """Gilbert and Elliott's chain of a good and a bad state, started in its steady state."""
        share, length = self._faults.burst, self._faults.length
        chances = self._chances(self.edge_keys, BURST, round_)
        if before is None:
            return chances < share
        return np.where(before, chances >= 1 / length, chances < share / (1 - share) / length)

    def fate(self, round_: int, in_burst: Array | None) -> Fate:
        faults, sent = self._faults, np.ones(self.edge_keys.shape, bool)
        if faults.sleep:
            sent = self._chances(self._senders, SLEEP, round_) >= faults.sleep
        arrives = sent & (self._chances(self.edge_keys, LOSS, round_) >= faults.loss) if faults.loss else sent
        return Fate(sent, arrives if in_burst is None else arrives & ~in_burst)

    def delays(self, rounds: Array, direction: int = IN) -> Array:
        """(edges, rounds): how long messages are held up, from 0 to the longest delay."""
        chances = self._chances(self.edge_keys[:, direction, None], DELAY, rounds)
        return (chances * (self._faults.delay + 1)).astype(int)

    def noise(self, keys: Array, round_: int, width: int) -> Array:
        """Gaussian, by Box and Muller's transform."""
        draws = self.draws(keys, NOISE, round_, 2 * width)
        radii = np.sqrt(-2 * np.log1p(-draws[:, :width]))
        return np.asarray(self._faults.noise * radii * np.cos(2 * np.pi * draws[:, width:]))
