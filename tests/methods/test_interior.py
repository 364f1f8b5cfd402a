"""The interior-point method, against CVXPY and the public grids."""

import json
import sys

import cvxpy as cp
import numpy as np
import pytest
import random_couplings
from support import ROOT, python

import consensus
from consensus import InputError, Solver
from consensus import functions as F
from consensus.couplings import EdgeCost, Resource, Shared

sys.path.insert(0, str(ROOT / "examples"))
import pose_graph
import power_flow
import predictive_control

INPUTS = ROOT / "tests/inputs"
RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((4, 6, 3)), RNG.standard_normal((4, 6))


def grid(load=1.0, **options):
    buses, generators, lines = power_flow.small_grid()
    buses[:, 1] *= load
    buses[:, 2] = buses[:, 0]
    functions, shared = power_flow.problem(buses, generators, lines)
    return {"graph": None, "functions": functions, "coupling": shared, **options}


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 5, 7, 8, 14, 25, 26, 38, 95])
def test_random_couplings(seed):
    assert random_couplings.judge(seed, 60, ("interior-point", []))[1] == "right"


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (F.Absolute(A, B), lambda x: cp.norm1(A.reshape(-1, 3) @ x - B.ravel())),
        (
            F.Hinge(A, np.sign(B)) + F.L1(0.1),
            lambda x: (
                cp.sum(cp.pos(1 - cp.multiply(np.sign(B).ravel(), A.reshape(-1, 3) @ x))) + 0.4 * cp.norm1(x)
            ),
        ),
        (
            F.Logistic(A, np.sign(B)) + F.L1(0.1),
            lambda x: (
                cp.sum(cp.logistic(-cp.multiply(np.sign(B).ravel(), A.reshape(-1, 3) @ x)))
                + 0.4 * cp.norm1(x)
            ),
        ),
        (F.Distance(A[:, 0]), lambda x: sum(cp.norm(x - point) for point in A[:, 0])),
    ],
)
def test_one_shared_x(ours, theirs):
    best = cp.Problem(cp.Minimize(theirs(cp.Variable(3)))).solve()
    result = consensus.solve("ring:4", ours, "interior-point", tol=1e-6)
    assert result.status == "converged" and result.objective == pytest.approx(best, rel=1e-6)


def test_a_smooth_function_of_ones_own():
    class Exponential:
        def __call__(self, x):
            return np.exp(x).sum()

        def grad(self, x):
            return np.exp(x)

    result = consensus.solve(
        "path:3", [Exponential()] * 3, "interior-point", coupling=Resource([[1.0]] * 3, 6)
    )
    assert result.status == "converged"
    np.testing.assert_allclose([*result.x, *result.prices], [2, 2, 2, np.exp(2)], rtol=1e-7)


def test_a_term_known_only_by_its_prox_is_refused_by_name():
    class Mine:
        def __call__(self, x):
            return np.abs(x).sum()

        def prox(self, x, tau):
            return np.sign(x) * np.maximum(np.abs(x) - tau, 0)

    given = {"functions": [Mine(), F.SquaredL2(1, [3.0])], "coupling": Shared([["a"]] * 2)}
    with pytest.raises(InputError, match="Mine has neither"):
        consensus.solve("path:2", method="interior-point", **given)
    chosen = consensus.solve("path:2", **given).parameters
    assert chosen["method"] == "preconditioned" and "Mine" in chosen["reason"]


def test_the_default_follows_the_rule():
    def chosen(**given):
        return consensus.solve(**given, max_iter=1).parameters["method"]

    assert chosen(**grid()) == "interior-point"
    assert chosen(**grid(faults="loss:0.1")) == "edgewise"
    assert chosen(**grid(metric="diagonal")) == "preconditioned"
    wide = F.LeastSquares(RNG.standard_normal((2, 3, 4000)), np.ones((2, 3)))
    assert (
        chosen(graph="path:2", functions=wide, coupling=Shared([range(4000), range(3999, 7999)]))
        == "preconditioned"
    )
    points = F.SquaredL2(1, A[:, 0])
    assert chosen(graph="ring:4", functions=points, coupling=EdgeCost(F.SquaredL2(1))) == "interior-point"
    assert chosen(graph="ring:4", functions=points, coupling=EdgeCost(F.L1(1))) == "preconditioned"
    assert chosen(graph="ring:4", functions=F.Absolute(A, B)) == "preconditioned"


def test_certificates():
    assert consensus.solve(**grid(load=10, max_iter=100)).status == "infeasible"
    falling = [F.Linear([-1.0, 0]) + F.Box([0, 0], [np.inf, 1]), F.Linear([0.5])]
    result = consensus.solve(None, falling, coupling=Shared([["a", "b"], ["a"]]))
    assert (result.status, result.parameters["method"]) == ("unbounded", "interior-point")


def test_contradicting_equations_go_to_the_splitting_with_the_bill():
    twice = Resource([[[1.0], [1.0]]] * 3, [3, 9])
    result = consensus.solve("ring:3", F.SquaredL2(1), coupling=twice, dim=1)
    alone = consensus.solve("ring:3", F.SquaredL2(1), "preconditioned", coupling=twice, dim=1)
    assert result.status == "least_squares" and "interior-point ended" in result.parameters["reason"]
    np.testing.assert_allclose(result.x, 2, rtol=1e-6)
    assert result.communication.overall_rounds > alone.communication.overall_rounds


@pytest.mark.parametrize("cut", [1, 4])
def test_a_resumed_run_is_the_unbroken_run(cut, tmp_path):
    whole = consensus.solve(**grid())
    assert consensus.solve(**grid(checkpoint=tmp_path, max_iter=cut)).status == "max_iter"
    resumed = consensus.solve(**grid(checkpoint=tmp_path, resume=True))
    np.testing.assert_array_equal(resumed.x, whole.x)
    assert (resumed.resumed_from, resumed.communication) == (cut, whole.communication)


def test_a_checkpoint_of_the_splitting_stays_with_it(tmp_path):
    consensus.solve(**grid(method="preconditioned", checkpoint=tmp_path, max_iter=5))
    resumed = consensus.solve(**grid(checkpoint=tmp_path, resume=True, max_iter=6))
    assert (resumed.parameters["method"], resumed.resumed_from) == ("preconditioned", 5)


def test_updates_and_warm_starts():
    cold = consensus.solve(**grid(load=1.02))
    with Solver(**grid()) as solver:
        first = solver.solve()
        solver.update(grid(load=1.02)["functions"])
        held = solver.solve()
    warm = consensus.solve(**grid(load=1.02, start=first))
    assert max(held.iterations - first.iterations, warm.iterations) < cold.iterations
    np.testing.assert_allclose([held.x, warm.x], [cold.x] * 2, atol=1e-5)


def test_an_update_may_make_a_bound_finite():
    def plants(most):
        return [F.Linear([cost]) + F.Box([0], [most]) for cost in (1.0, 2.0, 3.0)]

    with Solver("ring:3", plants(np.inf), coupling=Resource([[1.0]] * 3, 6)) as solver:
        np.testing.assert_allclose(solver.solve().x, [6, 0, 0], atol=1e-6)
        solver.update(plants(4))
        np.testing.assert_allclose(solver.solve().x, [4, 2, 0], atol=1e-6)


@pytest.mark.ranks
def test_any_ranks_give_the_same_counts_and_resume_each_other(write, tmp_path):
    script = write(
        "run.py",
        f"""
import json, sys
sys.path.insert(0, {str(ROOT / "examples")!r})
import consensus, power_flow
from consensus.couplings import Resource
grid = power_flow.given_grid([], "buses")
functions, shared = power_flow.problem(*grid)
limit = Resource([[[float(name == "generator 0") for name in own]] for own in shared.names], 200, "<=")
result = consensus.solve(None, functions, coupling=[shared, limit], **json.loads(sys.argv[1]))
if result.leads:
    sent = result.communication
    answer = round(result.objective, 4), result.prices.round(5).tolist()
    print(json.dumps([result.status, sent.overall_rounds, sent.overall_bytes, *answer]))
""",
    )
    saving = {"checkpoint": str(tmp_path / "saved")}
    alone = python(script, "{}").stdout
    assert json.loads(alone)[0] == "converged" and json.loads(alone)[-1][0] < 0
    assert python(script, "{}", ranks=3).stdout == alone
    python(script, json.dumps(saving | {"max_iter": 3}), ranks=2)
    assert python(script, json.dumps(saving | {"resume": True}), ranks=4).stdout == alone


@pytest.mark.parametrize(
    ("case", "areas", "cost"),
    [
        ("14_ieee", "buses", 2051.5263),
        ("73_ieee_rts", None, 183003.72),
        ("118_ieee", "buses", 93100.73),
        ("300_ieee", "8", 517851.08),
        ("1354_pegase", "16", 1218182.04),
    ],
)
def test_public_grids(samples, case, areas, cost):
    given = power_flow.given_grid([samples / f"power/pglib_opf_case{case}.m"], areas)
    functions, shared = power_flow.problem(*given)
    result = consensus.solve(None, functions, coupling=shared, tol=1e-6, max_iter=20)
    assert result.status == "converged"
    assert result.objective + given.generators[:, 5].sum() == pytest.approx(cost, rel=1e-6)


def test_pose_files(samples, write):
    text = (INPUTS / "from_one.g2o").read_text()
    lines = [line.split() for line in text.splitlines() if line.startswith("EDGE")]
    large = write(
        "large.g2o",
        "\n".join(
            " ".join([kind, *(str(7 * 10**18 + int(end)) for end in (i, j)), *rest])
            for kind, i, j, *rest in lines
        ),
    )
    for path, best in {
        INPUTS / "from_one.g2o": 0.00111270744,
        large: 0.00111270744,
        samples / "poses/smallGrid3D.g2o": 2.410710729,
    }.items():
        functions, shared = pose_graph.problem(pose_graph.read(path), 5)
        assert consensus.solve(None, functions, coupling=shared).objective == pytest.approx(best, rel=1e-8)


def test_code_after_the_tables_is_refused():
    with pytest.raises(SystemExit, match="code that may change its tables"):
        power_flow.read(INPUTS / "feeder_kw.m")


def test_predictive_control_applies_the_central_plan():
    masses, horizon = predictive_control.MASSES, predictive_control.HORIZON
    springs = np.diff(np.pad(np.eye(masses), ((1, 1), (0, 0))), 2, axis=0)
    for (positions, speeds), forces, _ in list(predictive_control.closed_loop(36))[::7]:
        plan, p, v = (cp.Variable((horizon + extra, masses)) for extra in (0, 1, 1))
        cost = 0.1 * cp.sum_squares(plan) + cp.sum_squares(v) + cp.sum_squares(p)
        dynamics = [
            v[1:] == v[:-1] + 0.2 * (p[:-1] @ springs - 0.05 * v[:-1] + plan),
            p[1:] == p[:-1] + 0.2 * v[1:],
        ]
        limits = [p[0] == positions, v[0] == speeds, cp.abs(plan) <= 0.5]
        cp.Problem(cp.Minimize(cost), dynamics + limits).solve(cp.CLARABEL)
        np.testing.assert_allclose(forces, plan.value[0], atol=1e-4)


def test_a_program_in_blocks(cli):
    found = json.loads(cli("linear --blocks 2 --json", INPUTS / "blocks_stall.lp").out)
    assert found["status"] == "converged" and found["objective"] == pytest.approx(1_000_003, abs=0.01)


def test_a_pinned_tie_does_not_freeze_the_splitting(cli, monkeypatch):
    """The cost falls only if z and its slack move together, since a row pins their difference."""
    monkeypatch.setattr("consensus.driver.setup.choice.MOST_NODES", 0)
    found = json.loads(
        cli("linear --blocks 2 --tol 1e-6 --max-iter 5000 --json", INPUTS / "blocks_stall.lp").out
    )
    assert found["parameters"]["method"] == "preconditioned"
    assert found["objective"] == pytest.approx(1_000_003, abs=1)


def test_many_holders_of_a_name_form_a_tree():
    names = Shared([["x", node] for node in range(100)])
    result = consensus.solve(None, F.SquaredL2(1, np.arange(200.0).reshape(100, 2)), coupling=names)
    assert len(result.edges.sender) == 2 * 99 and result.x[0] == pytest.approx(99)


def test_the_splitting_solves_large_nodes_with_constraints():
    rows = np.random.default_rng(1).standard_normal((2, 80, 60))
    functions = [F.SquaredL2(1, own[0] * 5) + F.Polyhedron(own, np.ones(80)) for own in rows]
    names = Shared([range(60), range(55, 115)])
    best, found = (
        consensus.solve(None, functions, method, coupling=names, tol=1e-6) for method in (None, "edgewise")
    )
    assert found.status == best.status == "converged"
    np.testing.assert_allclose(found.x, best.x, atol=1e-4)


@pytest.mark.parametrize("seed", [4, 13, 103, 113])
def test_elastic_constraints_prove_a_conflict_of_cones(seed):
    assert random_couplings.judge(seed, 60, ("interior-point", []))[:2] == ("infeasible", "right")
