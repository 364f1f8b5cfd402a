"""Directed graphs, and the methods that push mass along them."""

import networkx as nx
import numpy as np
import pytest
from sklearn.linear_model import Lasso
from support import least_squares_solution, pooled, regression, relative

import consensus
from consensus import InputError
from consensus import functions as F

A, b = regression(6)
FIT, SOLUTION = F.LeastSquares(A, b), least_squares_solution(A, b)
GRAPH = nx.DiGraph([*nx.cycle_graph(6, nx.DiGraph).edges, (0, 2), (0, 3), (4, 1), (2, 1)])
PUSHING = pytest.mark.parametrize("method", ["push-pull", "push-diging"])


def slopes(x):
    return np.einsum("nmd,nm->nd", A, np.einsum("nmd,nd->nm", A, x) - b)


def matrices(graph):
    heard = nx.to_numpy_array(graph, range(6)).T + np.eye(6)
    return heard / heard.sum(axis=1, keepdims=True), heard / heard.sum(axis=0)


def test_push_pull_is_its_recurrence():
    (R, C), x = matrices(GRAPH), np.random.default_rng(0).standard_normal((6, 3))
    result, y = consensus.solve(GRAPH, FIT, directed=True, tau=0.01, x0=x, tol=0, max_iter=30), slopes(x)
    for _ in range(30):
        x, before = R @ x - 0.01 * y, slopes(x)
        y = C @ (y + slopes(x) - before)
    np.testing.assert_allclose(result.local, x, atol=1e-13)
    assert (result.communication.messages, result.communication.bytes) == (300, 300 * 48)


def test_push_diging_is_its_recurrence_on_a_changing_graph():
    graphs = [GRAPH, nx.cycle_graph(6, nx.DiGraph), GRAPH.reverse()]
    options = {"directed": True, "schedule": graphs, "tau": 0.01, "tol": 0, "max_iter": 30}
    (u, x), v = np.zeros((2, 6, 3)), np.ones((6, 1))
    y = slopes(x)
    for k in range(30):
        C, before = matrices(graphs[k % 3])[1], slopes(x)
        u, v = C @ (u - 0.01 * y), C @ v
        x = u / v
        y = C @ y + slopes(x) - before
    np.testing.assert_allclose(consensus.solve(GRAPH, FIT, "push-diging", **options).local, x, atol=1e-13)


@PUSHING
@pytest.mark.parametrize(
    "more", [{}, {"faults": "loss:0.3"}, {"faults": "delay:1"}, {"schedule": "random:0.7"}]
)
def test_the_default_step_reaches_the_solution(method, more):
    result = consensus.solve(GRAPH, F.LeastSquares(1e4 * A, b), method, directed=True, **more)
    assert result.status == "converged"
    assert relative(1e4 * result.x, SOLUTION) < 1e-7


@PUSHING
@pytest.mark.parametrize("heavy", [0, 6, 11])
@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.slow
def test_the_default_step_is_safe_where_masses_and_curvatures_differ(method, heavy, reverse):
    graph = nx.DiGraph([*nx.cycle_graph(12, nx.DiGraph).edges, *((i, 0) for i in range(1, 12))])
    functions = [F.SquaredL2(1e6 if node == heavy else 1, [node + 1.0]) for node in range(12)]
    result = consensus.solve(graph.reverse() if reverse else graph, functions, method, directed=True)
    assert (result.status, result.x[0]) == ("converged", pytest.approx(heavy + 1, abs=1e-3))


def test_push_pull_is_exact_under_compression():
    result = consensus.solve(GRAPH, FIT, directed=True, compress="bits:3")
    assert relative(result.x, SOLUTION) < 1e-7
    assert result.communication.bytes < 8 * result.communication.messages


@PUSHING
def test_a_shared_prox_term_is_taken_and_a_private_one_refused(method):
    lasso = Lasso(18 / 36, fit_intercept=False, tol=1e-14).fit(*pooled(A, b)).coef_
    result = consensus.solve(GRAPH, FIT + F.L1(3), method, directed=True)
    assert result.status == "converged"
    assert relative(result.x, lasso) < 1e-7
    with pytest.raises(InputError, match="same nonsmooth terms"):
        consensus.solve(GRAPH, [F.SquaredL2(1, [1.0]) + F.L1(i + 1) for i in range(6)], method, directed=True)


@pytest.mark.parametrize("suffix", ["edgelist", "gml", "graphml", "json", "dot", "mtx", "npz"])
def test_files_keep_their_directions(suffix, cli, tmp_path):
    path = tmp_path / f"graph.{suffix}"
    assert cli("graph directed-exponential:8 --directed --export", path).status == 0
    found = cli("graph --directed --json", path).json
    assert (found["arcs"], found["strong_components"], found["edges"]) == (24, 1, 20)


def test_directions_count_only_with_the_keyword(caplog, cli, write):
    graph = nx.path_graph(6, nx.DiGraph)
    for given in (graph.reverse(), nx.to_numpy_array(graph).T):
        with pytest.raises(InputError, match="not strongly connected: node 1 cannot be reached from node 0"):
            consensus.solve(given, FIT, directed=True)
    assert consensus.solve(graph, FIT).status == "converged"
    assert "made the directed graph undirected" in caplog.text
    assert cli("graph --directed --json", write("g.txt", "0 1\n1 0\n1 2\n")).json["strong_components"] == 2
    with pytest.raises(InputError, match="edgewise needs edges that carry messages both ways"):
        consensus.solve(GRAPH, FIT, "edgewise", directed=True)


def test_tuning_finds_a_better_step():
    plain, tuned = (consensus.compare(GRAPH, FIT, directed=True, tune=tune) for tune in (False, True))
    assert [o.method for o in tuned] == ["push-pull", "push-diging"]
    assert all(better.iterations < usual.iterations for better, usual in zip(tuned, plain, strict=True))
