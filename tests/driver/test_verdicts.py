"""`converged` means optimal, and the other verdicts rest on proofs."""

import time

import cvxpy as cp
import numpy as np
import oracles
import pytest
import random_problems
from scipy import optimize
from support import CONSENSUS_METHODS, each, least_squares_solution, pooled, regression, relative

import consensus
from consensus import Method
from consensus import functions as F
from consensus.methods.rivals.nids import Nids

A, B = regression(8, rows=20)
X = least_squares_solution(A, B)


def solved(graph, functions, method=None, **options):
    result = consensus.solve(graph, functions, method, **{"max_iter": 20_000} | options)
    assert result.status == "converged" and result.optimality <= options.get("tol", 1e-8)
    return result


@pytest.mark.parametrize("method", ["preconditioned", "primal", "pdhg", "admm"])
@pytest.mark.parametrize("bound", [10, 1e6, 1e12, 1e20])
def test_a_loose_bound(bound, method):
    program = [F.Linear([-1, -1]) + F.Box(0, bound), F.HalfSpace([1, 2], 4), F.HalfSpace([3, 1], 6)]
    result = solved("path:3", program, method)
    assert (result.x, result.objective) == (pytest.approx([1.6, 1.2], rel=1e-7), pytest.approx(-2.8))
    np.testing.assert_allclose(result.dual, [[1, 1], [-0.4, -0.8], [-0.6, -0.2]], atol=1e-6)


@pytest.mark.parametrize("method", ["preconditioned", "primal"])
@pytest.mark.parametrize("far", [1e3, 1e20])
def test_an_outlier_among_points(far, method):
    points = np.r_[3 + np.random.default_rng(0).standard_normal((7, 2)), [[far, 0]]]
    median = np.median(points, axis=0)
    for _ in range(5000):  # Weiszfeld
        weights = 1 / np.linalg.norm(points - median, axis=1)
        median = weights @ points / weights.sum()
    assert relative(solved("ring:8", F.Distance(points), method).x, median) < 1e-7


@pytest.mark.parametrize("method", ["preconditioned", "primal", "nids"])
@pytest.mark.parametrize("start", [1e6, 1e12])
def test_a_far_start(start, method):
    result = consensus.solve("ring:8", F.LeastSquares(A, B), method, x0=np.full(3, start), max_iter=3000)
    if method == "preconditioned":
        assert result.status == "converged"
    assert result.status != "converged" or relative(result.x, X) < 1e-8


@pytest.mark.parametrize("loss", [F.Logistic, F.Huber, F.Hinge, F.Poisson])
def test_a_far_start_on_other_losses(loss):
    functions = loss(A, np.round(np.abs(B)) if loss is F.Poisson else np.sign(B)) + F.SquaredL2(0.1)
    near, far = (solved("ring:8", functions, x0=np.full(3, start)) for start in (0, 1e9))
    assert relative(far.x, near.x) < 1e-7


@pytest.mark.parametrize("loss", [F.Huber, F.Absolute])
def test_outliers_among_targets_cost_nothing(loss):
    spoiled = np.random.default_rng(0).random(B.shape) < 0.05
    results = [solved("ring:8", loss(A, np.where(spoiled, size, B))) for size in (1e2, 1e3, 1e4, 1e20)]
    z, (rows, targets) = cp.Variable(3), pooled(A, np.where(spoiled, 1e2, B))
    cp.Problem(cp.Minimize(cp.sum((cp.huber if loss is F.Huber else cp.abs)(rows @ z - targets)))).solve(
        cp.CLARABEL
    )
    assert max(relative(result.x, z.value) for result in results) < 1e-6
    assert max(result.iterations for result in results) <= 1.5 * results[0].iterations


def test_weights_that_differ_by_coordinate():
    weights, centres = np.logspace(-4, 4, 9), 1e3 * np.random.default_rng(0).standard_normal((8, 9))
    result = solved("ring:8", F.SquaredL2(weights, centres) + F.L1(0.1))
    assert relative(result.x, oracles.soft_threshold(0.1)(centres.mean(axis=0), 1 / weights)) < 1e-8
    assert result.iterations <= 150


@pytest.mark.parametrize("turn", [0, 0.7])
@pytest.mark.parametrize("slope", [1e-4, 1e-7, 1e-9])
def test_sets_that_meet_far_away_are_not_infeasible(slope, turn):
    R = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    lines = [F.AffineSet([[slope, 1]] @ R, [3]), F.AffineSet([[-slope, 1]] @ R, [1])]
    result = consensus.solve("path:2", lines, max_iter=2000)
    assert result.status == "max_iter" or (
        result.status == "converged" and relative(R @ result.x, [1 / slope, 2]) < 1e-6
    )


@pytest.mark.parametrize("method", ["preconditioned", "primal"])
@pytest.mark.parametrize(
    "functions",
    [
        [F.HalfSpace([1, 2], 0) + F.HalfSpace([-1, -2], -1), F.SquaredL2(1, [3, 1])],
        [F.Polyhedron([[1, 0], [0, 1]], [0, 0]), F.Simplex() + F.Linear([1, 0])],
        [F.AffineSet([[1, 1]], [0]) + F.Linear([1, -1]), F.AffineSet([[2, 2]], [1])],
        [F.Ball([0, 0], 1), F.Ball([2.001, 0], 1)],
    ],
)
def test_infeasible(functions, method):
    assert consensus.solve("path:2", functions, method, max_iter=1000).status == "infeasible"


@pytest.mark.parametrize("method", ["preconditioned", "primal"])
@pytest.mark.parametrize(
    "functions",
    [
        [F.Linear([-1, 0]), F.HalfSpace([-1, 1], 1) + F.Box(lower=0)],
        [F.Linear([3, 1]) + F.L1(), F.Distance([1, 1], 0.5)],
        [F.LeastSquares([[1, 1]], [1]), F.Linear([1, -1])],
        [F.Logistic([[1, 0.2]], [1]), F.Logistic([[-1, 0.3]], [-1])],
    ],
)
def test_unbounded(functions, method):
    assert consensus.solve("path:2", functions, method, max_iter=2000).status == "unbounded"


@pytest.mark.parametrize(
    "holder", [F.Box(upper=1e12), F.SquaredL2(1e-12), F.HalfSpace([1e-9, 1], 1) + F.Box(0)]
)
def test_a_distant_minimum_is_not_unbounded(holder):
    result = consensus.solve("path:2", [F.Linear([-1, 0]), holder], max_iter=1000)
    assert result.status in ("converged", "max_iter")
    assert result.status == "max_iter" or result.x[0] > 9.9e8


class ForgetsTheProx(Nids):
    def step(self):
        super().step()
        self.x = self.z


class Averages(Method):
    def step(self):
        self.x = self.x - self.lam * self.network.laplacian(self.x)


class OwnProx(Nids):
    """Right, but it never calls our prox, so it leaves no multipliers."""

    def start(self):
        self.nonsmooth = self
        super().start()

    def prox(self, v, tau):
        return oracles.soft_threshold(3.0)(v, tau)


@pytest.mark.parametrize("stopping", ["global", "neighbours"])
@pytest.mark.parametrize("penalty", [None, F.L1(3.0)])
@pytest.mark.parametrize("method", ["dgd", Averages, ForgetsTheProx])
def test_settling_elsewhere_is_stalled(method, penalty, stopping):
    result = consensus.solve("ring:8", F.LeastSquares(A, B) + penalty, method, x0=B[:, :3], stopping=stopping)
    assert result.status == ("converged" if (method, penalty) == (ForgetsTheProx, None) else "stalled")
    assert (result.optimality > 1e-4) == (result.status == "stalled") and result.iterations < 3000


def test_a_method_without_multipliers_converges_and_the_test_is_counted():
    lasso = F.LeastSquares(A, B) + F.L1(3.0)
    own, built_in = solved("ring:8", lasso, OwnProx), solved("ring:8", lasso, "nids")
    assert relative(own.x, built_in.x) < 1e-7
    assert own.communication.exchanges == own.iterations
    assert own.communication.setup_exchanges > 0 == built_in.communication.setup_exchanges


@pytest.mark.parametrize(
    "method",
    sorted(
        CONSENSUS_METHODS.keys()
        - {
            "dgd",
            "dsgd",
            "choco",
            "gradient-tracking",
            "gt-saga",
            "apapc",
            "newton-gossip",
            "allreduce-lbfgs",
        }
    ),
)
def test_the_duals_sum_to_zero_and_make_x_optimal_at_every_node(method):
    functions = [f + F.L1(3.0) for f in each(A, B)]
    result = solved("ring:8", functions, method, tol=1e-7, max_iter=None)
    np.testing.assert_allclose(result.dual.sum(axis=0), 0, atol=1e-10)
    for f, dual in zip(functions, result.dual, strict=True):
        assert relative(f.prox(result.x - 0.1 * dual, 0.1), result.x) < 1e-6


def test_the_residual_is_the_error_of_an_unfinished_smooth_run():
    result = consensus.solve("path:1", F.LeastSquares(*pooled(A, B)), "primal", tau=1e-3, max_iter=20)
    in_norm, in_own_units = (
        np.linalg.norm(result.x - X) / np.linalg.norm(result.x),
        np.linalg.norm(1 - X / result.x),
    )
    assert in_norm <= result.optimality <= in_own_units


@pytest.mark.parametrize(
    "functions",
    [
        F.Linear([1, 2]) + F.Box(lower=0),
        F.Distance([[1.0, 0], [-1, 0], [0, 0], [0, 5]]),
        F.Ball([0, 0], 1) + F.L1(),
    ],
)
def test_a_solution_at_zero(functions):
    assert np.abs(solved("ring:4", functions, x0=[3, 4]).x).max() < 1e-12


def test_the_time_limit_holds_inside_a_local_solve():
    class Slow:
        def prox(self, x, tau):
            time.sleep(0.01 * self.started)
            return x / max(1, np.linalg.norm(x))

        def __call__(self, x):
            return 0.0

    own = Slow()
    own.started = False

    def begin(seen):
        own.started = True

    functions = F.LeastSquares(A[0] * [1, 1e3, 1e-3], 1e3 * B[0]) + own
    result = consensus.solve(
        "path:2", [functions, F.SquaredL2(1, [9, 9, 9])], "primal", time_limit=0.3, callback=begin
    )
    assert result.status == "time_limit" and result.iterations <= 5


def test_a_capped_inner_solver_says_so_once(monkeypatch, caplog):
    monkeypatch.setattr("consensus.problem.solvers.splitting.SPLITTING_STEPS", 2)
    consensus.solve("ring:8", F.LeastSquares(A, B) + F.Ball(0, 0.1), "primal", max_iter=20)
    assert caplog.text.count("reached its cap of 2 steps") == 1


def test_basis_pursuit_across_nodes():
    rng = np.random.default_rng(0)
    rows, sparse_x = rng.standard_normal((5, 5, 50)), np.r_[1, -2, 3, np.zeros(47)]
    whole = rows.reshape(25, 50)
    best = optimize.linprog(np.ones(100), A_eq=np.c_[whole, -whole], b_eq=whole @ sparse_x).x
    result = solved("ring:5", F.AffineSet(rows, rows @ sparse_x) + F.L1())
    assert relative(result.x, best[:50] - best[50:]) < 1e-7 and result.iterations < 1000


@pytest.mark.parametrize("seed", range(16, 36))
def test_random_problems(seed):
    assert random_problems.judge(seed, 60)[1] == "right"


def test_a_force_that_passes_from_one_bound_to_another_is_no_stall():
    """x rests between the two bounds, until the looser one has let go."""
    pull = F.SquaredL2(1, [5.0])
    assert solved("path:3", [pull + F.Box(upper=1), pull + F.Box(upper=1.01), pull]).x == pytest.approx(1)
