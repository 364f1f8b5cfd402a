"""Random numbers that depend on the seed, the round and the edge alone, so that both ends draw the same."""

from __future__ import annotations

import numpy as np

from consensus.arrays import CACHED_NUMBERS, Array
from consensus.hashing import mixed, uniform

#: Each purpose has a stream of its own.
LOSS, BURST, SLEEP, DELAY, NOISE, CODEC, SIGNS, STEP = range(8)
#: Rounds that are drawn at once, which on a small graph costs as much as one. A few such batches are kept.
BATCH, KEPT_BATCHES = 64, 8


class Draws:
    """Random numbers that depend on the seed, the round and the edge alone."""

    def __init__(self, seed: int, tails: Array, heads: Array) -> None:
        """`tails` and `heads` are the positions in the whole graph of the ends of this process's edges."""
        self._root = mixed(np.array([seed % 2**64], np.uint64), 0)
        #: Two columns each: of an edge's sender, and of the edge itself, OUT and IN.
        self._sender_keys = self.keys_of(np.column_stack([tails, heads]))
        self.edge_keys = mixed(self._sender_keys, np.column_stack([heads, tails]))

        self._batches: dict[tuple[int, int], Array] = {}
        self._batch = int(np.clip(CACHED_NUMBERS // max(1, self.edge_keys.size), 1, BATCH))

    def keys_of(self, nodes: Array | int) -> Array:
        return mixed(self._root, nodes)

    def one(self, keys: Array, purpose: int, round_: Array | int) -> Array:
        """Return a number from [0, 1) for each key."""
        return uniform(mixed(mixed(keys, purpose), round_))

    def by_edge(self, purpose: int, round_: int) -> Array:
        """Draw from [0, 1) for each edge, OUT and IN. Draws for SLEEP and STEP belong to the sender."""
        first = round_ - round_ % self._batch
        if (purpose, first) not in self._batches:
            if len(self._batches) >= KEPT_BATCHES:
                del self._batches[next(iter(self._batches))]
            keys = self._sender_keys if purpose in (SLEEP, STEP) else self.edge_keys
            self._batches[purpose, first] = self.one(
                keys, purpose, first + np.arange(self._batch)[:, None, None]
            )
        return np.asarray(self._batches[purpose, first][round_ - first])

    def rows(self, keys: Array, purpose: int, round_: Array | int, count: int) -> Array:
        """Draw `count` numbers from [0, 1) for each key."""
        return uniform(mixed(mixed(mixed(keys, purpose), round_)[:, None], np.arange(count)))

    def signs(self, rounds: Array, count: int) -> Array:
        """Draw `count` signs for each round, the same on all edges."""
        return np.where(self.rows(self._root, SIGNS, rounds, count) < 0.5, -1.0, 1.0)
