"""The low-rank metric, the choice between metrics, and the inexact local solves."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from sizes import correlated
from sklearn import linear_model
from support import each, irregular_graph, pooled, regression, relative

import consensus
from consensus import functions as F
from consensus.checking.thread_ranks import on_threads
from consensus.problem.composite import Composite
from consensus.problem.low_rank import Frame, LowRank, LowRankStep
from consensus.problem.solvers import choice as solvers
from consensus.problem.solvers import sparse_steps
from consensus.problem.solvers.stepping import Near

RNG = np.random.default_rng(0)


def ridge(A, b, nodes=4):
    functions = F.LeastSquares(A.reshape(nodes, -1, A.shape[1]), b.reshape(nodes, -1)) + F.SquaredL2(
        1 / nodes
    )
    return functions, np.linalg.solve(A.T @ A + np.eye(A.shape[1]), A.T @ b)


def chosen(A, **options):
    return consensus.solve("ring:4", ridge(A, A[:, 0])[0], max_iter=0, **options).parameters


def test_the_spectrum_decides_and_the_choice_is_reported():
    plain = RNG.standard_normal((2000, 320))
    factors = chosen(correlated(2000, 320)[0] * np.logspace(0, 3, 320))
    assert (factors["metric"], factors["rank"]) == ("low-rank", 20)
    assert chosen(plain * np.logspace(0, 3, 320))["metric"] == "diagonal"
    assert chosen(plain.cumsum(axis=1))["metric"] == "full"
    assert chosen(np.hstack([plain, plain[:, :5] + plain[:, 5:10]]))["metric"] == "full"
    assert chosen(plain[:, :300])["metric"] == "full"


def test_past_the_memory_budget_no_full_metric_is_chosen(monkeypatch):
    monkeypatch.setattr("consensus.methods.adaptive.directions.FULL_NUMBERS", 4 * 319**2)
    assert chosen(RNG.standard_normal((2000, 320)).cumsum(axis=1))["metric"] == "low-rank"


def test_there_is_no_cliff_past_300():
    def rounds(dim, **options):
        functions, x = ridge(*correlated(2000, dim))
        return (
            consensus.compare("ring:4", functions, "preconditioned", reference=x, **options)
            .outcomes[0]
            .exchanges
        )

    assert rounds(301) < 1.5 * rounds(300) and 3 * rounds(301) < rounds(301, metric="diagonal")


A, B = regression(7, dim=12, rows=6)
A = A + 3 * RNG.standard_normal((7, 6, 2)) @ RNG.standard_normal((2, 12))
x = cp.Variable(12)
t, b, LABELS = pooled(A, B)[0] @ x, B.ravel(), np.sign(B)
SQUARES, RIDGE = cp.sum_squares(t - b) / 2, 3.5 * cp.sum_squares(x)
LOGISTIC = cp.sum(cp.logistic(-cp.multiply(np.sign(b), t)))
PROBLEMS = {
    "squares": (F.LeastSquares(A, B), SQUARES, []),
    "lasso in a box": (
        F.LeastSquares(A, B) + F.L1(0.5) + F.Box(-0.3, 0.5),
        SQUARES + 3.5 * cp.norm1(x),
        [x >= -0.3, x <= 0.5],
    ),
    "sparse logistic": (
        [F.Logistic(sparse.csr_array(a), y) + F.L1(0.1) for a, y in zip(A, LABELS, strict=True)],
        LOGISTIC + 0.7 * cp.norm1(x),
        [],
    ),
    "ball": (F.Logistic(A, LABELS) + F.Ball(radius=0.5), LOGISTIC, [cp.norm(x) <= 0.5]),
    "hinge": (
        F.Hinge(A, LABELS) + F.SquaredL2(1),
        cp.sum(cp.pos(1 - cp.multiply(np.sign(b), t))) + RIDGE,
        [],
    ),
    "relays": ([F.LeastSquares(*pooled(A, B)), *[None] * 5, F.L1(2)], SQUARES + 2 * cp.norm1(x), []),
    "quadratic": (
        F.LeastSquares(A, B) + F.Quadratic(np.eye(12) + 1),
        SQUARES + RIDGE + 3.5 * cp.sum(x) ** 2,
        [],
    ),
    "gradient": ([f + F.Smooth(lambda v: v @ v / 2, lambda v: v) for f in each(A, B)], SQUARES + RIDGE, []),
}


@pytest.mark.parametrize("network", [{}, {"compress": "bits:3", "faults": "loss:0.1"}])
@pytest.mark.parametrize("name", PROBLEMS)
def test_low_rank_takes_every_kind_of_problem(name, network):
    functions, objective, constraints = PROBLEMS[name]
    result = consensus.solve(
        irregular_graph(), functions, metric="low-rank", tol=1e-7, max_iter=20_000, **network
    )
    assert result.status == "converged" and result.parameters["rank"] >= 2
    least = cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL")
    assert result.objective == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("method", ["preconditioned", "edgewise"])
def test_low_rank_resumes_exactly_and_on_other_ranks(method, tmp_path):
    def solve(iterations, **options):
        functions = PROBLEMS["sparse logistic"][0]
        return consensus.solve(
            "ring:7", functions, method, metric="low-rank", tol=0, max_iter=iterations, **options
        )

    whole = solve(40)
    for folder in "ab":
        solve(21, checkpoint=tmp_path / folder)
    np.testing.assert_array_equal(solve(40, checkpoint=tmp_path / "a", resume=True).local, whole.local)
    for part in on_threads(2, lambda team: solve(40, checkpoint=tmp_path / "b", resume=True, comm=team)):
        np.testing.assert_allclose(part.local, whole.local[list(part.nodes)], atol=1e-9)


def test_a_wide_logistic_fit_against_scikit_learn():
    features, response = correlated(600, 350)
    fit = linear_model.LogisticRegression(fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    functions = F.Logistic(features.reshape(6, 100, 350), np.sign(response).reshape(6, 100)) + F.SquaredL2(
        1 / 6
    )
    result = consensus.solve("star:6", functions, tol=1e-7)
    assert (
        result.status == "converged" and relative(result.x, fit.fit(features, response > 0).coef_[0]) < 1e-6
    )


@pytest.mark.parametrize("seed", range(10))
def test_the_prox_in_a_low_rank_metric_is_that_in_the_dense_one(seed):
    rng = np.random.default_rng(seed)
    basis, (p, gradient) = rng.standard_normal((15, 4)), rng.standard_normal((2, 3, 15))
    metric = LowRank(rng.random((3, 15)) + 0.1, 10 ** rng.uniform(-1, 3, (3, 4)), Frame(basis, basis))
    dense = metric.roots().swapaxes(1, 2) @ metric.roots() + metric.diagonal[:, :, None] * np.eye(15)
    f = Composite([F.L1(0.5), F.Box(-1, 0.7)], 3, 15)
    exact = solvers.solver(f, dense)(p, gradient) - p
    error, size = (
        np.einsum("ni,nij,nj->n", v, dense, v)
        for v in (LowRankStep(f, metric, {})(p, gradient) - exact, exact)
    )
    assert (error <= 0.011**2 * size).all()


@pytest.mark.parametrize("stiffness", [1e-3, 1, 100])
def test_an_inexact_solve_errs_by_a_share_of_its_move(stiffness):
    centre, w = np.random.default_rng(1).standard_normal((2, 7, 12))
    metric = np.full((7, 12), stiffness)
    exact, inexact = (
        solvers.solver(Composite([F.Logistic(A, LABELS)], 7, 12), metric, near)(centre, stiffness * w)
        for near in (None, Near(centre, centre))
    )
    errors = np.linalg.norm(inexact - exact, axis=1) / np.linalg.norm(exact - centre, axis=1)
    assert errors.max() < 0.4 and (errors.max() > 1e-6 or stiffness < 1)


def test_a_sparse_step_is_multiplied_by_its_own_columns_whatever_was_kept(monkeypatch):
    monkeypatch.setattr(sparse_steps, "CACHED_NUMBERS", 0)
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((3, 7, 40))
    f = Composite([F.LeastSquares(rows, np.zeros((3, 7))), F.L1(1)], 3, 40)
    predict = sparse_steps.step_predictions(f)
    for share in [0.1, 0, 0.2, 0.9, 0.1, 0.15] * 3:
        step = rng.standard_normal((3, 40)) * (rng.random((3, 40)) < share)
        np.testing.assert_allclose(predict(step), np.einsum("nmd,nd->nm", rows, step), atol=1e-13)
        assert (predict(step) == sparse_steps.step_predictions(f)(step)).all()
    step = np.tile(np.arange(40) < 5, (3, 1)) * 1.0
    before, f.rows.stack[...] = predict(step), np.nan
    assert (predict(step) == before).all()


def test_a_wide_lasso_resumes_bit_for_bit(tmp_path, monkeypatch):
    monkeypatch.setattr(sparse_steps, "CACHED_NUMBERS", 0)
    features, response = correlated(240, 350)
    functions = F.LeastSquares(features.reshape(4, 60, 350), response.reshape(4, 60)) + F.L1(10)

    def solve(iterations, **more):
        return consensus.solve(
            "ring:4", functions, metric="low-rank", max_iter=iterations, tol=0, **more
        ).local

    solve(21, checkpoint=tmp_path)
    assert (solve(40, checkpoint=tmp_path, resume=True) == solve(40)).all()
