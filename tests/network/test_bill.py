"""Every global reduction is priced as a trip up and down the shallowest spanning tree."""

import networkx as nx
import numpy as np
import pytest
from bill import dealt, standardized
from sizes import correlated
from sklearn import datasets
from support import each, regression, relative

import consensus
from consensus import functions as F
from consensus.checking.thread_ranks import on_threads
from consensus.network.rounding import rounded_up


class Sums(consensus.Method):
    def choose_steps(self, tau, lam):
        return 1.0, 1.0

    def step(self):
        self.network.sum(np.ones(5))


def per_reduction(graph, **options):
    """The rounds, messages and bytes, and the edges' traffic."""
    (found,) = consensus.compare(
        graph, F.SquaredL2(), [Sums], reference=[1.0], dim=1, max_iter=100, **options
    )
    assert (found.reductions, found.exchanges) == (100, 0)
    return np.array([found.overall_rounds, found.overall_messages, found.overall_bytes]) / 100, found.edges


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("directed", [False, True])
def test_the_price_is_that_of_the_shallowest_tree(seed, directed):
    graph = nx.gnm_random_graph(40, 8, seed, directed)
    graph.add_edges_from(
        nx.cycle_graph(40, nx.DiGraph).edges if directed else nx.random_labeled_tree(40, seed=seed).edges
    )
    away, towards = (nx.eccentricity(g) for g in (graph, graph.reverse() if directed else graph))
    price, edges = per_reduction(graph, directed=directed)
    assert price.tolist() == [min(away[n] + towards[n] for n in graph), 78, 78 * 40]
    assert (edges.overall_messages.sum(), edges.overall_bytes.sum(), edges.bytes.sum()) == (
        7800,
        7800 * 40,
        0,
    )
    used = nx.DiGraph(row[:2] for row in edges.rows(("sender", "receiver", "overall_bytes")) if row[2])
    assert (
        nx.is_strongly_connected(used) and len(used) == 40 and all(graph.has_edge(*arc) for arc in used.edges)
    )


def test_a_reduction_waits_for_its_edges_and_is_sent_again():
    # On one edge each way takes a geometric number of rounds.
    assert per_reduction("path:2", schedule="random:0.25")[0] == pytest.approx([8, 2, 80], rel=0.15)
    assert per_reduction("path:2", faults="loss:0.75")[0] == pytest.approx([8, 8, 322], rel=0.15)
    assert per_reduction("path:2", faults="delay:4")[0] == pytest.approx([6, 2, 80], rel=0.2)
    # The hub hears its 8 leaves in one period, and tells them in the next.
    assert per_reduction("star:9", schedule="matchings")[0].tolist() == [16, 16, 640]


A, b = regression(9, rows=2)
PROBLEMS = {
    "logistic": F.Logistic(A, np.sign(b)) + F.SquaredL2(0.1),
    "relays and sets": [f + F.L1(0.1) + F.Ball(0, 9) for f in each(A[:4], b[:4])] + [None] * 5,
}
NETWORKS = [{}, {"compress": "bits:2", "faults": "loss:0.8"}, {"faults": "burst:0.2+delay:1"}]


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize(
    "options",
    [
        *NETWORKS,
        {"schedule": "matchings"},
        {"schedule": "gossip", "compress": "sign"},
        *({"method": method, **more} for method in ("primal", "pdhg", "randomized") for more in NETWORKS[:2]),
    ],
)
def test_two_reductions_in_set_up_and_none_in_the_iterations(name, options):
    method, counts = options.get("method"), []
    given = {key: value for key, value in options.items() if key != "method"} | {"x0": np.ones(3)}
    consensus.solve(
        "path:9",
        PROBLEMS[name],
        method,
        max_iter=1,
        callback=lambda at: counts.append(at.communication.reductions),
        **given,
    )
    default = "edgewise" if given.keys() - {"x0"} else "preconditioned"
    (found,) = consensus.compare(
        "path:9", PROBLEMS[name], method or default, reference=np.ones(3), max_iter=300, **given
    )
    assert counts[0] <= 2 and found.reductions == found.setup_reductions <= 2


@pytest.mark.parametrize(("dim", "saving"), [(11, 10), (100, 10), (400, 5)])
def test_two_bits_save_in_the_whole_bill(dim, saving):
    data = standardized(datasets.load_diabetes) if dim == 11 else correlated(4000, dim)
    plain, coded = (
        consensus.solve("grid:4x4", dealt(*data, 16), compress=codec) for codec in (None, "bits:2")
    )
    assert (plain.status, coded.status) == ("converged", "converged")
    assert plain.communication.overall_bytes > saving * coded.communication.overall_bytes
    assert coded.edges.overall_bytes.sum() == coded.communication.overall_bytes


class Stays(Sums):
    def step(self):
        pass


@pytest.mark.parametrize("rows", [1, 30])
@pytest.mark.parametrize("seed", range(6))
def test_the_verdict_sees_an_error_along_a_flat_direction_without_the_hessian(seed, rows):
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.standard_normal((12, 12)))[0]
    A = rng.standard_normal((16, rows, 12)) * np.logspace(0, -2, 12) @ axes
    x = rng.standard_normal(12)
    flattest = np.linalg.svd(A.reshape(-1, 12))[2][-1]

    def optimality(error):
        start = x + error * np.linalg.norm(x) * flattest + 1e-11 * rng.standard_normal(12)
        return consensus.solve("ring:16", F.LeastSquares(A, A @ x), Stays, x0=start, max_iter=0).optimality

    assert optimality(0) < 1e-8 < optimality(1e-6) < 1e-5


def test_rounded_maxima_are_bounds_from_above():
    values = np.random.default_rng(0).standard_normal(1000) * np.logspace(-200, 200, 1000)
    for size, error in ((2, 2.0**-4), (4, 2.0**-20)):
        found = rounded_up(values, size)
        assert (values <= found).all() and (found - values <= error * abs(values)).all()
        assert not (found.view(np.uint64) << np.uint64(8 * size)).any()


def test_the_bill_is_the_same_on_any_number_of_ranks_and_after_a_resume(tmp_path):
    def run(comm=None, **more):
        return consensus.solve(
            "grid:3x3", PROBLEMS["logistic"], faults="loss:0.3", compress="bits:3", comm=comm, **more
        )

    alone = run()
    assert on_threads(3, run)[0].communication == alone.communication
    run(max_iter=60, checkpoint=tmp_path)
    resumed = run(checkpoint=tmp_path, resume=True)
    assert resumed.communication == alone.communication and resumed.history == alone.history
    assert relative(resumed.x, alone.x) == 0


def test_tables_and_tuning_go_by_the_overall_figures():
    found = consensus.compare("ring:9", PROBLEMS["logistic"], ["primal", "allreduce-admm"], tune=True)
    head, *_, ratios = str(found).splitlines()
    assert head.split()[:3] == ["method", "overall", "rounds"] and "0.00×" not in ratios
    assert f"{found[1].overall_rounds / found[0].overall_rounds:#.3g}×" in ratios
    assert found.plot().get_xlabel() == "overall rounds"
