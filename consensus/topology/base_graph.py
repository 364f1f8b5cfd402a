"""The Base-(k+1) sequence (Takezawa, Sato, Bao, Niwa and Yamada 2023): exact averaging on any number
of nodes. It takes at most 2 log_{k+1} n + 2 rounds, in each of which a node has at most k peers.
"""

from __future__ import annotations

from collections import defaultdict
from functools import cache
from itertools import permutations

import numpy as np

from consensus.arrays import Array
from consensus.topology.graph import arc_keys
from consensus.topology.schedules import Listed

#: By round: pairs of arrays of nodes that average with each other, and the weight with which they do.
Rounds = dict[int, list[tuple[Array, Array, float]]]


@cache
def _factors(count: int, largest: int) -> tuple[int, ...]:
    """The fewest, none above `largest`, of the greatest part of `count` that has such."""
    choices = [
        (size, *_factors(count // size, largest))
        for size in range(2, min(count, largest) + 1)
        if count % size == 0
    ]
    return min(choices, key=len, default=())


def _cube(rounds: Rounds, nodes: Array, first: int, peers: int) -> int:
    """Average along the last axis, whose length has small factors: one round in groups of each of them."""
    shape = _factors(nodes.shape[-1], peers + 1)
    for number, size in enumerate(shape):
        groups = np.moveaxis(nodes.reshape(-1, *shape), number + 1, 0).reshape(size, -1)
        rounds[first + number] += [(groups[i], groups[j], 1 / size) for i, j in permutations(range(size), 2)]
    return len(shape)


def _by_digits(nodes: Array, peers: int) -> Rounds:
    """Along the last axis. Each digit of its length, in base k + 1, makes a block that averages by itself.

    In turn, each block then trades with all smaller ones until its sum is right, and averages again.
    """
    rounds: Rounds = defaultdict(list)
    rest, blocks = nodes, []
    while count := rest.shape[1]:
        unit = 1
        while unit * (peers + 1) <= count:
            unit *= peers + 1
        block, rest = np.hsplit(rest, [count // unit * unit])
        blocks.append((block.reshape(len(nodes), -1, unit), rest, block.shape[1] / count))
    first = max(_cube(rounds, block.reshape(len(nodes), -1), 0, peers) for block, _, _ in blocks)
    for turn, (block, smaller, share) in enumerate(blocks[:-1], first):
        for part in block.swapaxes(0, 1):
            ends, weight = (part[:, : smaller.shape[1]].ravel(), smaller.ravel()), share / block.shape[1]
            rounds[turn] += [(*ends, weight), (ends[1], ends[0], weight)]
        _cube(rounds, block, turn + 1, peers)
    return rounds


def base_sequence(nodes: int, peers: int) -> Listed:
    """The shorter of two: by the digits of n, or by those of the part of n that has no small factor."""
    grid = np.arange(nodes).reshape(int(np.prod(_factors(nodes, peers + 1))), -1)
    factored = _by_digits(grid, peers)
    _cube(factored, grid.T, len(factored), peers)
    rounds = min(factored, _by_digits(grid.reshape(1, -1), peers), key=len)
    each = [rounds[number] for number in sorted(rounds)] or [[(grid[0, :0], grid[0, :0], 1.0)]]
    listed = Listed.of([np.concatenate([arc_keys(tails, heads) for tails, heads, _ in own]) for own in each])
    weights = np.concatenate([np.full(len(tails), weight) for own in each for tails, _, weight in own])
    return Listed(listed.period, listed.rounds, listed.keys, weights, is_exact=True)
