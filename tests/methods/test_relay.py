"""`relay`, against central solvers."""

import numpy as np
import pytest
import random_problems
from scipy.optimize import minimize
from support import each, least_squares_solution, regression, relative

import consensus
from consensus import InputError, Solver
from consensus import functions as F

A, B = regression(8, dim=4)
COUNTS = np.random.default_rng(0).poisson(np.exp(4 + A[:, :, 0] / 2)).astype(float)
LOGISTIC = F.Logistic(A, np.sign(B)) + F.SquaredL2(0.1)


def test_least_squares_is_solved_once_all_have_heard_all():
    before, after = (
        consensus.solve("path:8", each(A, B), "relay", tol=0, max_iter=count) for count in (6, 7)
    )
    best = np.tile(least_squares_solution(A, B), (8, 1))
    assert relative(after.local, best) < 1e-9 < 1e-4 < relative(before.local, best)
    assert after.communication.exchanges == 7 and after.communication.messages == 7 * 14


def test_a_hessian_that_stays_is_not_sent_again():
    early, late = (
        consensus.solve("ring:8", each(A, B), "relay", tol=0, max_iter=count) for count in (20, 21)
    )
    assert late.communication.bytes - early.communication.bytes == 14 * 8 * (4 + 2)


@pytest.mark.parametrize(
    ("kind", "targets"), [(F.Logistic, np.sign(B)), (F.Poisson, COUNTS), (F.Huber, 100 * B)]
)
def test_smooth_losses(kind, targets):
    rows = np.concatenate([A, np.ones((*B.shape, 1))], axis=2)
    whole = kind(rows.reshape(-1, 5), targets.ravel()) + F.SquaredL2(0.008)
    result = consensus.solve("ring:8", kind(rows, targets) + F.SquaredL2(0.001), "relay", max_iter=300)
    assert result.status == "converged"
    assert whole(result.x) <= minimize(whole, np.zeros(5), jac=whole.grad).fun + 1e-9 * abs(whole(result.x))


@pytest.mark.parametrize(
    "conditions",
    [
        {"faults": "loss:0.3"},
        {"faults": "delay:2"},
        {"schedule": "gossip"},
        {"faults": ["leave:3,at=5", "join:3,at=40"]},
    ],
)
def test_imperfect_networks(conditions):
    function = LOGISTIC + F.L1(0.2)
    result = consensus.solve("grid:2x4", function, "relay", max_iter=2000, **conditions)
    assert result.status == "converged"
    assert relative(result.x, consensus.solve("grid:2x4", function, "allreduce-newton").x) < 1e-6


@pytest.mark.parametrize("kind", [F.LeastSquares, F.Logistic])
def test_collinear_columns(kind):
    rows = np.concatenate([A, A[:, :, :1] + A[:, :, 1:2]], axis=2)
    result = consensus.solve("ring:8", kind(rows, np.sign(B)), "relay", max_iter=300)
    assert result.status == "converged"
    assert result.objective == pytest.approx(consensus.solve("ring:8", kind(A, np.sign(B))).objective)


def test_a_solver_follows_new_rows():
    with Solver("path:8", each(A, B), "relay") as solver:
        solver.step(7)
        solver.update(each(2 * A, B + 1))
        solver.step(20)
        assert relative(solver.local[0], least_squares_solution(2 * A, B + 1)) < 1e-8


def test_nonsmooth_terms_that_differ_are_refused():
    with pytest.raises(InputError, match="same nonsmooth terms"):
        consensus.solve("path:2", [F.SquaredL2(1, [3.0]) + F.L1(weight) for weight in (1, 2)], "relay")


@pytest.mark.parametrize("seed", range(16))
def test_random_problems_on_random_networks(seed):
    assert random_problems.judge(seed, 60, "relay", networks=seed % 2)[1] == "right"


@pytest.mark.parametrize("method", ["relay", "allreduce-newton"])
def test_large_weights_that_differ_are_refused(method):
    functions = [F.LeastSquares(A[node], B[node]) + F.L1(1e10 * (1 + node)) for node in range(3)]
    with pytest.raises(InputError, match="same"):
        consensus.solve("ring:3", functions, method)


def test_a_loss_without_a_minimum_is_unbounded():
    drawn = random_problems.draw(237)
    assert consensus.solve(drawn.graph, drawn.functions, "relay", dim=drawn.drawer.dim).status == "unbounded"


def test_the_verdict_on_a_quadratic_takes_two_sums():
    (measured,) = consensus.compare("ring:8", each(A, B), ["relay"])
    solved = consensus.solve("ring:8", each(A, B), "relay")
    assert solved.status == "converged"
    assert solved.communication.overall_rounds <= measured.overall_rounds + 1 + 2 * 8


def test_a_small_average_goes_by_relay():
    values = np.arange(32.0)
    relayed, plain = (consensus.average("ring:32", values, method) for method in (None, "chebyshev"))
    assert relayed.x == pytest.approx([15.5]) and relayed.parameters["method"] == "relay"
    assert 2 * relayed.communication.overall_rounds < plain.communication.overall_rounds


def test_a_comparison_goes_on_where_relay_finds_unlike_terms():
    functions = [F.SquaredL2(1, [3.0]) + F.L1(weight) for weight in (1, 2)]
    outcomes = consensus.compare("path:2", functions, ["relay", "preconditioned"])
    assert [outcome.status for outcome in outcomes] == ["refused", "converged"]
