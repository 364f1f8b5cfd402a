"""Rivals in the forms that their papers give them."""

import networkx as nx
import numpy as np
import pytest
from support import least_squares_solution, regression, relative

import consensus
from consensus import InputError
from consensus.checking.thread_ranks import on_threads
from consensus.functions import LeastSquares, SquaredL2
from consensus.network.conditions.dithering import Dithering

A, b = regression(5, dim=3, rows=40)
COUNTS = np.array([4, 8, 40, 12, 30])
SHARDS = [(own[:count], target[:count]) for own, target, count in zip(A, b, COUNTS, strict=True)]
UNEVEN = [LeastSquares(*shard) for shard in SHARDS]
POOLED = np.linalg.lstsq(*map(np.concatenate, zip(*SHARDS, strict=True)))[0]


def gradients(x):
    return np.einsum("nmd,nm->nd", A, np.einsum("nmd,nd->nm", A, x) - b)


def test_fedavg_weighs_the_mean_losses_by_their_rows():
    x, rate = np.zeros(3), 0.05
    for _ in range(4):
        models = []
        for rows, target in SHARDS:
            y = x
            for _ in range(3):
                y = y - rate * rows.T @ (rows @ y - target) / len(rows)
            models.append(y)
        x = np.average(models, axis=0, weights=COUNTS)
    result = consensus.solve(
        "ring:5", UNEVEN, "fedavg", tau=rate / COUNTS.mean(), local_steps=3, tol=0, max_iter=4
    )
    assert np.allclose(result.x, x, atol=1e-13)


def test_scaffold_is_exact_on_uneven_shards_with_a_share_of_the_clients():
    def run(comm=None, **options):
        return consensus.solve(
            "ring:5", UNEVEN, "scaffold(participation=0.4)", local_steps=4, comm=comm, **options
        )

    assert relative(run().x, POOLED) < 1e-5
    short = {"tol": 0, "max_iter": 5}
    assert np.allclose(on_threads(2, lambda team: run(team, **short))[0].x, run(**short).x, atol=1e-13)
    assert not np.allclose(run(seed=1, **short).x, run(**short).x)


def test_a_round_of_fedavg_takes_as_many_clients_as_its_share():
    functions = SquaredL2(1, np.eye(10))
    result = consensus.solve("ring:10", functions, "fedavg(participation=0.3)", tau=1, tol=0, max_iter=1)
    assert sorted(result.x) == pytest.approx([0] * 7 + [1 / 3] * 3)
    with pytest.raises(InputError, match="participation must be a share"):
        consensus.solve("ring:10", functions, "fedavg(participation=3)")


@pytest.mark.parametrize("method", ["fedavg", "scaffold"])
def test_a_server_method_says_that_sleep_does_not_choose_its_clients(method, caplog):
    consensus.solve("ring:5", UNEVEN, method, faults="sleep:0.3", tol=0, max_iter=2)
    assert "participation" in caplog.text


@pytest.mark.parametrize("codec", ["qsgd:1", "qsgd-l2:2"])
def test_choco_is_stable_under_a_coarse_quantizer(codec):
    values = np.random.default_rng(0).standard_normal((6, 124))
    options = {"tau": 0.01, "lam": 0.05, "tol": 0, "max_iter": 1500}
    result = consensus.solve("ring:6", SquaredL2(1, values), "choco", compress=codec, **options)
    assert relative(result.x, values.mean(axis=0)) < 1e-3
    assert np.abs(result.local).max() < np.abs(values).max()


@pytest.mark.parametrize("levels", [1, 4, 16])
def test_the_published_quantizer_is_unbiased_within_its_bound(levels):
    rng, codec = np.random.default_rng(0), Dithering("qsgd-l2", levels)
    row = rng.standard_normal(30) * (np.arange(30) % 3 > 0)
    found = codec.decode(codec.encode(np.tile(row, (4000, 1)), rng.random((4000, 30))), 30)
    steps = found * levels / np.linalg.norm(row)
    assert np.allclose(steps, steps.round(), atol=1e-5) and not found[:, ::3].any()
    assert relative(found.mean(axis=0), row) < 0.06
    assert ((found - row) ** 2).sum(axis=1).mean() <= codec.variance(30) * row @ row


def test_opapc_takes_as_many_gradients_on_a_large_ring_as_on_a_small_one():
    def iterations(nodes, method):
        functions = LeastSquares(
            np.tile(np.diag([1.0, 2, 8]), (nodes, 1, 1)), np.random.default_rng(0).standard_normal((nodes, 3))
        )
        (outcome,) = consensus.compare(f"ring:{nodes}", functions, [method])
        assert outcome.status == "converged"
        return outcome.iterations

    assert iterations(64, "apapc(chebyshev=true)") < 1.5 * iterations(16, "apapc(chebyshev=true)")
    assert iterations(64, "apapc") > 2.5 * iterations(16, "apapc")


def test_dsgd_follows_a_step_rule_on_a_directed_graph():
    def step(iteration):
        return 0.01 / (1 + iteration) ** 0.5

    graph = nx.DiGraph([(i, (i + hop) % 5) for i in range(5) for hop in (1, 2)])
    mixing, x = (np.eye(5) + nx.to_numpy_array(graph, range(5)).T) / 3, np.zeros((5, 3))
    for iteration in range(7):
        x = mixing @ (x - step(iteration) * gradients(x))
    result = consensus.solve(graph, LeastSquares(A, b), "dsgd", directed=True, tau=step, tol=0, max_iter=7)
    assert np.allclose(result.local, x, atol=1e-13)
    graph.add_edge(0, 3)
    with pytest.raises(InputError, match="dsgd"):
        consensus.solve(graph, LeastSquares(A, b), "dsgd", directed=True, tau=step)


def test_a_method_that_needs_a_fixed_step_refuses_a_rule():
    with pytest.raises(InputError, match="tau"):
        consensus.solve("ring:5", LeastSquares(A, b), "primal", tau=lambda iteration: 0.1)


def test_tuning_tries_a_step_that_decays():
    options = {"batch": 2, "max_iter": 300, "tune": True, "reference": least_squares_solution(A, b)}
    (outcome,) = consensus.compare("ring:5", LeastSquares(A, b), ["dsgd"], **options)
    assert outcome.settings["decay"] > 0
