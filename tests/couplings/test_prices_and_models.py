"""The multipliers of constraints, and problems that are written in CVXPY."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import consensus
from consensus import InputError, Solver
from consensus import functions as F
from consensus.couplings import Shared

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((4, 6, 3)), RNG.standard_normal((4, 6))


@pytest.mark.parametrize("method", [None, "edgewise", "relaxed-admm"])
def test_nodal_prices(method):
    buses = [
        F.Linear([cost, 0]) + F.Box([0, -1], [5, 1]) + F.AffineSet([[1, sign]], [load])
        for cost, sign, load in [(10.0, -1, 1), (20.0, 1, 3)]
    ]
    result = consensus.solve(None, buses, method, coupling=Shared([["g0", "flow"], ["g1", "flow"]]))
    for multipliers in (result.multipliers, pickle.loads(pickle.dumps(result.multipliers))):
        np.testing.assert_allclose([multipliers[0], multipliers[1]], [[[10]], [[20]]], rtol=1e-6)


@pytest.mark.parametrize("method", [None, "interior-point", "nids"])
def test_multipliers_come_in_the_order_of_the_sum_and_in_the_users_units(method):
    target, rows = np.array([3.0, 4, 5, 6]), np.array([[0, 7.0, 0, 0], [0, 0, 1e3, 0]])
    sets = F.HalfSpace([2.0, 0, 0, 0], 1) + F.AffineSet([[0, 0, 0, 50.0]], [5]) + F.Polyhedron(rows, [7, 1e4])
    result = consensus.solve("path:2", [F.SquaredL2(1, target) + sets, F.SquaredL2(1, target)], method)
    x = cp.Variable(4)
    limits = [2 * x[0] <= 1, 50 * x[3] == 5, rows @ x <= [7, 1e4]]
    cp.Problem(cp.Minimize(cp.sum_squares(x - target)), limits).solve()
    assert result.multipliers[1] == []
    for ours, theirs in zip(result.multipliers[0], limits, strict=True):
        np.testing.assert_allclose(ours, -theirs.dual_value, rtol=1e-5, atol=1e-7)


def models(cone):
    """Return three problems that share names through different objects, and the same as one problem."""

    def model(node, shared, own):
        limit = cp.norm(own - shared) <= 0.5 if cone else own - shared <= 0.1
        return cp.sum_squares(A[node] @ own - B[node]) + cp.norm1(shared - node / 4) + 2, [
            limit,
            cp.sum(own) == 1,
        ]

    def variables(node):
        return cp.Variable(3, name="shared", nonneg=True), cp.Variable(3, name=f"own{node}")

    parts = [model(node, *variables(node)) for node in range(3)]
    shared = variables(0)[0]
    whole = [model(node, shared, variables(node)[1]) for node in range(3)]
    central = cp.Problem(
        cp.Minimize(sum(cost for cost, _ in whole)), [own for _, limits in whole for own in limits]
    )
    return [cp.Problem(cp.Minimize(cost), limits) for cost, limits in parts], central


@pytest.mark.parametrize("cone", [False, True])
def test_cvxpy_problems_get_their_values_and_duals(cone):
    problems, central = models(cone)
    result = consensus.solve(None, problems, tol=1e-6)
    assert (result.status, result.parameters["method"]) == ("converged", "interior-point")
    assert result.objective == pytest.approx(central.solve(), rel=1e-6)
    for variable in (own for problem in problems for own in problem.variables()):
        np.testing.assert_allclose(variable.value, central.var_dict[variable.name()].value, atol=1e-4)
    for ours, theirs in zip(
        (own for problem in problems for own in problem.constraints), central.constraints, strict=True
    ):
        np.testing.assert_allclose(ours.dual_value, theirs.dual_value, atol=2e-3)


def test_a_solver_takes_new_parameters_of_cvxpy_problems():
    x, target = cp.Variable(name="x"), cp.Parameter(value=1.0)
    problems = [cp.Problem(cp.Minimize((x - target) ** 2)), cp.Problem(cp.Maximize(-(x**2)), [x <= 2])]
    with Solver("path:2", problems) as solver:
        solver.solve()
        assert x.value == pytest.approx(0.5)
        target.value = 10.0
        solver.update(problems)
        solver.solve()
        assert x.value == pytest.approx(2)


@pytest.mark.parametrize("kind", ["boolean", "integer", "complex"])
def test_variables_that_are_not_real_numbers_are_refused(kind):
    z = cp.Variable(2, **{kind: True})
    with pytest.raises(InputError, match=f"is {kind}"):
        consensus.solve("path:2", cp.Problem(cp.Minimize(cp.sum_squares(z - 0.7))))


@pytest.mark.slow
def test_a_barrier_converges_untuned():
    covariances = [np.cov(A[node].T) for node in range(2)]
    functions = [
        F.FromCvxpy(S := cp.Variable((3, 3), symmetric=True), cp.trace(S @ C) - cp.log_det(S))
        for C in covariances
    ]
    result = consensus.solve("path:2", functions, tol=1e-5, max_iter=400)
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, np.linalg.inv(np.mean(covariances, 0)), atol=1e-3)


def test_utilities_with_logarithms_converge():
    """An exponential cone leaves noise of 1e-5 in each prox, unless the solver keeps to its central path."""
    rates = [cp.Variable(name=f"rate {i}", pos=True) for i in range(6)]
    limits = [rates[i] + rates[(i + 1) % 6] <= 1 + i for i in range(6)]
    utilities = list(map(cp.log, rates))
    best = cp.Problem(cp.Maximize(sum(utilities)), limits).solve()
    links = [cp.Problem(cp.Maximize(own), [limit]) for own, limit in zip(utilities, limits, strict=True)]
    result = consensus.solve(None, links, tol=1e-6, max_iter=600)
    assert result.status == "converged" and result.objective == pytest.approx(-best, rel=1e-5)


def servers(unit):
    """Return three problems on CPUs and on memory, which is counted in this unit."""
    cpus, memory = ([cp.Variable(name=f"{kind} {i}") for i in range(4)] for kind in ("cpus", "memory"))
    return [
        cp.Problem(
            cp.Minimize((cpus[i] - i) ** 2 + cp.square(memory[i] / unit - 3)),
            [
                cpus[i] + cpus[i + 1] >= 4,
                memory[i] + memory[i + 1] <= 4 * unit,
                cpus[i + 1] <= 5,
                memory[i + 1] >= unit * cpus[i] / 4,
            ],
        )
        for i in range(3)
    ]


@pytest.mark.parametrize(("method", "unit"), [(None, 1e9), ("edgewise", 1e3), ("edgewise", 1e4)])
def test_a_model_in_mixed_units(method, unit):
    result = consensus.solve(None, servers(unit), method, tol=1e-6, max_iter=3000)
    assert result.status == "converged" and result.objective == pytest.approx(43 / 6, rel=1e-5)


def test_the_noise_of_a_conic_solver_proves_no_infeasibility(monkeypatch):
    monkeypatch.setattr("consensus.problem.conic.prox.UNLIKE_UNITS", np.inf)  # as noisy as a user's own prox
    assert consensus.solve(None, servers(1e3), "primal", tol=1e-6, max_iter=1000).status != "infeasible"


def test_the_prox_follows_a_parameter():
    x, limit = cp.Variable(1), cp.Parameter(value=1.0)
    f = F.FromCvxpy(x, 0.0, [x <= limit])
    assert f.prox([5.0], 1.0) == pytest.approx(1)
    limit.value = 2.0
    assert f.prox([5.0], 1.0) == pytest.approx(2)
