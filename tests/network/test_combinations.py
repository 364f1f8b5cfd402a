"""The conditions of a network go together, and no default diverges or crawls in silence under them."""

import networkx as nx
import numpy as np
import pytest
import random_problems
from sklearn import datasets
from support import least_squares_solution, regression, relative

import consensus
from consensus import functions as F
from consensus.checking.thread_ranks import on_threads

A, b = regression(8)
FIT, SOLUTION = F.LeastSquares(A, b), least_squares_solution(A, b)
POINTS = np.arange(40.0).reshape(8, 5)


@pytest.mark.parametrize("seed", [0, 2, 3, 5, 6, 7, 8, 9, 11, 12, 14, 16])
def test_random_problems_on_random_networks(seed):
    assert random_problems.judge(seed, 100, networks=True)[1] == "right"


@pytest.mark.parametrize(
    "more",
    [
        {"faults": "loss:0.2+burst:0.1+sleep:0.2+delay:2", "compress": "bits:2"},
        {"schedule": "matchings", "faults": "delay:1"},
        {"schedule": "gossip", "compress": "sign"},
        {"schedule": lambda k: nx.cycle_graph(8) if k < 20 else nx.path_graph(8)},
    ],
)
def test_an_asynchronous_run_takes_faults_and_schedules(more):
    result = consensus.solve("ring:8", FIT, asynchronous=True, **more)
    assert result.status == "converged" and relative(result.x, SOLUTION) < 1e-7


def test_sleep_and_loss_act_on_an_asynchronous_run():
    calm, hit = (
        consensus.solve("ring:8", FIT, asynchronous=True, faults=faults, tol=0, max_iter=1000).communication
        for faults in (None, "sleep:0.6+loss:0.3")
    )
    assert hit.messages / calm.messages == pytest.approx(0.4, abs=0.04)
    assert hit.lost / hit.total_messages == pytest.approx(0.3, abs=0.04)


@pytest.mark.parametrize(
    ("graph", "more"),
    [
        ("path:8", {"schedule": "matchings", "faults": "loss:0.2"}),
        ("ring:8", {"schedule": [[(k, (k + 1) % 8)] for k in range(8)]}),
        ("directed-ring:8", {"directed": True}),
        ("directed-exponential:8", {"directed": True, "schedule": "one-peer"}),
    ],
)
def test_the_neighbours_signal_follows_schedules_and_directions(graph, more):
    def run(comm=None, **options):
        functions = F.Huber(A, b, 1.0) + F.SquaredL2(1)
        return consensus.solve(graph, functions, comm=comm, **{"stopping": "neighbours"} | more | options)

    alone = run()
    assert alone.status == "converged" and alone.communication.stopping_bytes
    for part in on_threads(3, run):  # each process reads the signal at a node of its own
        assert part.iterations == alone.iterations
        assert [r.change for r in part.history] == pytest.approx(
            [r.change for r in alone.history], rel=1e-3, abs=1e-12
        )
    used = (run(stopping=kind, tol=0, max_iter=60).edges.bytes > 0 for kind in ("neighbours", "global"))
    np.testing.assert_array_equal(*used)


@pytest.mark.parametrize("faults", ["burst:0.1", "burst:0.3"])
def test_a_node_that_loses_its_mass_takes_no_long_step(faults):
    functions = F.SquaredL2(1, np.arange(8.0)[:, None]) + F.L1(0.01)
    result = consensus.solve("directed-ring:8", functions, directed=True, faults=faults, tol=1e-5)
    assert result.status == "converged" and result.x == pytest.approx(3.49, abs=1e-4)


@pytest.mark.parametrize("compress", ["qsgd:1", "float16"])
@pytest.mark.parametrize("l1", [0, 0.01])
def test_a_directed_graph_under_a_codec(compress, l1):
    functions = F.SquaredL2(1, POINTS) + F.L1(l1) if l1 else F.SquaredL2(1, POINTS)
    tol = 1e-4 if compress == "qsgd:1" else 1e-8
    result = consensus.solve("directed-ring:8", functions, directed=True, compress=compress, tol=tol)
    assert result.status == "converged" and relative(result.x, POINTS.mean(axis=0) - l1) < 10 * tol


@pytest.mark.parametrize("delay", [1, 2, 3, 5])
def test_waiting_in_set_up_does_not_meet_the_same_matching(delay):
    rows, targets = (np.array_split(part, 8) for part in datasets.load_breast_cancer(return_X_y=True))
    functions = [None] * 7 + [
        F.LeastSquares(*own) + F.SquaredL2(1 / 8) for own in zip(rows, targets, strict=True)
    ]
    result = consensus.solve(
        "tree:15", functions, schedule="matchings", faults=f"delay:{delay}", max_iter=3000
    )
    assert result.status == "converged" and result.communication.setup_exchanges < 200


def test_set_up_counts_the_rounds_that_it_waits():
    calm, late = (
        consensus.solve("ring:8", FIT, "preconditioned", faults=faults, max_iter=0).communication
        for faults in (None, "delay:3")
    )
    assert (late.setup_exchanges, late.setup_messages) == (4 * calm.setup_exchanges, calm.setup_messages)


def test_a_run_that_crawls_says_so(caplog):
    consensus.solve("directed-ring:8", FIT, directed=True)
    assert not caplog.text
    consensus.solve("directed-ring:8", F.LeastSquares(A * [1, 30, 1000], b), directed=True, max_iter=7000)
    assert caplog.text.count("push-pull is slow here") == 1
