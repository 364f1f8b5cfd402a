"""Nodes that leave and join."""

import networkx as nx
import numpy as np
import pytest
from support import each, least_squares_solution, regression, relative

import consensus
from consensus import InputError
from consensus.checking.thread_ranks import on_threads
from consensus.couplings import EdgeCost, Resource, Shared
from consensus.functions import L1, Box, LeastSquares, SquaredL2
from consensus.network.conditions.faults import parse_faults

A, b = regression(8, dim=3, rows=6)
FUNCTIONS, GRAPH = LeastSquares(A, b), nx.circulant_graph(8, [1, 2])
PLAN = ["leave:2,at=15", "join:5,at=40", "leave:0,at=400", "join:2,at=410"]


def solution_without(absent):
    there = np.setdiff1d(np.arange(8), absent)
    return least_squares_solution(A[there], b[there])


CONDITIONS = [
    {},
    {"method": "primal"},
    {"method": "allreduce-newton"},
    {"compress": "bits:2", "faults": ["loss:0.2", "delay:1"]},
    {"schedule": "matchings"},
    {"schedule": lambda k: GRAPH if k % 2 else []},
    {"asynchronous": True, "speeds": [1, 2] * 4},
    {"directed": True},
    {"weights": nx.to_numpy_array(GRAPH)},
]


def planned(conditions, **more):
    return consensus.solve(
        GRAPH, FUNCTIONS, **conditions | {"faults": PLAN + conditions.get("faults", [])} | more
    )


@pytest.mark.parametrize("conditions", CONDITIONS)
def test_the_answer_is_that_of_the_nodes_present(conditions):
    result = planned(conditions)
    assert (result.status, result.absent, result.nodes.tolist()) == ("converged", [0], list(range(1, 8)))
    assert relative(result.x, solution_without([0])) < 1e-7 and result.iterations > 410
    assert [(event.iteration, event.what) for event in result.events] == [
        *((15, "node 2 left"), (40, "node 5 joined"), (400, "node 0 left"), (410, "node 2 joined"))
    ]
    assert result.edges.overall_bytes.sum() == result.communication.overall_bytes
    assert (np.diff([record.iteration for record in result.history]) > 0).all()


@pytest.mark.parametrize("conditions", [CONDITIONS[0], CONDITIONS[3], CONDITIONS[5]])
def test_the_same_on_ranks_of_which_some_have_no_node_left(conditions):
    alone = planned(conditions)
    results = on_threads(3, lambda team: planned(conditions, comm=team, partition=[0, 1, 2, 1, 1, 1, 1, 1]))
    assert [result.leads for result in results] == [True, False, False] and not len(results[0].nodes)
    for result in results:
        assert result.communication == alone.communication and np.allclose(result.x, alone.x, atol=1e-11)


@pytest.mark.parametrize("cut", [10, 15, 30, 405, 420])
@pytest.mark.parametrize("conditions", [CONDITIONS[0], CONDITIONS[1], CONDITIONS[3]])
def test_the_same_after_a_resume(conditions, cut, tmp_path):
    whole = planned(conditions, tol=0, max_iter=430)
    assert planned(conditions, tol=0, max_iter=cut, checkpoint=tmp_path).iterations == cut
    resumed = planned(conditions, tol=0, max_iter=430, checkpoint=tmp_path, resume=True)
    assert np.array_equal(resumed.local, whole.local) and resumed.communication == whole.communication
    assert resumed.events == whole.events and resumed.edges.rows() == whole.edges.rows()


def test_the_rest_are_back_sooner_than_from_a_cold_start():
    (rows, targets), ring = regression(32, dim=5, rows=10), nx.cycle_graph(32)
    functions = dict(enumerate(each(rows, targets)))
    (warm,) = consensus.compare(ring, functions, ["preconditioned"], faults="leave:7,at=500")
    ring.remove_node(7)
    cold = consensus.compare(ring, functions, ["preconditioned"])
    assert warm.reached and warm.absent == [7] and warm.iterations - 500 < cold[0].iterations
    assert min(error for iteration, *_, error in warm.curve if iteration <= 500) < 1e-9


def test_compare_measures_against_the_nodes_present_and_marks_the_events():
    comparison = consensus.compare(GRAPH, FUNCTIONS, ["preconditioned", "nids"], faults=PLAN)
    assert all(outcome.reached for outcome in comparison)
    assert relative(comparison.reference, solution_without([0])) < 1e-8
    assert "node 0 left" in [text.get_text() for text in comparison.plot().texts]
    assert "node 5 joined" in [text.get_text() for text in planned({}).plot().texts]


def test_parts_are_named_and_never_converged(caplog):
    result = consensus.solve("ring:8", FUNCTIONS, faults="leave:1,at=5+leave:4,at=9")
    assert result.status == "stalled" and "nodes 0, 5, 6, 7; nodes 2, 3" in caplog.text
    assert result.absent == [1, 2, 3, 4] and relative(result.x, solution_without(result.absent)) < 1e-7
    healed = consensus.solve("ring:8", FUNCTIONS, faults="leave:1,at=5+leave:4,at=9+join:4,at=300")
    assert healed.status == "converged" and relative(healed.x, solution_without([1])) < 1e-7


def test_a_node_that_a_schedule_drops_for_good_is_named_and_left_out(caplog):
    rest = GRAPH.subgraph(set(GRAPH) - {3})
    result = consensus.solve(GRAPH, FUNCTIONS, schedule=lambda k: GRAPH if k < 10 else rest)
    assert (result.status, result.absent) == ("converged", [3]) and "dropped node 3" in caplog.text
    assert relative(result.x, solution_without([3])) < 1e-7


@pytest.mark.parametrize("seed", range(4))
def test_under_churn_the_verdict_is_on_the_nodes_present(seed):
    result = consensus.solve(GRAPH, FUNCTIONS, faults="churn:0.2,length=50", seed=seed)
    assert result.status == "converged" and relative(result.x, solution_without(result.absent)) < 1e-7
    presence = parse_faults("churn:0.2,length=50").presence
    assert np.mean([presence.absent(50 * spell, {}, 100, seed) for spell in range(50)]) == pytest.approx(
        0.2, 0.1
    )


@pytest.mark.parametrize("more", [{}, {"compress": "bits:4", "faults": ["loss:0.1"]}, {"method": "primal"}])
def test_a_dispatch_finds_new_prices_when_a_generator_trips(more):
    costs = np.arange(1.0, 9)
    options = more | {"faults": ["leave:0,at=100", *more.get("faults", [])]}
    demand = Resource([[[1.0]]] * 8, [10.0])
    result = consensus.solve("ring:8", [SquaredL2(c) + Box(0, 9) for c in costs], coupling=demand, **options)
    price = 10 / (1 / costs[1:]).sum()
    assert result.status == "converged" and result.prices == pytest.approx([price], 1e-6)
    assert np.allclose(result.x, price / costs[1:], rtol=1e-6)


def test_edge_costs_and_names_go_with_their_nodes():
    rest = GRAPH.subgraph(range(7))
    names = {node: ["all", f"pair {node // 2}", node] for node in range(8)}
    costs = {edge: L1(0.1 * sum(edge)) for edge in GRAPH.edges}
    pairs = (
        (Shared(list(names.values())), Shared(names.get)),
        (EdgeCost(costs), EdgeCost(lambda i, j: L1(0.1 * (i + j)))),
    )
    for whole, fewer in pairs:
        result = consensus.solve(GRAPH, FUNCTIONS, coupling=whole, faults="leave:7,at=30")
        direct = consensus.solve(rest, each(A[:7], b[:7]), coupling=fewer)
        assert result.status == "converged" and result.variables == direct.variables
        assert np.allclose(result.x, direct.x, atol=1e-6)


def test_labels_keep_their_case_and_commas():
    graph = nx.cycle_graph(["Oslo", (0, 1), "oslo", "New York"])
    result = consensus.solve(graph, each(A[:4], b[:4]), faults="leave:Oslo,at=3, leave:(0, 1),at=4")
    assert result.absent == ["Oslo", (0, 1)] and result.status == "converged"


@pytest.mark.parametrize(
    ("faults", "message"),
    [
        ("leave:9,at=3", "unknown node in faults '9'"),
        ("leave:1", "as in leave:3,at=50"),
        ("leave:1,at=2+leave:1,at=5", "in turn"),
        ("churn:1", "below 1"),
        ("churn:0.1,length=0", "whole length"),
        ([f"leave:{node},at=5" for node in range(8)], "no node at round 5"),
    ],
)
def test_a_plan_that_cannot_be_followed_is_refused(faults, message):
    with pytest.raises(InputError, match=message):
        consensus.solve(GRAPH, FUNCTIONS, faults=faults)


def test_the_command_and_a_study(cli, tmp_path):
    words = "--graph ring:6 --data sklearn:diabetes --standardize --l2 1 --faults leave:2,at=20"
    assert "node 2" in cli(f"solve {words}").out and cli(f"solve {words} --json").json["absent"] == [2]
    assert len(cli(f"solve {words} --edge-penalty 50 --tol 1e-4 --json").json["x"]) == 5
    compared = cli(f"compare {words} --methods preconditioned --json").json
    assert np.allclose(compared["x"], cli(f"solve {words} --json").json["x"], rtol=1e-6)
    sweep = {"graphs": "ring:6", "methods": "edgewise", "faults": ["none", "leave:2,at=200", "churn:0.1"]}
    plan = {"problem": {"data": "synthetic:regression"}, "sweep": sweep}
    rows = consensus.study(plan, tmp_path, jobs=1)
    assert [row["status"] for row in rows] == ["converged"] * 3 and rows[1]["iterations"] > 200
