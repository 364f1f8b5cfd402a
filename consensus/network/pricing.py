"""What a global reduction would cost on this network: up a spanning tree and down again.

MPI carries it as a collective. Its price is that of the tree's messages, which wait for their edges under
a schedule, and are sent again when they are lost. Under such conditions it is the mean of a simulation.
"""

from __future__ import annotations

from collections.abc import Callable
from math import ceil

import numpy as np

from consensus.arrays import Array
from consensus.network.conditions.faults import Faults
from consensus.network.graph import ReductionPrice
from consensus.topology.graph import arc_keys
from consensus.topology.scheduled import Scheduled
from consensus.topology.schedules import Listed
from consensus.topology.trees import Tree

#: The mean is over this many reductions, or fewer on a graph so large that they would hold more messages.
SAMPLES, MESSAGES = 256, 2**16
#: Arcs, and a round for each -> the first round from then on in which each is up.
NextTurn = Callable[[Array, Array], Array]


def price(tree: Tree, scheduled: Scheduled | None, faults: Faults) -> ReductionPrice:
    changes = scheduled is not None and bool((scheduled.chances[scheduled.chances > 0] < 1).any())
    if not tree.hops or not (changes or faults.hop_time > 1):
        return ReductionPrice(tree.hops)
    nodes = len(tree.up.parents)
    stream = np.random.default_rng(0)
    samples = int(np.clip(MESSAGES // nodes, 1, SAMPLES))
    turn = _turns(scheduled, stream) if scheduled and changes else lambda keys, rounds: rounds
    began = np.arange(samples) * ((scheduled and scheduled.rule.period) or 1) // samples
    ready = np.tile(began, (nodes, 1))
    sent = 0
    for upwards, branches in ((True, tree.up), (False, tree.down)):
        for children in branches.levels()[:: -1 if upwards else 1]:
            tails, heads = (children, branches.parents[children])[:: 1 if upwards else -1]
            keys = np.repeat(arc_keys(tails, heads), samples)
            arrived, tries = _crossed(keys, ready[tails].ravel(), turn, faults, stream)
            np.maximum.at(ready, heads, arrived.reshape(-1, samples))
            sent += tries
    rounds = ceil((ready.max(axis=0) - began).mean())
    return ReductionPrice(rounds, sent / (2 * (nodes - 1) * samples), faults.loses)


def _crossed(
    keys: Array, rounds: Array, turn: NextTurn, faults: Faults, stream: np.random.Generator
) -> tuple[Array, int]:
    """Return when each message has arrived, and how many were sent in all."""
    pending = np.arange(len(keys))
    sent = 0
    in_burst = None
    while len(pending):
        rounds[pending] = turn(keys[pending], rounds[pending]) + 1
        sleep, loss, burst = stream.random((3, len(pending)))
        in_burst = faults.in_burst(burst, in_burst)
        sent += int((sleep >= faults.sleep).sum())
        missed = (sleep < faults.sleep) | (loss < faults.loss) | in_burst
        pending, in_burst = pending[missed], in_burst[missed]
    return rounds + stream.integers(faults.delay + 1, size=len(keys)), sent


def _turns(scheduled: Scheduled, stream: np.random.Generator) -> NextTurn:
    rule = scheduled.rule
    order = np.argsort(scheduled.graph.keys)
    known, chances = scheduled.graph.keys[order], scheduled.chances[order]

    def place(keys: Array) -> Array:
        """Find an edge in the schedule. A bridge between components waits like the edge next to it."""
        return np.asarray(np.minimum(np.searchsorted(known, keys), len(known) - 1))

    if not isinstance(rule, Listed):
        return lambda keys, rounds: rounds + stream.geometric(chances[place(keys)]) - 1
    # Each arc has a stretch of two periods on one line, and a last turn at its end in case it has no other.
    period, stretch = rule.period, 2 * rule.period + 1
    first = place(rule.keys) * stretch + rule.rounds
    line = np.sort(np.r_[first, first + period, (1 + np.arange(len(known))) * stretch - 1])

    def turn(keys: Array, rounds: Array) -> Array:
        now = place(keys) * stretch + rounds % period
        return np.asarray(rounds + line[np.searchsorted(line, now)] - now)

    return turn
