import tracemalloc

import cvxpy as cp
import numpy as np
import oracles
import pytest
from scipy import optimize, sparse
from sklearn import datasets
from support import each, irregular_graph, least_squares_solution, pooled, regression, relative

import consensus
from consensus import functions as F
from consensus.driver.options import Options
from consensus.driver.setup.placement import Placement
from consensus.methods.adaptive.blending import Blending
from consensus.methods.adaptive.preconditioned import Preconditioned
from consensus.mpi.team import Team
from consensus.problem.row_loss import KinkedLoss, RowLoss


def test_it_is_the_default_unless_a_step_is_given():
    functions = each(*regression(4))
    assert consensus.solve("ring:4", functions).parameters["method"] == "preconditioned"
    assert consensus.solve("ring:4", functions, tau=0.1).parameters["method"] == "primal"


@pytest.mark.parametrize("metric", ["full", "diagonal", "scalar"])
def test_iterates_follow_the_recipe_and_the_step_condition_holds(metric):
    graph, (A, b), seen = irregular_graph(), regression(7), []

    class Watched(Preconditioned):
        def start(self):
            super().start()
            seen.append(self.metric.curvature)

    result = consensus.solve(graph, each(A, b), Watched, metric=metric, tol=0, max_iter=30)
    H = seen[0] if metric == "full" else seen[0][:, :, None] * np.eye(3)
    L = oracles.laplacian(graph, "metropolis")
    root = np.sqrt(np.linalg.eigvalsh(L)[1] * np.trace(L) / 7)
    M = (np.diag(np.diag(L)) - L)[:, :, None, None] * (H[:, None] + H[None]) / 3 / root
    P = 2.02 * M.sum(axis=1)
    x, w = np.zeros((2, 7, 3))
    for _ in range(30):
        p = np.array(
            [np.linalg.solve(A[i].T @ A[i] + P[i], A[i].T @ b[i] - w[i] + P[i] @ x[i]) for i in range(7)]
        )
        u = 2 * p - x
        w = w + 1.8 * np.einsum("ijab,ijb->ia", M, u[:, None] - u[None])
        x = x + 1.8 * (p - x)
    np.testing.assert_allclose(result.local, p, atol=1e-10)
    difference = M + np.eye(7)[:, :, None, None] * (P - M.sum(axis=1))
    assert np.linalg.eigvalsh(difference.swapaxes(1, 2).reshape(21, 21))[0] > 0
    sent, numbers = result.communication, {"full": 6, "diagonal": 3, "scalar": 1}[metric]
    assert (sent.exchanges, sent.bytes) == (30, 30 * 18 * 24)
    assert sent.setup_bytes == sent.setup_exchanges * 18 * 8 * numbers > 0


@pytest.mark.parametrize("metric", ["full", "diagonal"])
def test_a_feature_that_only_distant_nodes_have(metric):
    A, b = regression(32, rows=10)
    A[:, :, 0] = 0
    A[[0, 16], 0, 0], b[[0, 16], 0] = 30, [30, 90]
    functions = F.LeastSquares(A, b) + F.SquaredL2(1e-3)
    exact = least_squares_solution(np.r_[pooled(A, b)[0], 0.032**0.5 * np.eye(3)], np.r_[b.ravel(), 0, 0, 0])
    outcomes = consensus.compare("ring:32", functions, ["preconditioned"], reference=exact, metric=metric)
    assert outcomes["preconditioned"].reached and outcomes["preconditioned"].exchanges < 1000


@pytest.mark.parametrize("graph", ["ring:32", "star:9", "karate", "barbell:6,3", "complete:4"])
def test_spreading_gives_every_row_a_positive_weight(graph):
    network = Placement(Team(), graph).network_for(Options(weights="metropolis"))
    weights = Blending(network).spread(np.eye(network.rows)) * network.rows
    assert weights.min() >= 0 and weights.max() <= 2
    np.testing.assert_allclose(weights.mean(axis=1), 1)


def test_badly_scaled_correlated_features_need_few_rounds():
    A, b = regression(20, dim=6, rows=10)
    A = (A + 10) * np.logspace(-3, 3, 6)
    outcome = consensus.compare(
        "ring:20", each(A, b), ["preconditioned"], reference=least_squares_solution(A, b)
    )
    assert outcome["preconditioned"].exchanges < 250


@pytest.mark.parametrize("rows", [[1] * 12, [9] + [0] * 11, [2, 0, 0, 1, 0, 0, 0, 0, 0, 0, 3, 0]])
def test_nodes_with_few_or_no_rows(rows):
    rng = np.random.default_rng(0)
    A = [rng.standard_normal((count, 4)) * [1, 100, 0.01, 1] for count in rows]
    b = [rng.standard_normal(count) for count in rows]
    result = consensus.solve("path:12", each(A, b), max_iter=5000)
    assert result.status == "converged"
    assert relative(result.x, np.linalg.lstsq(np.vstack(A), np.concatenate(b))[0]) < 1e-6


def test_rank_deficient_data_reach_the_least_objective():
    A, b = regression(8)
    A = np.concatenate([A, A[:, :, :1] + A[:, :, 1:2], np.zeros((8, 6, 1))], axis=2)
    result = consensus.solve("ring:8", each(A, b), max_iter=2000)
    assert result.status == "converged"
    assert relative(A @ result.x, A @ least_squares_solution(A, b)) < 1e-7


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_geometric_median_at_any_scale(scale):
    points = np.random.default_rng(0).standard_normal((15, 3)) + 2
    z = cp.Variable(3)
    cp.Problem(cp.Minimize(sum(cp.norm(z - point) for point in points))).solve(cp.CLARABEL)
    best = optimize.root(
        lambda x: ((x - points) / np.linalg.norm(x - points, axis=1)[:, None]).sum(axis=0), z.value
    ).x
    result = consensus.solve("ring:15", F.Distance(scale * points), max_iter=1000)
    assert result.status == "converged"
    assert relative(result.x / scale, best) < 1e-6


@pytest.mark.parametrize("metric", ["full", "diagonal", "scalar"])
def test_smooth_term(metric):
    A, b = regression(6)
    result = consensus.solve("ring:6", F.Box(lower=0), h=each(A, b), metric=metric)
    assert result.status == "converged"
    assert relative(result.x, optimize.nnls(*pooled(A, b))[0]) < 1e-6


def test_nodes_with_only_a_prox_beside_full_curvature():
    (A,), (b,) = regression(1, dim=8, rows=5, seed=1)
    functions = [F.LeastSquares(A, b), F.L1(0.1), F.Simplex(), F.GroupL1([[0, 1], [2, 3]], 0.1)]
    ours, primal = (consensus.solve("ring:4", functions, method) for method in ("preconditioned", "primal"))
    assert ours.communication.total_exchanges < primal.communication.total_exchanges
    assert relative(ours.x, primal.x) < 1e-6


def test_a_hundred_thousand_sparse_features_fit_in_memory():
    rng, dim = np.random.default_rng(0), 100_000
    A = [sparse.random_array((50, dim), density=2e-4, random_state=rng, format="csr") for _ in range(4)]
    b = rng.standard_normal((4, 50))
    tracemalloc.start()
    result = consensus.solve("ring:4", [f + F.SquaredL2(0.25) for f in each(A, b)], tol=1e-6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    whole = sparse.vstack(A)
    assert (
        relative(result.x, whole.T @ np.linalg.solve((whole @ whole.T).toarray() + np.eye(200), b.ravel()))
        < 1e-5
    )
    assert peak < 30 * 4 * dim * 8


def test_restarts_and_balancing_speed_up_a_linear_program():
    """Without restarts it takes 2,750 iterations, and without balancing over 3,000."""
    a, b = regression(16, rows=3)
    result = consensus.solve("path:16", F.Linear(b) + F.Box(-1, 1 + a[:, 0] ** 2), tol=1e-6, max_iter=1400)
    assert result.status == "converged"
    assert result.x == pytest.approx(np.where(b.sum(axis=0) > 0, -1, (1 + a[:, 0] ** 2).min(axis=0)))


def test_balancing_mends_a_guess_made_far_from_the_solution():
    points = regression(16, rows=3)[1] + 1e3
    assert consensus.solve("path:16", F.Distance(points), tol=1e-6, max_iter=1600).status == "converged"


def test_curvature_that_vanishes_on_the_way_is_remembered():
    """Without the memory it takes 1,300 iterations."""
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    loss = F.Logistic(features[:568].reshape(8, 71, 30), 2.0 * labels[:568].reshape(8, 71) - 1)
    result = consensus.solve("ring:8", loss + F.SquaredL2(0.1), x0=np.ones(30), tol=1e-6, max_iter=275)
    assert result.status == "converged"


def kinked_problem(loss, seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((8, 25, 8))
    b = A @ rng.standard_normal(8) + rng.standard_normal((8, 25))
    b, x = np.sign(b) if loss is F.Hinge else b, cp.Variable(8)
    rows, targets = pooled(A, b)
    terms = cp.pos(1 - cp.multiply(targets, rows @ x)) if loss is F.Hinge else cp.abs(rows @ x - targets)
    cp.Problem(cp.Minimize(cp.sum(terms) + cp.sum_squares(x) / 2)).solve("CLARABEL")
    return loss(A, b) + F.SquaredL2(1 / 8), x.value


@pytest.mark.parametrize("loss", [F.Hinge, F.Absolute])
def test_the_metric_stiffens_along_rows_that_rest_on_a_kink(loss, monkeypatch):
    problems = [kinked_problem(loss, seed) for seed in range(5)]

    def exchanges():
        outcomes = [
            consensus.compare("ring:8", f, "preconditioned", reference=x, accuracy=1e-4)[0]
            for f, x in problems
        ]
        assert all(outcome.reached for outcome in outcomes)
        return np.array([outcome.exchanges for outcome in outcomes])

    stiffened = exchanges()
    monkeypatch.setattr(KinkedLoss, "curvatures_after", RowLoss.curvatures_after)
    plain = exchanges()
    assert (stiffened < plain).all() and stiffened.sum() < 0.8 * plain.sum()


@pytest.mark.parametrize("network", [{}, {"compress": "bits:2", "faults": "loss:0.2"}])
def test_the_metric_stiffens_along_constraints_that_hold_x_back(network, monkeypatch):
    rng, x = np.random.default_rng(0), cp.Variable(8)
    A, normals = rng.standard_normal((12, 16, 8)) * 10 ** rng.uniform(-1, 1, 8), rng.standard_normal((12, 8))
    b = A @ (9 * rng.standard_normal(8))
    rows, targets = pooled(A, b)
    cp.Problem(cp.Minimize(cp.sum_squares(rows @ x - targets)), [normals @ x <= 1]).solve("CLARABEL")
    functions = [F.LeastSquares(*own) + F.HalfSpace(a, 1) for *own, a in zip(A, b, normals, strict=True)]
    result = consensus.solve("ring:12", functions, **network)
    assert result.status == "converged" and relative(result.x, x.value) < 1e-5
    monkeypatch.setattr("consensus.problem.pressure.STIFFNESS", 0)
    assert (
        consensus.solve("ring:12", functions, max_iter=2 * result.iterations, **network).status == "max_iter"
    )


def boxes_that_differ():
    rng = np.random.default_rng(0)
    return 5 * rng.standard_normal(6) + rng.standard_normal((12, 6)), *(1 + rng.random((2, 12, 6)))


@pytest.mark.parametrize("method", ["preconditioned", "edgewise"])
def test_the_metric_stiffens_along_bounds_that_differ(method, monkeypatch, tmp_path):
    centres, lower, upper = boxes_that_differ()
    functions = F.SquaredL2(1, centres) + F.Box(-lower, upper)
    result = consensus.solve("ring:12", functions, method)
    assert result.status == "converged"
    assert relative(result.x, np.clip(centres.mean(axis=0), -lower.min(axis=0), upper.min(axis=0))) < 1e-7
    consensus.solve("ring:12", functions, method, max_iter=32, checkpoint=tmp_path)  # a refresh comes next
    assert (
        consensus.solve("ring:12", functions, method, checkpoint=tmp_path, resume=True).x == result.x
    ).all()
    monkeypatch.setattr("consensus.problem.pressure.STIFFNESS", 0)
    assert consensus.solve("ring:12", functions, method, max_iter=2 * result.iterations).status == "max_iter"


def test_a_box_that_all_but_the_relays_share_needs_no_refresh():
    functions = [None, *(F.SquaredL2(1, centre) + F.Box(-1, 1) for centre in boxes_that_differ()[0][1:])]
    short, long = (consensus.solve("ring:12", functions, max_iter=count, tol=0) for count in (1, 70))
    assert short.communication.setup_exchanges == long.communication.setup_exchanges


def test_a_constraint_that_holds_a_coordinate_at_zero_is_not_infinitely_stiff():
    rows, targets = regression(8, dim=4, seed=1)
    signs = [F.Polyhedron(-np.eye(4)[[node % 4]], [0.0]) for node in range(8)]
    functions = [f + sign for f, sign in zip(each(rows, -targets), signs, strict=True)]
    result, expected = (
        consensus.solve("ring:8", functions, max_iter=600),
        optimize.nnls(*pooled(rows, -targets))[0],
    )
    assert result.status == "converged" and (expected == 0).any() and relative(result.x, expected) < 1e-7
