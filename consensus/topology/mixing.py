"""How fast a changing or directed graph mixes, and what step a method that pushes mass along it can bear."""

from __future__ import annotations

from itertools import islice
from typing import NamedTuple

import numpy as np

from consensus.arrays import Array
from consensus.topology.scheduled import Scheduled
from consensus.topology.spectrum import DENSE_NODES, estimate
from consensus.topology.weights import PRINTED

#: A random schedule is followed for this many rounds, or for fewer on a graph so large that they would
#: visit more edges than this.
ROUNDS, VISITS = 1024, 2**25
#: Disagreement that shrinks below this in one period has vanished.
ROUNDING = 1e-12
#: The rounds whose spectra set a default step, which has room for a rare round that exceeds them.
SAMPLED = 16


class Pushing(NamedTuple):
    #: The largest τβ at which gradient tracking is stable, were all nodes alike and all masses 1.
    step: float
    #: The extremes of the nodes' masses v, which start at 1 and are split evenly over the edges out.
    least: float
    most: float


def _length(scheduled: Scheduled) -> int:
    return int(np.clip(VISITS // max(1, scheduled.graph.edges), 32, ROUNDS))


def pushing(scheduled: Scheduled) -> Pushing:
    graph, masses, least, most = scheduled.graph, np.ones(scheduled.graph.nodes), 1.0, 1.0
    tails, heads = graph.tails, graph.adjacency.indices
    for up, _ in islice(scheduled.rounds(seed=0), _length(scheduled)):
        shares = masses / (1 + np.bincount(tails, up[:, 0], graph.nodes))
        masses = shares + np.bincount(heads, shares[tails] * up[:, 0], graph.nodes)
        least, most = min(least, masses.min()), max(most, masses.max())
    return Pushing(_stable_step(scheduled), float(least), float(most))


def _stable_step(scheduled: Scheduled) -> float:
    """A mode of the mean mixing matrix with the eigenvalue λ follows (z − λ)² + τβ λ (z − 1) = 0."""
    if scheduled.graph.nodes > DENSE_NODES:  # the figure of a directed ring with the same gap
        gap, norm, _ = estimate(scheduled.graph)
        return float((gap / norm) ** 1.5 / 2)
    arcs = scheduled.matrix(scheduled.chances).toarray() + np.eye(scheduled.graph.nodes)
    values = np.concatenate([np.linalg.eigvals(a / a.sum(axis=1, keepdims=True)) for a in (arcs, arcs.T)])
    values, steps = values[np.abs(values) < 1 - 1e-9].astype(complex), 2 ** np.arange(-40, 0.1, 0.25)[:, None]
    middle, half_gap = values * (1 - steps / 2), np.sqrt(steps * values * (1 - values + steps * values / 4))
    unstable = (np.maximum(abs(middle + half_gap), abs(middle - half_gap)) >= 1).any(axis=1)
    return float(steps[np.flatnonzero(unstable).min(initial=len(steps) - 1), 0])


def round_norm(scheduled: Scheduled, degree: int) -> float:
    """The largest norm of a round's Metropolis Laplacian: seen in a few rounds; on large graphs a bound."""
    if (own := getattr(scheduled.rule, "weights", None)) is not None and len(own):
        return float(max(1.0, min(2 - 2 / scheduled.graph.nodes, (1 + degree) * own.max())))
    if degree <= 1 or scheduled.graph.nodes > DENSE_NODES:
        return 2 * degree / (1 + degree)
    norms = []
    for up, degrees in islice(scheduled.rounds(seed=0), min(SAMPLED, scheduled.rule.period or SAMPLED)):
        weights = scheduled.matrix(up.any(axis=1) / (1 + degrees)).toarray()
        norms.append(np.linalg.eigvalsh(np.diag(weights.sum(axis=1)) - weights)[-1])
    return float(max(1.0, *norms))


def rounds_to_connect(scheduled: Scheduled, seed: int) -> int | None:
    """Until the edges that have been up join every node to every other; None if they are not seen to."""
    from scipy.sparse.csgraph import connected_components

    seen = np.zeros(2 * scheduled.graph.edges, bool)
    for done, (up, _) in enumerate(islice(scheduled.rounds(seed), scheduled.rule.period or 100 * ROUNDS), 1):
        if done == 1 or (up[:, 0] > seen).any():
            seen |= up[:, 0]
            if connected_components(scheduled.matrix(seen) > 0, connection="strong")[0] == 1:
                return done
            if (seen == scheduled.graph.forward).all():
                break
    return None


def contraction(scheduled: Scheduled, seed: int, directed: bool) -> float:
    """The factor by which averaging shrinks disagreement per round, in the long run.

    A round has its own Metropolis weights; on a directed graph a node takes the mean of what it hears.
    """
    nodes, period = scheduled.graph.nodes, scheduled.rule.period
    exact = period is not None and nodes <= DENSE_NODES
    x: Array = np.eye(nodes) if exact else np.random.default_rng(seed).standard_normal((nodes, 4))
    logs, length = [], period if period and exact else _length(scheduled)
    for up, degrees in islice(scheduled.rounds(seed), length):
        heard = np.bincount(scheduled.graph.tails, up[:, 1], nodes)[scheduled.graph.tails]
        weights = scheduled.matrix(up[:, 1] / (1 + (heard if directed else degrees)))
        x = x + weights @ x - weights.sum(axis=1)[:, None] * x
        x -= x.mean(axis=0)
        if (size := np.linalg.norm(x)) < ROUNDING:
            return 0.0
        x /= size
        logs.append(np.log(size))
    if exact:
        return float(np.abs(np.linalg.eigvals(x)).max() ** (1 / length) * np.exp(np.mean(logs)))
    return float(np.exp(np.mean(logs[length // 2 :])))


def is_balanced(scheduled: Scheduled, weights: Array | None) -> bool:
    """Tell whether every round's mixing matrix is doubly stochastic.

    `weights` has the weight of what comes in by each edge; None stands for each round's Metropolis weights.
    """
    graph = scheduled.graph
    for up, degrees in islice(scheduled.rounds(seed=0), scheduled.rule.period or SAMPLED):
        heard = up[:, 1] * (1 / (1 + degrees) if weights is None else weights)
        taken, given = (
            np.bincount(ends, heard, graph.nodes) for ends in (graph.tails, graph.adjacency.indices)
        )
        if not np.allclose(taken, given, rtol=0, atol=PRINTED):
            return False
    return True
