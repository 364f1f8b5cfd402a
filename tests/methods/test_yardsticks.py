"""The methods that all-reduce, against dense transcriptions and CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import expit
from support import each, least_squares_solution, pooled, regression, relative

import consensus
from consensus import functions as F

A, b = regression(6, dim=4, rows=8)
ROWS, LABELS = pooled(A, np.sign(b))
LOGISTIC = F.Logistic(A, np.sign(b)) + F.SquaredL2(0.1)
NAMES = ["allreduce-newton", "allreduce-lbfgs", "allreduce-admm"]


def derivatives(x):
    chances = expit(-LABELS * (ROWS @ x))
    return 0.6 * x - ROWS.T @ (LABELS * chances), 0.6 * np.eye(4) + ROWS.T * (chances * (1 - chances)) @ ROWS


def after(iterations, method, functions=LOGISTIC, **options):
    return consensus.solve("ring:6", functions, method, tol=0, max_iter=iterations, **options).x


def test_newton_is_its_recurrence():
    x = np.zeros(4)
    for _ in range(3):
        gradient, hessian = derivatives(x)
        x = x - np.linalg.solve(hessian, gradient)
    np.testing.assert_allclose(after(3, "allreduce-newton"), x, rtol=1e-9)


def test_lbfgs_is_dense_bfgs_from_a_scaled_diagonal():
    x, pairs, (gradient, hessian) = np.zeros(4), [], derivatives(np.zeros(4))
    for _ in range(5):
        B = np.diag(1 / np.diag(hessian))
        B *= pairs[-1][0] @ pairs[-1][1] / (pairs[-1][1] @ B @ pairs[-1][1]) if pairs else 1
        for s, y in pairs:
            V = np.eye(4) - np.outer(y, s) / (s @ y)
            B = V.T @ B @ V + np.outer(s, s) / (s @ y)
        x, before = x + (s := -B @ gradient), gradient
        gradient = derivatives(x)[0]
        pairs.append((s, gradient - before))
    np.testing.assert_allclose(after(5, "allreduce-lbfgs"), x, rtol=1e-9)


def test_admm_is_its_recurrence():
    grams = A.swapaxes(1, 2) @ A
    P, z, u = np.diag(np.diag(grams.mean(axis=0))) / 2, np.zeros(4), np.zeros((6, 4))
    for _ in range(7):
        x = np.array([np.linalg.solve(grams[i] + P, A[i].T @ b[i] + P @ (z - u[i])) for i in range(6)])
        v = 1.5 * x - 0.5 * z + u
        z = v.mean(axis=0)
        u = v - z
    found = after(7, "allreduce-admm(alpha=1.5)", F.LeastSquares(A, b), tau=2, metric="diagonal")
    np.testing.assert_allclose(found, z, rtol=1e-9)


x = cp.Variable(4)
GAPS = pooled(A, b)[0] @ x - b.ravel()
SQUARES = cp.sum_squares(GAPS) / 2
PROBLEMS = {
    "huber from afar": (F.Huber(A, b, 0.1), cp.sum(cp.huber(GAPS, 0.1)) / 2, [], 3),
    "relays": ([F.LeastSquares(*pooled(A, b)), *[None] * 5], SQUARES, [], 3),
    "a gradient alone": (
        F.Smooth(lambda z: np.cosh(z - 2).sum(), lambda z: np.sinh(z - 2), dim=4),
        3 * cp.sum(cp.exp(x - 2) + cp.exp(2 - x)),
        [],
        3,
    ),
    "lasso": (F.LeastSquares(A, b) + F.L1(3), SQUARES + 18 * cp.norm1(x), [], 2),
    "a shared ball": (F.LeastSquares(A, b) + F.Ball(0, 0.5), SQUARES, [cp.norm(x) <= 0.5], 2),
    "absolute": (F.Absolute(A, b) + F.SquaredL2(1), cp.norm1(GAPS) + 3 * cp.sum_squares(x), [], 1),
    "one node's box": ([*each(A[:5], b[:5]), F.LeastSquares(A[5], b[5]) + F.Box(0)], SQUARES, [x >= 0], 1),
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("method", NAMES)
def test_each_solves_or_refuses(name, method):
    functions, objective, constraints, takers = PROBLEMS[name]
    start = 20 * np.random.default_rng(0).standard_normal((6, 4)) if "afar" in name else None
    if method not in ["allreduce-admm", "allreduce-newton", "allreduce-lbfgs"][:takers]:
        with pytest.raises(consensus.InputError, match=f"{method} needs"):
            consensus.solve("ring:6", functions, method)
        return
    result = consensus.solve("ring:6", functions, method, x0=start, tol=1e-7)
    least = cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL")
    assert result.status == "converged" and result.objective == pytest.approx(least, rel=1e-6)


def test_newton_needs_one_sum_for_ridge_and_takes_any_units_on_a_directed_graph():
    units = np.logspace(-4, 4, 4)
    given = {"directed": True, "reference": least_squares_solution(A, b) / units}
    (found,) = consensus.compare("directed-ring:6", F.LeastSquares(A * units, b), "allreduce-newton", **given)
    assert (found.reached, found.reductions, found.overall_rounds) == (True, 1, 10)


@pytest.mark.parametrize("method", NAMES)
def test_loss_raises_the_price_and_leaves_the_answer(method):
    calm, lossy = (
        consensus.solve("ring:6", LOGISTIC, method, faults=faults) for faults in (None, "loss:0.5")
    )
    assert relative(lossy.x, calm.x) == 0
    assert lossy.communication.overall_messages / calm.communication.overall_messages == pytest.approx(
        2, rel=0.1
    )
