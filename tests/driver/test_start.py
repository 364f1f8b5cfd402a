"""Warm starts."""

import pickle

import networkx as nx
import numpy as np
import pytest
from support import CONSENSUS_METHODS, each, least_squares_solution, regression, relative

import consensus
from consensus import InputError
from consensus.checking.thread_ranks import on_threads
from consensus.couplings import EdgeCost, Resource, Shared
from consensus.functions import L1, Ball, Box, Hinge, LeastSquares, Linear, Logistic, SquaredL2

A, b = regression(12, dim=4, rows=8)
RING, RIDGE = nx.cycle_graph(12), LeastSquares(A, b) + SquaredL2(0.1)
COSTS = np.linspace(1, 3, 12)
PROBLEMS = {
    "ridge": {"functions": RIDGE},
    "lasso": {"functions": LeastSquares(A, b) + L1(2)},
    "zero": {"functions": LeastSquares(A, b) + L1(500)},
    "logistic": {"functions": Logistic(A, np.sign(b)) + SquaredL2(0.1)},
    "hinge": {"functions": Hinge(A, np.sign(b)) + SquaredL2(0.5)},
    "ball": {"functions": LeastSquares(A, b) + Ball(np.zeros(4), 0.3)},
    "h": {"functions": L1(2), "h": LeastSquares(A, b)},
    "codec": {"functions": RIDGE, "compress": "bits:2", "faults": "loss:0.2"},
    "schedule": {"functions": RIDGE, "schedule": "matchings"},
    "resource": {
        "functions": [SquaredL2(c) + Box(0, 1) for c in COSTS],
        "coupling": Resource([[[1.0]]] * 12, [9.0]),
    },
    "edge cost": {"functions": LeastSquares(A, b), "coupling": EdgeCost(L1(1))},
    "shared": {
        "functions": LeastSquares(A, b),
        "coupling": Shared([[i, (i + 1) % 12, f"own {i}", "all"] for i in range(12)]),
    },
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_from_a_solution_the_verdict_takes_a_quarter_of_the_exchanges(name):
    given = PROBLEMS[name] | ({"method": "preconditioned"} if name == "shared" else {})  # not interior-point
    cold = consensus.solve(RING, **given)
    warm = consensus.solve(RING, **given, start=cold)
    assert warm.status == cold.status == "converged"
    assert warm.communication.total_exchanges <= cold.communication.total_exchanges / 4
    assert np.allclose(warm.x, cold.x, atol=1e-6)


@pytest.mark.parametrize("method", ["primal", "pdhg", "relaxed-admm", "tracking-admm"])
def test_the_other_methods_keep_their_multipliers_under_a_coupling(method):
    for name in ("resource", "edge cost", "shared")[: 1 if method == "tracking-admm" else 3]:
        cold = consensus.solve(RING, method=method, **PROBLEMS[name])
        warm = consensus.solve(RING, method=method, **PROBLEMS[name], start=cold)
        assert warm.status == "converged" and warm.iterations <= cold.iterations / 4


@pytest.mark.parametrize("method", [name for name, own in CONSENSUS_METHODS.items() if own.exact])
def test_every_method_stays_at_the_solution_that_another_has_found(method):
    first = consensus.solve(RING, RIDGE, tol=1e-12)
    warm = consensus.solve(RING, RIDGE, method, start=first, tol=0, max_iter=20)
    assert np.abs(warm.local - first.x).max() < 1e-9


@pytest.mark.parametrize("method", ["preconditioned", "edgewise", "primal", "nids"])
@pytest.mark.parametrize("seed", range(4))
def test_any_change_of_nodes_edges_data_and_units_ends_at_the_new_solution(method, seed):
    rng = np.random.default_rng(seed)
    first = consensus.solve(nx.relabel_nodes(RING, "n{}".format), LeastSquares(A, b), method)
    new_A, new_b = regression(15, dim=4, rows=8, seed=seed)
    nodes, size = rng.permutation(15)[:10], (1, 1e-9, 1e6, 1)[seed]
    new_A, new_b = new_A[nodes] * (100 if seed == 3 else 1), size * new_b[nodes]
    graph = nx.cycle_graph([f"n{node}" for node in nodes])
    warm = consensus.solve(graph, each(new_A, new_b), method, start=first)
    assert warm.status == "converged" and relative(warm.x, least_squares_solution(new_A, new_b)) < 1e-7
    assert np.abs(warm.dual.sum(axis=0)).max() < 1e-9 * np.abs(warm.dual).max()


def test_two_short_runs_are_one_long_one_and_repeat_no_set_up():
    first = consensus.solve(RING, RIDGE, tol=0, max_iter=5)
    second = consensus.solve(RING, RIDGE, tol=0, max_iter=5, start=pickle.loads(pickle.dumps(first)))
    assert np.allclose(second.local, consensus.solve(RING, RIDGE, tol=0, max_iter=10).local, atol=1e-12)
    assert first.communication.setup_exchanges > second.communication.setup_exchanges == 0


@pytest.mark.parametrize("name", ["logistic", "codec", "resource"])
def test_a_stream_repeats_no_set_up(name):
    first = consensus.solve(RING, **PROBLEMS[name])
    second = consensus.solve(RING, **PROBLEMS[name], tol=0, max_iter=5, start=first)
    assert second.communication.setup_exchanges <= (name == "resource")  # the prices take one


def test_a_path_is_followed_by_its_secant():
    last, errors = None, []
    for weight in (1.0, 0.9, 0.8):
        functions = LeastSquares(A, b) + L1(weight)
        first = consensus.solve(RING, functions, start=last, max_iter=0)
        last = consensus.solve(RING, functions, start=last)
        errors.append(relative(first.x, last.x))
    assert errors[1] > 1e-3 and errors[2] < 1e-6


def test_a_start_is_the_same_on_any_ranks_and_from_a_checkpoint(tmp_path):
    fewer = nx.path_graph(11)

    def again(start, team=None):
        return consensus.solve(fewer, each(A[:11], b[:11]), start=start, comm=team)

    def both(team):
        partition = np.arange(12) % team.size
        return again(consensus.solve(RING, RIDGE, comm=team, partition=partition, checkpoint=tmp_path), team)

    alone = again(consensus.solve(RING, RIDGE))
    for result in (*on_threads(3, both), again(tmp_path), *on_threads(2, lambda team: again(tmp_path, team))):
        assert result.communication == alone.communication and np.allclose(result.x, alone.x, atol=1e-12)
    assert alone.communication.setup_exchanges == 1 < again(None).communication.setup_exchanges


@pytest.mark.parametrize("name", ["logistic", "codec", "ball", "resource"])
def test_a_warm_run_resumes_exactly(name, tmp_path):
    options = PROBLEMS[name] | {"start": consensus.solve(RING, **PROBLEMS[name], tol=0, max_iter=9), "tol": 0}
    consensus.solve(RING, **options, max_iter=20, checkpoint=tmp_path)
    resumed = consensus.solve(
        RING, **options | {"start": None}, max_iter=70, checkpoint=tmp_path, resume=True
    )
    assert np.array_equal(resumed.local, consensus.solve(RING, **options, max_iter=70).local)


def test_a_start_that_does_not_fit_is_refused_by_name(tmp_path):
    first, lost = consensus.solve(RING, RIDGE), consensus.solve(RING, RIDGE, "dgd", tau=50)
    cases = {
        "node 0, which had 4 variables and now has 2": (RING, Linear([1, 2]), {"start": first}),
        "none of this graph's nodes": (nx.cycle_graph("abcdefghijkl"), RIDGE, {"start": first}),
        "variables of their own": (RING, RIDGE, {"start": first, "coupling": EdgeCost(L1(1))}),
        "diverged": (RING, RIDGE, {"start": lost}),
        "pass x0": (RING, RIDGE, {"start": first.x}),
        "holds no checkpoint": (RING, RIDGE, {"start": tmp_path}),
    }
    for message, (graph, functions, options) in cases.items():
        with pytest.raises(InputError, match=message):
            consensus.solve(graph, functions, **options)


def test_the_command_starts_from_a_checkpoint(cli, tmp_path):
    words = "solve --graph ring:8 --data sklearn:diabetes --standardize --json"
    cold = cli(f"{words} --l2 1 --checkpoint", tmp_path).json
    assert cli(f"{words} --l2 1 --start", tmp_path).json["iterations"] == 1 < cold["iterations"]
    changed = cli(f"{words} --l2 3 --start", tmp_path).json
    assert np.allclose(changed["x"], cli(f"{words} --l2 3").json["x"], rtol=1e-6)
