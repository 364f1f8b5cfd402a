"""Nodes with variables of their own, against CVXPY."""

import re
import tracemalloc

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
import random_couplings
from coupled_cases import DIMS, MIXES, RING, posed
from scipy import sparse
from support import ROOT, python, relative

import consensus
from consensus import functions as F
from consensus.checking.thread_ranks import on_threads
from consensus.couplings import EdgeCost, Resource, Shared
from consensus.functions import LeastSquares
from consensus.methods.coupled import guesses


@pytest.mark.parametrize("mix", MIXES)
@pytest.mark.parametrize("method", [None, "relaxed-admm", "primal", "pdhg"])
def test_each_method_finds_the_solution_and_the_prices(mix, method):
    functions, couplings, x, value, prices = posed(mix)
    result = consensus.solve(RING, functions, method, coupling=couplings)
    assert result.status == "converged" and relative(result.x, x) < 1e-4
    assert result.objective == pytest.approx(value, rel=1e-6)
    assert [len(own) for own in result.parts.values()] == DIMS
    assert relative(result.prices, prices[0]) < 1e-4 if prices else result.prices is None


@pytest.mark.parametrize("mix", MIXES)
def test_units_do_not_matter(mix):
    counts = []
    for units in ((1, 1), (2**-20, 2**12), (2**16, 2**-20)):
        functions, couplings, x, *_ = posed(mix, *units)
        result = consensus.solve(RING, functions, coupling=couplings)
        assert result.status == "converged" and relative(result.x, x) < 1e-4
        counts.append(result.iterations)
    assert max(counts) <= 1.5 * min(counts)


NETWORKS = [
    {"compress": "bits:2"},
    {"compress": "top:1", "faults": "loss:0.2"},
    {"faults": ["delay:2", "burst:0.1"]},
    {"faults": "sleep:0.2"},
    {"schedule": "matchings"},
    {"schedule": "gossip", "compress": "float16"},
    {"asynchronous": True},
    {"stopping": "neighbours"},
]


@pytest.mark.parametrize("network", NETWORKS, ids=str)
def test_any_network_serves(network):
    functions, couplings, x, *_ = posed(MIXES[-1])
    result = consensus.solve(RING, functions, coupling=couplings, tol=1e-6, **network)
    assert result.status == "converged" and relative(result.x, x) < 1e-3


@pytest.mark.parametrize(
    "options", [{}, {"method": "primal"}, {"method": "pdhg"}, NETWORKS[1], NETWORKS[2], NETWORKS[4]], ids=str
)
def test_ranks_and_checkpoints_change_nothing(options, tmp_path):
    functions, couplings, *_ = posed(MIXES[-1])

    def run(comm=None, max_iter=120, **more):
        return consensus.solve(
            RING, functions, coupling=couplings, comm=comm, tol=0, max_iter=max_iter, **options, **more
        )

    alone, together = run(), on_threads(3, run)[0]
    assert together.communication == alone.communication and relative(together.x, alone.x) < 1e-7
    on_threads(2, lambda comm: run(comm, 30, checkpoint=tmp_path))
    resumed = run(checkpoint=tmp_path, resume=True)
    assert resumed.resumed_from == 30 and relative(resumed.x, alone.x) < 1e-7


def test_a_checkpoint_of_another_coupling_is_refused(tmp_path):
    def run(total, **options):
        demand = Resource([[1.0]] * 3, total)
        consensus.solve("ring:3", F.SquaredL2(1, [0.0]), coupling=demand, checkpoint=tmp_path, **options)

    run(1.0, max_iter=5)
    with pytest.raises(consensus.InputError, match="checkpoint"):
        run(2.0, resume=True)


def test_a_message_holds_only_what_its_edge_shares():
    names = Shared([range(50), range(48, 90), range(89, 200)])
    result = consensus.solve(None, F.SquaredL2(1, 1.0), "primal", coupling=names, tol=0, max_iter=100)
    longer = consensus.solve(None, F.SquaredL2(1, 1.0), "primal", coupling=names, tol=0, max_iter=101)
    assert longer.communication.bytes - result.communication.bytes == 2 * (2 + 1) * 8


def test_components_need_no_path_between_them():
    graph, centres = nx.Graph([(0, 1), (2, 3)]), F.SquaredL2(1, [[0.0], [6.0], [10.0], [11.0]])
    graph.add_node(4)
    functions = [F.SquaredL2(1, [c]) for c in (0.0, 6.0, 10.0, 11.0, 3.0)]
    assert consensus.solve(graph, functions, coupling=EdgeCost(F.L1(1))).x == pytest.approx(
        [1, 5, 10.5, 10.5, 3]
    )
    with pytest.raises(consensus.InputError, match="connected"):
        consensus.solve(nx.Graph([(0, 1), (2, 3)]), centres, coupling=Resource([[1.0]] * 4, 1))


def test_terms_from_cvxpy_serve_on_nodes_and_edges():
    x, gap = cp.Variable(1), cp.Variable(1)
    functions = [F.FromCvxpy(x, cp.sum_squares(x) / 2), F.SquaredL2(1, [6.0])]
    result = consensus.solve(
        "path:2", functions, coupling=EdgeCost(F.FromCvxpy(gap, cp.norm1(gap))), tol=1e-5
    )
    assert result.status == "converged" and result.x == pytest.approx([1, 5], abs=1e-3)


@pytest.mark.parametrize("method", [None, "primal", "relaxed-admm"])
@pytest.mark.parametrize(("demand", "status"), [(5.9, "converged"), (6.1, "infeasible"), (60, "infeasible")])
def test_demand_above_capacity_is_infeasible(demand, status, method):
    functions = [F.SquaredL2(1, [0.0]) + F.Box(0, limit) for limit in (1, 2, 3)]
    assert consensus.solve("path:3", functions, method, coupling=Resource([[1]] * 3, demand)).status == status


@pytest.mark.parametrize("method", [None, "primal", "pdhg"])
def test_equations_that_contradict_each_other_end_as_least_squares(method):
    twice = Resource([[[1.0], [2.0]]] * 3, [3.0, 1.0])
    result = consensus.solve("path:3", F.SquaredL2(1, [0.0]), method, coupling=twice)
    assert result.status == "least_squares" and result.x == pytest.approx([1 / 3] * 3, abs=1e-5)


def test_a_fall_without_end_is_unbounded():
    trade = Resource([[1.0], [1.0]], 1)
    assert consensus.solve("path:2", [F.Linear([1.0]), F.Linear([2.0])], coupling=trade).status == "unbounded"
    far = [F.Linear([1.0]) + F.Box(upper=1e4), F.Linear([2.0])]
    assert consensus.solve("path:2", far, coupling=trade).x == pytest.approx([1e4, 1 - 1e4])


ONE = F.SquaredL2(1, [0.0, 0.0])
MISTAKES = {
    "node 1 has 2 variables": lambda: {"coupling": Shared([["a", "b"], ["b"], ["a", "c"]])},
    "node 7, which is not in the graph": lambda: {"coupling": Shared({7: ["a"]})},
    "name 'a' twice": lambda: {"coupling": Shared([["a", "a"]] * 3)},
    "(0, 2), which is no edge": lambda: {"coupling": EdgeCost({(0, 2): F.L1()})},
    "the edge (0, 1)": lambda: {"coupling": EdgeCost(F.L1(), {(0, 1): np.ones((1, 2))})},
    "node 0 has 1 rows": lambda: {"coupling": Resource([[1, 1]] * 3, [1, 2])},
    "sense": lambda: {"coupling": Resource([[1, 1]] * 3, 1, "=<")},
    "takes no coupling": lambda: {"coupling": EdgeCost(F.L1()), "method": "nids"},
    "takes a Resource": lambda: {"coupling": EdgeCost(F.L1()), "method": "tracking-admm"},
    "Resource": lambda: {"method": "tracking-admm"},
    "every message whole": lambda: {"coupling": EdgeCost(F.L1()), "method": "primal", "faults": "loss:0.1"},
    "coupling must be": lambda: {"coupling": "shared"},
}


@pytest.mark.parametrize("words", MISTAKES)
def test_mistakes_are_named(words):
    with pytest.raises(consensus.InputError, match=re.escape(words)):
        consensus.solve("path:3", ONE, **MISTAKES[words]())


def test_compare_finds_its_own_reference_and_tunes_the_rivals():
    functions, couplings, x, *_ = posed("equal")
    methods = ["edgewise", "relaxed-admm", "tracking-admm", "nids"]
    found = consensus.compare(RING, functions, methods, coupling=couplings, tune=True, max_iter=2000)
    assert [own.status for own in found] == ["converged"] * 3 + ["refused"]
    assert relative(found.reference, x) < 1e-5


def test_a_study_takes_a_coupling(write, cli, tmp_path):
    write(
        "fleet.py",
        "from consensus.couplings import Resource\nfrom consensus.functions import SquaredL2\n"
        "def problem(graph, seed):\n"
        "    nodes = len(graph)\n"
        "    functions = [SquaredL2(1 + i, [0.0]) for i in range(nodes)]\n"
        "    return {'functions': functions, 'coupling': Resource([[1.0]] * nodes, 5)}\n",
    )
    plan = '[problem]\nfunctions = "fleet.py:problem"\n[sweep]\ngraphs = ["ring:4"]\n'
    plan += 'methods = ["edgewise", "primal"]'
    done = cli("study", write("plan.toml", plan), "--out", tmp_path / "out")
    assert done.status == 0, done.err
    assert (tmp_path / "out/results.csv").read_text().count("converged") == 2


def test_an_edge_penalty_gives_each_node_a_model(write, cli):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((4, 10, 2))
    b = np.einsum("nrd,nd->nr", A, [[1, 2], [1, 2], [-3, 0], [-3, 0]]) + rng.standard_normal((4, 10))
    rows = np.column_stack([A.reshape(-1, 2), b.ravel()])
    path = write("rows.csv", "u,v,y\n" + "\n".join(",".join(map(str, row)) for row in rows))
    words = "--graph path:4 --edge-penalty 3 --no-intercept --data"
    x = cp.Variable((4, 2))
    misfit = sum(cp.sum_squares(A[i] @ x[i] - b[i]) for i in range(4)) / 2
    cp.Problem(cp.Minimize(misfit + 3 * cp.sum(cp.norm(x[1:] - x[:-1], axis=1)))).solve("CLARABEL")
    for command in ("solve", "compare"):
        assert relative(cli(f"{command} --json {words}", path).json["x"], x.value) < 1e-4
    assert re.search(r"node +feature +coefficient", cli(f"solve {words}", path).out)


@pytest.mark.parametrize(
    ("example", "files", "answer"),
    [
        ("pose_graph", ["poses/CSAIL.g2o"], "0.00129030158"),
        ("power_flow", ["power/pglib_opf_case14_ieee.m", "power/case14_2areas.csv"], "2,051.5"),
        ("power_flow", ["power/pglib_opf_case73_ieee_rts.m"], "183,003.7"),
    ],
)
def test_the_examples_reach_the_published_answers(samples, example, files, answer):
    job = python(ROOT / f"examples/{example}.py", *(samples / name for name in files))
    assert job.stdout.startswith("converged") and answer in job.stdout


def test_a_node_that_forces_hold_at_zero_gets_its_verdict():
    """It has a hinge loss in a ball, whose local solve cannot be exact relative to its own size."""
    assert random_couplings.judge(1141, 60, (None, []))[:2] == ("converged", "right")


def sparse_chain(dim):
    rows = LeastSquares(sparse.eye_array(dim) - 0.9 * sparse.eye_array(dim, k=1), np.ones(dim))
    names = Shared([range(dim), range(dim - 5, 2 * dim - 5)])
    return consensus.Solver(None, [rows] * 2, "preconditioned", coupling=names, metric="diagonal")


def test_the_splitting_sets_a_sparse_node_up_without_a_dense_matrix(monkeypatch):
    thin = sparse_chain(400)._placed.run.method.metric.scales
    tracemalloc.start()
    sparse_chain(2500).close()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2500**2 / 4
    monkeypatch.setattr(guesses, "THIN", 0.0)
    np.testing.assert_allclose(thin, sparse_chain(400)._placed.run.method.metric.scales, rtol=1e-6)
