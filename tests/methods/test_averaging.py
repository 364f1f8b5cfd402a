"""The plain mean."""

import math

import networkx as nx
import numpy as np
import pytest

import consensus
from consensus import InputError
from consensus.checking.thread_ranks import on_threads
from consensus.functions import L1, SquaredL2
from consensus.topology.base_graph import base_sequence

VALUES = 1 + np.random.default_rng(0).standard_normal((36, 3))


def test_gossip_and_chebyshev_are_their_polynomials():
    laplacian = nx.laplacian_matrix(nx.cycle_graph(12)).toarray() / 3
    values, vectors = np.linalg.eigh(laplacian)
    shifted = (values[-1] + values[1] - 2 * values) / (values[-1] - values[1])
    chebyshev = np.polynomial.Chebyshev.basis(7)(shifted)
    for method, gains in (("gossip", (1 - values) ** 7), ("chebyshev", chebyshev / chebyshev[0])):
        result = consensus.average("ring:12", VALUES[:12], method, tol=0, max_iter=7)
        assert np.allclose(result.local, vectors * gains @ vectors.T @ VALUES[:12], atol=1e-12)


@pytest.mark.parametrize(
    ("graph", "nodes", "rounds"), [("ring:32", 32, 74), ("grid:6x6", 36, 37), ("karate", 34, 43)]
)
def test_a_fixed_graph_takes_chebyshevs_rounds(graph, nodes, rounds):
    result = consensus.average(graph, VALUES[:nodes], tol=1e-6)
    assert result.status == "converged" and result.communication.total_exchanges <= 1.1 * rounds
    assert np.linalg.norm(result.local - VALUES[:nodes].mean(axis=0), axis=1).max() <= 1e-6 * np.linalg.norm(
        result.x
    )


@pytest.mark.parametrize("directed", [False, True])
def test_one_peer_is_exact_in_four_rounds(directed):
    result = consensus.average("complete:16", VALUES[:16], schedule="one-peer", directed=directed)
    assert (result.status, result.communication.total_exchanges) == ("converged", 4)


@pytest.mark.parametrize("peers", [1, 2, 3, 5])
def test_the_base_sequence_is_exact_for_any_number_of_nodes(peers):
    for nodes in range(2, 130):
        rule, x = base_sequence(nodes, peers), np.eye(nodes)
        for round_ in range(rule.period):
            weights, own = np.zeros((nodes, nodes)), rule.rounds == round_
            weights[rule.keys[own] >> 32, rule.keys[own] & 0xFFFFFFFF] = rule.weights[own]
            assert (weights == weights.T).all() and (weights > 0).sum(axis=1).max() <= peers
            x = x + weights @ x - weights.sum(axis=1)[:, None] * x
        assert np.allclose(x, 1 / nodes) and rule.period <= 2 * math.log(nodes, peers + 1) + 2


@pytest.mark.parametrize(("nodes", "peers"), [(1, 1), (5, 1), (23, 2), (30, 1)])
def test_base_k_finishes_in_one_period_and_serves_other_problems(nodes, peers):
    result = consensus.average(f"path:{nodes}", VALUES[:nodes], schedule=f"base:{peers}")
    assert result.status == "converged" and result.iterations == base_sequence(nodes, peers).period
    for method in ("edgewise", "gradient-tracking"):
        other = consensus.solve(
            f"path:{nodes}", SquaredL2(1, VALUES[:nodes]) + SquaredL2(1), method, schedule=f"base:{peers}"
        )
        assert other.status == "converged" and np.allclose(other.x, result.x / 2)


NETWORKS = [
    {},
    {"schedule": "base:2"},
    {"schedule": "gossip"},
    {"schedule": "one-peer"},
    {"compress": "bits:2", "faults": "loss:0.2"},
    {"schedule": "base:1", "faults": "loss:0.2"},
    {"stopping": "neighbours"},
    {"graph": "directed-ring:7", "directed": True, "faults": "loss:0.3+delay:1"},
    {"graph": "directed-exponential:7", "directed": True, "compress": "bits:4"},
]


@pytest.mark.parametrize("options", NETWORKS)
def test_every_network_gets_the_mean_on_any_ranks_and_after_a_resume(options, tmp_path):
    options = {"graph": "ring:7", "values": VALUES[:7]} | options
    alone = consensus.average(**options)
    assert alone.status == "converged" and np.allclose(alone.local, VALUES[:7].mean(axis=0), atol=1e-7)
    assert (
        on_threads(2, lambda team: consensus.average(**options, comm=team))[0].communication
        == alone.communication
    )
    consensus.average(**options, max_iter=2, checkpoint=tmp_path)
    assert np.array_equal(consensus.average(**options, checkpoint=tmp_path, resume=True).local, alone.local)


def test_values_come_in_any_form():
    assert consensus.average("ring:3", [1, 2, 6]).x == pytest.approx([3])
    assert consensus.average(nx.path_graph("ab"), {"a": 1, "b": 2}).x == pytest.approx([1.5])
    assert consensus.average("ring:3", lambda node: [node, 1]).x == pytest.approx([1, 1])
    assert consensus.average("ring:3", np.ones((3, 2, 2))).x.shape == (2, 2)
    assert consensus.average("ring:3", [-1, 0, 1]).status == "converged"
    left = consensus.average("ring:5", [1, 2, 3, 4, 100], faults="leave:4,at=3")
    assert left.status == "converged" and left.x == pytest.approx([2.5])


def test_other_problems_are_refused():
    for functions in (SquaredL2(1, VALUES[:3]) + L1(1), SquaredL2([[1], [2], [3]], VALUES[:3])):
        with pytest.raises(InputError, match="only a plain mean"):
            consensus.solve("ring:3", functions, "gossip")
    with pytest.raises(InputError, match="base:1"):
        consensus.average("ring:3", [1, 2, 3], schedule="base:0")
