"""Verdicts that no unit can fool, and waits that end."""

import json

import numpy as np
import pytest
import random_couplings
from support import CONSENSUS_METHODS, ROOT, python

import consensus
from consensus import InputError, Solver, kernels
from consensus.couplings import EdgeCost, Resource, Shared
from consensus.driver.stopping.observer import StoppingTest
from consensus.driver.stopping.optimality import Hints
from consensus.functions import L1, Absolute, Box, LeastSquares, Linear, SquaredL2
from consensus.problem.solvers import small_nodes

COUPLED = [None, "preconditioned", "interior-point"]


@pytest.mark.parametrize("blocks", ["", "--blocks 2"])
@pytest.mark.parametrize(
    ("name", "best"), [("big_budget", 7), ("big_infeasible", None), ("stiff_qp", 12_308_108.108)]
)
def test_programs_with_one_large_number(cli, name, best, blocks):
    found = json.loads(cli(f"linear --json {blocks}", ROOT / f"tests/inputs/{name}.lp").out)
    assert found["status"] == ("converged" if best else "infeasible")
    assert best is None or found["objective"] == pytest.approx(best, rel=1e-6)


def servers(cpus, memory=1.0, cpu=1.0, row=1.0, cost=1.0, **options):
    """Three servers supply memory and CPUs. The keywords are the units of those, of a row and of the cost."""
    functions = [
        SquaredL2([cost / memory**2, cost * own / cpu**2]) + Box(0, [8 * memory, 4 * cpu])
        for own in (1, 2, 4)
    ]
    supply = Resource([np.diag([1, row])] * 3, [6 * memory, cpus * cpu * row])
    return consensus.solve("ring:3", functions, coupling=supply, **options)


@pytest.mark.parametrize("method", COUPLED)
@pytest.mark.parametrize("unit", ["memory", "cpu", "row", "cost"])
@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_a_unit_changes_neither_the_status_nor_the_answer(method, unit, factor):
    units = {unit: factor, "method": method}
    assert servers(20, **units).status == "infeasible"
    for result in (servers(7, **units), servers(7, start=servers(3.5, **units), **units)):
        assert result.status == "converged"
        found = result.x.reshape(3, 2) / [units.get("memory", 1), units.get("cpu", 1)]
        np.testing.assert_allclose(found, [[2, 4], [2, 2], [2, 1]], rtol=1e-3)


@pytest.mark.parametrize("method", ["relaxed-admm", "tracking-admm"])
def test_a_method_that_minds_units_claims_nothing_false(method):
    result = servers(7, memory=1e9, method=method, max_iter=500)
    assert result.status != "converged" or np.allclose(result.x[1::2], [4, 2, 1], rtol=1e-4)


@pytest.mark.parametrize("method", COUPLED)
def test_unbounded_beside_a_stiff_variable(method):
    functions = [SquaredL2([1e12, 0], [1, 0]) + Linear([0, 1.0]), SquaredL2([1e12, 0]) + Linear([0, -0.5])]
    result = consensus.solve("path:2", functions, method, coupling=Shared([["a", "b"]] * 2), max_iter=1500)
    assert result.status == "unbounded"


@pytest.mark.parametrize("large", [1.0, 1e9])
def test_one_shared_x_after_a_node_leaves(large):
    stranger = SquaredL2([large**-2, 0], [large, 0])
    functions = [Absolute([[0, 1.0]] * rows, [at] * rows) + stranger for at, rows in ((1, 1), (1, 1), (5, 3))]
    result = consensus.solve("complete:3", functions, faults="leave:2,at=200")
    assert result.status == "converged"
    np.testing.assert_allclose(result.x, [large, 1], rtol=1e-6)


@pytest.mark.parametrize(
    ("x", "price", "is_optimal"),
    [
        pytest.param(2.0, 1.0, True, id="the solution"),
        pytest.param(2.0, 1.5, False, id="stationarity"),
        pytest.param(2.5, 0.5, False, id="feasibility"),
        pytest.param(1.5, 1.5, False, id="complementary slackness"),
    ],
)
def test_a_point_that_breaks_one_condition_is_refused(x, price, is_optimal):
    """Three nodes want 3 each, and may have 6 together. A second coordinate is large, and right."""
    limit = Resource([[[1.0, 0]]] * 3, 6, "<=")
    with Solver("ring:3", SquaredL2([1, 1e-9], [3, 1e9]), "preconditioned", coupling=limit) as solver:
        run = solver._placed.run
        run.method.x[:6, 0] = [x, 1e9] * 3
        run.method.multipliers = lambda: np.full(3, price)
        assert (run._stopping.criterion.measure().residual < 1e-8) == is_optimal


@pytest.mark.parametrize(
    ("x", "forces", "is_optimal"),
    [
        pytest.param([2, 2], [1, 1], True, id="the solution"),
        pytest.param([1.5, 1.5], [0, 0], False, id="stationarity"),
        pytest.param([3, 3], [0, 0], False, id="feasibility"),
        pytest.param([1.5, 1.5], [1.5, 1.5], False, id="complementary slackness"),
    ],
)
def test_a_shared_x_that_breaks_one_condition_is_refused(x, forces, is_optimal):
    """Two nodes want 3, and may have 2. A second coordinate is large, and right."""
    f = SquaredL2([1, 1e-9], [3, 1e9]) + Box(upper=[2, np.inf])
    with Solver("path:2", f, "primal") as solver:
        criterion = solver._placed.run._stopping.criterion
        criterion.method.x = np.column_stack([x, [1e9, 1e9]])
        criterion.hints = lambda rows: Hints(criterion.problem.g, np.column_stack([forces, [0, 0]]))
        assert (criterion.measure().residual < 1e-8) == is_optimal


@pytest.mark.parametrize(
    ("x", "price", "is_optimal"),
    [
        pytest.param([0, 1], -1.0, True, id="the solution"),
        pytest.param([0, 1], -1.5, False, id="stationarity"),
        pytest.param([0, 1.5], -1.0, False, id="the equation"),
        pytest.param([-1, 2], -1.0, False, id="a bound"),
        pytest.param([0.5, 0.5], -1.0, False, id="complementary slackness"),
    ],
)
def test_a_point_of_solve_linear_that_breaks_one_condition_is_refused(monkeypatch, x, price, is_optimal):
    """Two goods cost 2 and 1, and one unit is needed. A third variable is large, and right."""
    residuals = []

    def judge_instead(test, loop):
        test.criterion.method.x[0, :3] = [*x, 1e9]
        test.criterion._multipliers = lambda: np.array([price, -1.0])
        residuals.append(test.criterion.measure().residual)
        return consensus.Status.MAX_ITER

    monkeypatch.setattr(StoppingTest, "observe", judge_instead)
    consensus.solve_linear(Linear([2, 1, 1.0]) + Box(lower=0), [[1, 1, 0], [0, 0, 1.0]], [1, 1e9], tau=1.0)
    assert (residuals[0] < 1e-8) == is_optimal


@pytest.mark.parametrize("seed", range(2030, 2050))
def test_random_problems_with_any_mix_of_twists(seed):
    assert random_couplings.judge(seed, 60)[1] == "right"


@pytest.mark.parametrize("seed", [2021, 2022, 2072, 2097, 2108, 2163])
def test_the_defaults_do_not_mind_a_unit_for_each_variable(seed):
    method, twists = random_couplings.draw_twists(seed)
    alike, mixed = (
        random_couplings.twisted(random_couplings.draw(seed, own), method, own, 60)
        for own in (twists - {"mixed units"}, twists)
    )
    assert mixed.status == "converged" and mixed.iterations <= 4 * alike.iterations


@pytest.mark.parametrize("seed", [1338, 2020])
def test_a_direction_without_curvature_does_not_make_the_splitting_diverge(seed):
    drawn = random_couplings.draw(seed)
    options = {"coupling": drawn.couplings, "dim": drawn.dims, "max_iter": 2000, "faults": "delay:1"}
    assert consensus.solve(drawn.graph, drawn.functions, **options).status != "diverged"


def test_a_kernel_is_called_on_few_nodes_at_a_time_and_not_after_the_time_limit(monkeypatch):
    if not kernels.IN_USE:
        pytest.skip("the kernels are switched off")
    kernel, calls = small_nodes._solve_nodes, []
    monkeypatch.setattr(small_nodes, "_solve_nodes", lambda *own: calls.append(len(own[5])) or kernel(*own))
    monkeypatch.setattr(small_nodes, "is_over", lambda: len(calls) >= 2)
    rows = np.random.default_rng(0).standard_normal((12, 200, 60))
    consensus.solve("ring:12", Absolute(rows, rows[:, :, 0]), "primal", max_iter=1, tol=0)
    assert len(calls) == 2 and sum(calls) < 12


@pytest.mark.parametrize("seed", [1043, 1051])
def test_a_huge_limit_that_never_binds_changes_nothing(seed):
    assert random_couplings.judge(seed, 20, (None, ["huge slack"]))[:2] == ("converged", "right")


@pytest.mark.parametrize("seed", [1209, 1249, 1472, 1038, 1136])
def test_nor_does_it_under_interior_point_or_when_a_node_leaves(seed):
    assert "huge slack" in random_couplings.draw_twists(seed)[1]
    assert random_couplings.judge(seed, 20)[:2] == ("converged", "right")


@pytest.mark.parametrize("method", [None, "preconditioned"])
def test_a_poisson_loss_under_a_resource(method):
    assert random_couplings.judge(1170, 60, (method, []))[:2] == ("converged", "right")


def test_an_edge_that_carries_nothing_does_not_hold_set_up():
    functions = [SquaredL2(1, [1, 2]), SquaredL2(1, [4, 5]), SquaredL2(1, [5])]
    names = Shared([["a", "b"], ["b", "c"], ["c"]])
    np.testing.assert_allclose(
        consensus.solve("ring:3", functions, coupling=names, faults="loss:0.01").x, [1, 3, 5]
    )


def test_rare_churn_is_planned_at_once():
    result = consensus.solve(
        "ring:3",
        SquaredL2(1, [[0.0], [3], [9]]),
        faults="churn:1e-12,length=1",
        max_iter=10**9,
        time_limit=0.5,
    )
    assert result.status in ("converged", "time_limit")


def test_a_resume_under_churn_keeps_the_bill(tmp_path):
    def run(**options):
        points = SquaredL2(1, np.arange(5.0)[:, None])
        return consensus.solve("path:5", points, faults="churn:0.25,length=200", seed=3, **options)

    assert run(max_iter=150, checkpoint=tmp_path).status == "max_iter"
    assert (
        run(max_iter=3000, checkpoint=tmp_path, resume=True).communication == run(max_iter=3000).communication
    )


@pytest.mark.ranks
def test_a_node_rejoins_on_a_rank_that_had_none(write):
    script = write(
        "run.py",
        """
import numpy as np, consensus
from consensus.couplings import EdgeCost, Resource, Shared
from consensus.functions import L1, SquaredL2
f = SquaredL2([[1, 2], [3, 1], [2, 5.0]], [[0.0, 1], [3, 2], [9, 4]]) + L1(1)
names = Shared([["a", "b"], ["c", "d"], ["a", "d"]])
for coupling in (None, EdgeCost(L1(1)), Resource([np.eye(2)] * 3, [4, 4]), names):
    result = consensus.solve("path:3", f, coupling=coupling, faults=["leave:2,at=10", "join:2,at=30"])
    if result.leads:
        print(result.status, result.x.round(5) + 0)
""",
    )
    alone = python(script).stdout
    assert alone.count("converged") == 4 and python(script, ranks=3).stdout == alone


@pytest.mark.parametrize("method", CONSENSUS_METHODS)
@pytest.mark.parametrize(("value", "x0"), [(4.0, 0.0), (0.0, 0.0), (4.0, 4.0)])
def test_equal_zero_and_solved_inputs(method, value, x0):
    rows = LeastSquares(np.ones((4, 1, 1)), np.full((4, 1), value))
    result = consensus.solve("ring:4", rows, method, x0=[x0], max_iter=300)
    assert result.status in ("converged", "max_iter", "stalled") and np.isfinite(result.x).all()
    assert result.status != "converged" or result.x == pytest.approx([value], abs=1e-6)


def test_the_average_of_equal_values():
    assert consensus.average("ring:4", [4, 4, 4, 4]).x == pytest.approx(4)


def test_an_edge_cost_follows_its_key():
    result = consensus.solve(
        "path:2", SquaredL2(1, [[0.0], [0.0]]), coupling=EdgeCost({(1, 0): Box(lower=1)})
    )
    np.testing.assert_allclose(result.x, [-0.5, 0.5], rtol=1e-6)


ONES = [np.ones((1, 2))] * 3


@pytest.mark.parametrize(
    "arguments",
    [
        lambda: {"coupling": Resource(ONES, 1), "score": 3},
        lambda: {"coupling": Resource(ONES, 1, np.array(["==", "<="]))},
        lambda: {"coupling": Resource(np.array(1.0), 1)},
        lambda: {"coupling": Shared(np.array(3))},
        lambda: {"coupling": EdgeCost(L1)},
        lambda: {"coupling": EdgeCost({(0, 1): L1(1), (1, 0): L1(100)})},
        lambda: {"on_failure": np.array(["drop", "adopt"])},
        lambda: {"method": "gt-saga", "batch": 10**30},
    ],
)
def test_bad_arguments(arguments):
    with pytest.raises(InputError):
        consensus.solve("ring:3", [LeastSquares(np.eye(2), [1, 2])] * 3, max_iter=20, **arguments())
