"""Better graphs: the best edge weights, and the links worth adding."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from consensus.arrays import Array
from consensus.errors import InputError, import_extra
from consensus.topology.graph import Edges, Graph
from consensus.topology.spectrum import DENSE_NODES, lowest_modes

OPTIMAL_NODES = 150
#: An edge that the optimum leaves unused keeps this share of the largest weight, and so stays an edge.
LEAST_WEIGHT = 1e-6
#: Up to this size every missing link is tried, exactly.
EXHAUSTIVE_NODES = 64
SHORTLIST = 12
#: The steps of `improved_weights`, and the power with which it favours the extreme eigenvalues.
WEIGHT_STEPS, SHARPNESS = 40, 8


def _with_edges(graph: Graph, tails: Array, heads: Array, weights: Array) -> Graph:
    return Graph.from_edges(Edges(graph.labels, tails, heads, weights), "the graph", weighted=True)


def optimal_weights(graph: Graph) -> Graph:
    """The weights that minimize lambda_max / lambda_2, by a semidefinite program. lambda_max is 1."""
    if graph.nodes > OPTIMAL_NODES:
        raise InputError(
            f"optimal weights are limited to {OPTIMAL_NODES} nodes, and this graph has {graph.nodes:,}: "
            "use --weights metropolis"
        )
    graph.require_connected()
    cp = import_extra("cvxpy", "cvxpy", "--weights optimal")
    tails, heads, _ = graph.pairs()
    identity = np.eye(graph.nodes)
    incidence = identity[:, tails] - identity[:, heads]
    weights, gap = cp.Variable(graph.edges, nonneg=True), cp.Variable()
    laplacian = incidence @ cp.diag(weights) @ incidence.T
    problem = cp.Problem(
        cp.Maximize(gap), [laplacian + 1 / graph.nodes >> gap * identity, laplacian << identity]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if graph.nodes <= 50:
            problem.solve(cp.CLARABEL)
        else:  # an interior-point step would cost the sixth power of the size
            problem.solve(cp.SCS, eps=1e-7, max_iters=20_000)
    if weights.value is None:
        raise InputError(f"CVXPY ended as {problem.status} on this graph's weights: use --weights metropolis")
    return _with_edges(graph, tails, heads, np.maximum(weights.value, LEAST_WEIGHT * weights.value.max()))


def improved_weights(graph: Graph) -> Graph:
    """Weights with a smaller lambda_max / lambda_2, by small steps from these. It needs no solver."""
    tails, heads, weights = graph.pairs()
    best = np.inf, graph
    for _ in range(WEIGHT_STEPS):
        values, vectors = (own[..., 1:] for own in np.linalg.eigh(graph.laplacian().toarray()))
        best = min(best, (values[-1] / values[0], graph), key=lambda pair: pair[0])
        pulls = (vectors[tails] - vectors[heads]) ** 2 / values
        slow, fast = (
            pulls @ share / share.sum()
            for share in ((values[0] / values) ** SHARPNESS, (values / values[-1]) ** SHARPNESS)
        )
        weights = weights * np.clip((slow + 1e-12) / (fast + 1e-12), 1 / 4, 4) ** (1 / SHARPNESS)
        graph = _with_edges(graph, tails, heads, weights / values[-1])
    return best[1]


@dataclass(frozen=True)
class Suggestion:
    source: Any
    target: Any
    lambda_2: float  # with this link and the earlier ones


def suggest_edges(graph: Graph, count: int) -> tuple[list[Suggestion], Graph]:
    """Add, one at a time, the link of mean weight that raises lambda_2 most."""
    if graph.arcs is not None:
        raise InputError("links are suggested by the spectrum of an undirected graph: leave out --directed")
    graph.require_connected()
    missing = graph.nodes * (graph.nodes - 1) // 2 - graph.edges
    if not 0 < count <= missing:
        raise InputError(f"cannot suggest {count} links: the graph lacks {missing:,}. Ask for 1 to that many")
    weight, suggestions = float(graph.adjacency.data.mean()), []
    modes = 60 if graph.nodes <= DENSE_NODES else 6
    values, vectors = lowest_modes(graph, modes + 3)
    for _ in range(count):
        tails, heads = _candidates(graph, vectors)
        # A link adds a rank-one term to L. Its effect is exact within the span of the known modes.
        across = vectors[tails] - vectors[heads]
        lowest = np.linalg.eigvalsh(np.diag(values) + weight * across[:, :, None] * across[:, None, :])
        # One link cannot lift a repeated eigenvalue, so ties go to the link that lifts the others most.
        tied = lowest[:, 0] >= lowest[:, 0].max() * (1 - 1e-9)
        best = np.where(tied, (1 / lowest).sum(axis=1), np.inf).argmin()
        added = tails[best], heads[best], weight
        graph = _with_edges(
            graph, *(np.append(old, new) for old, new in zip(graph.pairs(), added, strict=True))
        )
        values, vectors = lowest_modes(graph, modes + 3)
        source, target = graph.labels[[tails[best], heads[best]]].tolist()
        suggestions.append(Suggestion(source, target, float(values[0])))
    return suggestions, graph


def _candidates(graph: Graph, vectors: Array) -> tuple[Array, Array]:
    """Missing links between the nodes at the far ends of the slowest modes."""
    order, reach = np.argsort(vectors[:, :2], axis=0), SHORTLIST
    while True:
        ends = order if graph.nodes <= EXHAUSTIVE_NODES else np.concatenate([order[:reach], order[-reach:]])
        nodes = np.unique(ends)
        tails, heads = np.nonzero(np.triu(graph.adjacency[nodes][:, nodes].toarray() == 0, 1))
        if len(tails):
            return nodes[tails], nodes[heads]
        reach *= 2
