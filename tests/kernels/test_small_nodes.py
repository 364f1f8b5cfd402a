"""The compiled local solver on hard cases, judged by CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from random_problems import Drawer

from consensus import functions as F
from consensus import kernels
from consensus.problem.local import LocalFunctions, stacks_of
from consensus.problem.solvers.small_nodes import SmallNewton

pytestmark = pytest.mark.skipif(not kernels.IN_USE, reason="the kernels are not in use")
LOSSES = "squares", "logistic", "huber", "hinge", "absolute", "quadratic"


def composite(*functions, dim):
    return LocalFunctions.build(stacks_of([f.terms for f in functions]), dim).groups[0][1].in_any_metric()


def no_rescue():
    raise AssertionError("the kernel gave up")


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seed", range(40))
def test_random_sums_in_an_ill_conditioned_metric_and_any_units(seed):
    drawer = Drawer(seed)
    rng, dim, z = drawer.rng, drawer.dim, drawer.z
    sets = ["box", "half", "affine", "simplex", "polyhedron"]
    terms = [drawer.term(kind) for kind in (*rng.choice(LOSSES, 2), *["l1"] * (seed % 2), rng.choice(sets))]
    root = np.linalg.qr(rng.standard_normal((dim, dim)))[0] * 10 ** rng.uniform(-2, 1, dim)
    f = composite(drawer.height * sum(ours for ours, _, _ in terms), dim=dim)
    solve = SmallNewton(f, (root @ root.T)[None] * drawer.height / drawer.length**2, no_rescue)
    centre = np.zeros(dim)
    for size in 3, 0.3, 1e-3:  # cold, and then warm
        centre = centre + size * rng.standard_normal(dim)
        objective = sum(value for _, value, _ in terms) + cp.sum_squares(root.T @ (z - centre)) / 2
        best = cp.Problem(cp.Minimize(objective), terms[-1][2]).solve("CLARABEL")
        z.value = solve(drawer.length * centre[None], 0.0)[0] / drawer.length
        assert objective.value <= best + 1e-7 * (1 + abs(best))
        assert max(np.max(constraint.violation()) for constraint in terms[-1][2]) < 1e-10


def test_kinks_that_repeat_or_meet_in_one_point():
    rows = np.array([[1.0, 0], [1, 0], [0, 1], [1, 1], [2, 2], [0, 0]])
    f = composite(F.Absolute(rows, np.zeros(6)) + F.L1(1) + F.Box(0, 5), dim=2)
    solve = SmallNewton(f, np.ones((1, 1)), no_rescue)
    np.testing.assert_allclose(solve(np.array([[2.0, 1]]), 0.0), 0, atol=1e-15)
    np.testing.assert_allclose(solve(np.array([[9.0, -1]]), 0.0), [[3, 0]], rtol=1e-14)
    assert (solve(np.array([[99.0, 99]]), 0.0) == 5).all()


def test_only_the_node_that_fails_is_rescued():
    f = composite(*(F.Polyhedron([[1.0], [-1]], [upper, 0]) for upper in (1, -1)), dim=1)
    solve = SmallNewton(f, np.ones((2, 1)), lambda: lambda x, w: np.full((2, 1), 7.0))
    np.testing.assert_allclose(solve(np.full((2, 1), 3.0), 0.0), [[1], [7]])
