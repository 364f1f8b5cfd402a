"""Random programs keep their status and their answer when every variable, row and the cost change units."""

import numpy as np
import pytest
from scipy.optimize import linprog

import consensus
from consensus.couplings import Resource
from consensus.functions import AffineSet, Box, Linear, SquaredL2

STATUSES = {0: "converged", 2: "infeasible", 3: "unbounded"}


def draw(seed):
    """Return a small linear program, its result by HiGHS, and units of its variables, rows and cost."""
    rng = np.random.default_rng(seed)
    A, c = rng.standard_normal((2, 4)), rng.standard_normal(4)
    upper = np.where(rng.random(4) < 0.4, 2.0, np.inf)
    b = A @ rng.uniform(-1.5, 2, 4)
    best = linprog(c, A_eq=A, b_eq=b, bounds=[(0, own) for own in upper])
    return (c, A, b, upper), best, np.split(10 ** rng.uniform(-9, 9, 7), [4, 6])


def by_solve_linear(c, A, b, upper):
    return consensus.solve_linear(Linear(c) + Box(0, upper), A, b, max_iter=5000)


def by_three_nodes(c, A, b, upper, method=None):
    functions = [Linear(c) + Box(0, upper), AffineSet(A[:1], b[:1]), AffineSet(A[1:], b[1:])]
    return consensus.solve("path:3", functions, method, max_iter=1000)


def by_interior_point(*program):
    return by_three_nodes(*program, "interior-point")


def rescaled(seed, solve):
    """Return the right status, the status in other units, and the error of the answer in the first ones."""
    (c, A, b, upper), best, (x, rows, cost) = draw(seed)
    result = solve(cost * c / x, rows[:, None] * A / x, rows * b, upper * x)
    error = np.abs(result.x / x - best.x).max() if best.status == 0 else 0.0
    return STATUSES[best.status], result.status, error


@pytest.mark.parametrize("solve", [by_solve_linear, by_interior_point])
@pytest.mark.parametrize("seed", range(16))
def test_any_units_give_the_same_status_and_answer(solve, seed):
    right, found, error = rescaled(seed, solve)
    assert found == right and error < 1e-4


@pytest.mark.parametrize("seed", [seed for seed in range(24) if draw(seed)[1].status == 2])
def test_sets_at_different_nodes_are_proved_apart_in_any_units(seed):
    assert rescaled(seed, by_three_nodes)[1] == "infeasible"


def test_a_ray_is_judged_with_its_smallest_entries():
    """The first variable stops at its bound, and so the second, which is 1e12 times as large, does too."""
    f = Linear([0, -1.0]) + Box(0, [1e-6, np.inf])
    assert consensus.solve_linear(f, [[1e12, -1.0]], [0.0], tau=1.0, max_iter=2000).status != "unbounded"


@pytest.mark.parametrize("units", [[1e9, 1e-9, 1], [1e-9, 1e9, 1], [1e4, 1e-4, 1]])
def test_an_affine_set_keeps_the_digits_of_every_variable(units):
    units = np.array(units)
    equations = AffineSet(np.array([[1, 1, 0], [1, -1, 0]]) / units, [3, 1])
    np.testing.assert_allclose(equations.project((units * [5, 7, 3])[None])[0] / units, [2, 1, 3], rtol=1e-9)
    nearest = SquaredL2(units**-2, units * [1, 2, 3])
    result = consensus.solve("path:2", [nearest + equations, nearest])
    np.testing.assert_allclose(result.x / units, [2, 1, 3], rtol=1e-6)
    assert result.status == "converged"


@pytest.mark.parametrize("x0", [1e15, 1e40])
@pytest.mark.parametrize("method", [None, "primal", "edgewise"])
def test_a_far_start_does_not_pass_zero_for_the_solution(method, x0):
    plants = [SquaredL2(1 + node, [1.0 + node]) for node in range(4)]
    options = {"x0": [x0], "max_iter": 1500}
    coupled = consensus.solve("ring:4", plants, method, coupling=Resource([[[1.0]]] * 4, 3.0), **options)
    assert coupled.status != "converged" or coupled.x[0] == pytest.approx(-2.36)
    shared = consensus.solve("ring:4", plants, method, **options)
    assert shared.status != "converged" or shared.x == pytest.approx(3)
    assert method or shared.status == coupled.status == "converged"


def test_nor_does_it_under_equations():
    result = consensus.solve_linear(SquaredL2(1, [1.0, 2]), [[1.0, 1]], [1.0], x0=[1e40] * 2, max_iter=3000)
    assert result.status != "converged" or result.x[1] == pytest.approx(1)
