"""Graphs that change from round to round."""

import networkx as nx
import numpy as np
import pytest
from support import least_squares_solution, regression, relative

import consensus
from consensus import InputError
from consensus import functions as F
from consensus.checking.thread_ranks import on_threads
from consensus.formats.graphs import load_graph
from consensus.problem.composite import Composite

A, b = regression(8)
FIT, SOLUTION = F.LeastSquares(A, b), least_squares_solution(A, b)
HALVES = [[(0, 1), (2, 3), (4, 5), (6, 7)], [(1, 2), (3, 4), (5, 6), (7, 0)]]
SCHEDULES = {
    **{name: name for name in ("matchings", "gossip", "random:0.5", "one-peer")},
    "list": [nx.Graph(edges) for edges in HALVES],
    "one edge at a time": lambda k: [(k % 8, (k + 1) % 8)],
    "an edge drops out": lambda k: nx.cycle_graph(8) if k < 20 else nx.path_graph(8),
    "edges come late": lambda k: nx.path_graph(4) if k < 300 else nx.cycle_graph(8),
}


class Averaging(consensus.Method):
    weights = "metropolis"

    def step(self):
        self.x = self.x - self.network.laplacian(self.x)


def rounds_of(graph, schedule, count, **options):
    """The mixing matrix of each round, read off averaging from the identity."""
    nodes, seen = load_graph(graph).nodes, []

    class Probe(Averaging):
        def step(self):
            self.x = np.eye(nodes)
            super().step()
            seen.append(self.x)

    result = consensus.solve(
        graph, F.SquaredL2(), Probe, dim=nodes, schedule=schedule, tol=0, max_iter=count, **options
    )
    return seen, result.communication


def metropolis(graph):
    W = np.zeros((len(graph), len(graph)))
    for i, j in graph.edges:
        W[i, j] = W[j, i] = 1 / (1 + max(graph.degree[i], graph.degree[j]))
    return W + np.diag(1 - W.sum(axis=1))


@pytest.mark.parametrize("more", [{}, {"compress": "bits:2", "faults": "loss:0.2", "x0": np.ones(3)}])
@pytest.mark.parametrize("name", SCHEDULES)
def test_the_default_is_exact_on_any_number_of_processes(name, more):
    def run(comm=None):
        return consensus.solve("ring:8", FIT, schedule=SCHEDULES[name], comm=comm, **more)

    alone, spread = run(), on_threads(3, run)[0] if more else None
    assert (alone.status, alone.parameters["method"]) == ("converged", "edgewise")
    assert relative(alone.x, SOLUTION) < 1e-7
    assert not spread or spread.communication == alone.communication


@pytest.mark.parametrize("name", ["gossip", "an edge drops out"])
@pytest.mark.parametrize("method", ["edgewise", "relaxed-admm", "gradient-tracking", "push-pull"])
def test_a_resumed_run_is_the_same(method, name, tmp_path):
    functions = F.Logistic(A, np.sign(b)) + F.SquaredL2(0.01)
    options = {"schedule": SCHEDULES[name], "faults": ["loss:0.1", "delay:1"], "tol": 0}
    whole = consensus.solve("ring:8", functions, method, max_iter=560, **options)
    for cap in (37, 530, 560):
        parts = consensus.solve(
            "ring:8", functions, method, max_iter=cap, checkpoint=tmp_path, resume=True, **options
        )
    np.testing.assert_array_equal(parts.local, whole.local)
    assert parts.communication.total_bytes == whole.communication.total_bytes
    with pytest.raises(InputError, match="another problem"):
        consensus.solve(
            "ring:8",
            functions,
            method,
            checkpoint=tmp_path,
            resume=True,
            **options | {"schedule": "matchings"},
        )


@pytest.mark.parametrize("schedule", ["matchings", "gossip", "random:0.4"])
def test_each_round_has_its_own_weights_and_only_its_edges_are_counted(schedule):
    graph = nx.lollipop_graph(5, 3)
    seen, sent = rounds_of(graph, schedule, 200)
    graphs = [nx.from_numpy_array(W - np.diag(np.diag(W)) > 0) for W in seen]
    for W, own in zip(seen, graphs, strict=True):
        np.testing.assert_allclose(W, metropolis(own), atol=1e-15)
        assert schedule == "random:0.4" or nx.is_matching(graph, set(own.edges))
    assert nx.utils.edges_equal(nx.compose_all(graphs).edges, graph.edges)
    assert (sent.messages, sent.bytes) == (count := 2 * sum(own.size() for own in graphs), 64 * count)
    assert schedule != "random:0.4" or count / 400 / graph.size() == pytest.approx(0.4, abs=0.04)


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("power", [1, 3, 5])
def test_one_peer_averages_exactly(power, directed):
    seen, sent = rounds_of(f"complete:{2**power}", "one-peer", power, directed=directed)
    np.testing.assert_allclose(np.linalg.multi_dot([np.eye(2**power), *seen]), 2.0**-power)
    assert sent.messages == power * 2**power


def test_a_union_that_is_disconnected_never_converges():
    points, pairs = F.SquaredL2(1, np.arange(4.0)[:, None]), [(0, 1), (2, 3)]
    with pytest.raises(InputError, match="union of the schedule's rounds is disconnected"):
        consensus.solve("ring:4", points, schedule=[pairs[:1], pairs[1:]])
    assert consensus.solve("ring:4", points, schedule=lambda k: pairs).status == "stalled"
    without_data = [F.SquaredL2(1, [1.0]), F.SquaredL2(1, [2.0]), None, None]
    assert consensus.solve("ring:4", without_data, schedule=lambda k: pairs).status == "stalled"


def test_the_graph_may_name_the_nodes_alone():
    assert relative(consensus.solve(nx.empty_graph(8), FIT, schedule=HALVES).x, SOLUTION) < 1e-7


@pytest.mark.parametrize(
    ("head", "line"),
    [("", "{k} {i} {j}"), ("u,v,time\n", "{i},{j},{t}"), ("# contacts\nround;a;b\r\n", "{k};{j};{i}\r")],
)
def test_a_file_of_contacts(head, line, write):
    lines = [line.format(k=k + 1, t=1e9 + 300 * k, i=i, j=j) for k in (0, 1) for i, j in HALVES[k]]
    path = write("contacts.txt", head + "\n".join(lines))
    np.testing.assert_array_equal(rounds_of("ring:8", path, 5)[0], rounds_of("ring:8", HALVES, 5)[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"schedule": "gosip"}, "gossip"),
        ({"schedule": "random:0"}, "chance above 0"),
        ({"schedule": []}, "one or more graphs"),
        ({"schedule": [[(0, 99)]]}, "node 99 is not in the graph"),
        ({"schedule": lambda k: 1 / 0}, "ZeroDivisionError in round 0"),
        ({"schedule": "gossip", "method": "primal"}, "primal needs a fixed graph"),
        ({"schedule": "gossip", "stopping": "neighbours"}, "leave out --stopping"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        consensus.solve("ring:8", FIT, **options)


def test_a_bad_contact_names_its_line(write):
    with pytest.raises(InputError, match=r"line 3.*node 11"):
        consensus.solve("ring:8", FIT, schedule=write("contacts.txt", "0 0 1\n0 2 3\n1 11 2\n"))


def test_the_graph_command_describes_a_schedule(cli):
    found = cli("graph hypercube:3 --schedule one-peer --json").json
    assert (found["rounds_to_connect"], found["contraction"], found["messages_per_round"]) == (3, 0, 8)
    first, second = rounds_of("ring:8", "matchings", 2)[0]
    expected = np.sort(np.abs(np.linalg.eigvals(second @ first)))[-2] ** 0.5
    assert cli("graph ring:8 --schedule matchings --json").json["contraction"] == pytest.approx(expected)


def test_edges_in_a_fixed_order_get_a_step_that_converges(caplog):
    rng = np.random.default_rng(1)
    A, b = rng.standard_normal((24, 1, 6)), rng.standard_normal((24, 1))
    fit = F.LeastSquares(A, b) + F.SquaredL2(0.01)
    solution = np.linalg.solve(A[:, 0].T @ A[:, 0] + 0.24 * np.eye(6), A[:, 0].T @ b[:, 0])
    for method, falls_back in (("edgewise", False), ("edgewise(alpha=0.97)", True)):
        result = consensus.solve("star:24", fit, method, schedule="matchings", tol=1e-5, max_iter=30_000)
        assert result.status == "converged" and relative(result.x, solution) < 1e-4
        assert ("grew under this schedule" in caplog.text) == falls_back


def test_nodes_that_hear_nothing_do_not_search_in_rounding(monkeypatch, in_batches):
    calls, derivatives = [], Composite.derivatives
    monkeypatch.setattr(Composite, "derivatives", lambda *given: calls.append(1) or derivatives(*given))
    A, b = regression(20)
    fit = F.Logistic(A, np.sign(b)) + F.SquaredL2(0.02)
    consensus.solve("star:20", fit, schedule="gossip", tol=0, max_iter=500)
    assert 500 < len(calls) < 8 * 500
