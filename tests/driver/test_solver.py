"""A solver that is held: stepped, updated and solved again."""

import numpy as np
import pytest
from released import runs_91fb84f as runs
from support import CONSENSUS_METHODS, each, least_squares_solution, python, regression, relative

import consensus
from consensus import InputError, Solver
from consensus import functions as F
from consensus.checking import thread_ranks
from consensus.checking.thread_ranks import on_threads
from consensus.couplings import EdgeCost, Resource, Shared

A, B = regression(6)
A2, B2 = A + 0.2 * regression(6, seed=1)[0], B + regression(6, seed=1)[1]
RIDGE = F.LeastSquares(A, B) + F.SquaredL2(0.1)
CONDITIONS = {
    "codec": {"compress": "bits:3"},
    "faults": {"functions": runs.LOGISTIC, "faults": "loss:0.2+delay:1"},
    "schedule": {"schedule": "gossip"},
    "asynchronous": {"asynchronous": True, "speeds": [1, 2, 1, 3, 1, 1]},
    "directed": {"graph": "directed-ring:6", "directed": True},
}
CASES = {name: {"method": name} for name in CONSENSUS_METHODS} | runs.RUNS | CONDITIONS


def arguments(case, **more):
    return {"graph": "ring:6", "functions": RIDGE} | CASES[case] | more


@pytest.mark.parametrize("case", CASES)
def test_any_cut_into_calls_gives_the_iterates_of_one_run(case):
    whole = consensus.solve(**arguments(case, tol=0, max_iter=45))
    with Solver(**arguments(case)) as solver:
        for count in (1, 0, 9, 7, 1):
            solver.step(count)
        solver.solve(tol=0, max_iter=12)
        solver.step(15)
        assert solver.iteration == 45 and list(solver.parts) == list(whole.parts)
        np.testing.assert_array_equal(solver.local, whole.local)
        if whole.parameters["method"] == "interior-point":  # once it is done, a held one listens for updates
            return
        assert solver.communication.exchanges == whole.communication.exchanges
        assert solver.communication.bytes == whole.communication.bytes


@pytest.mark.parametrize("case", ["preconditioned", "randomized", "limit", "codec", "coupled-primal"])
def test_steps_and_updates_make_no_global_call(case, monkeypatch):
    given, calls = arguments(case), []
    gather = thread_ranks._Threads.allgather

    def counting(self, value, call=None):
        calls.append(call is None or (isinstance(call, tuple) and call[0] in ("sum", "max")))
        return gather(self, value, call)

    def work(team):
        with Solver(**given, comm=team) as solver:
            team.allgather(None)
            monkeypatch.setattr(thread_ranks._Threads, "allgather", counting)
            solver.step(40)
            solver.update(given["functions"], coupling=given.get("coupling"))
            solver.step(3)
            monkeypatch.setattr(thread_ranks._Threads, "allgather", gather)
            return solver.local, solver.communication

    parts = on_threads(2, work)
    assert calls and not any(calls)
    with Solver(**given) as alone:
        alone.step(43)
        np.testing.assert_allclose(np.vstack([rows for rows, _ in parts]), alone.local, rtol=1e-7, atol=1e-9)
        assert parts[0][1] == alone.communication


@pytest.mark.parametrize("scale", [1, 30])
@pytest.mark.parametrize("method", [name for name, own in CONSENSUS_METHODS.items() if own.exact])
def test_every_method_solves_the_updated_problem(method, scale):
    new = F.LeastSquares(scale * A2, B2) + F.SquaredL2(0.1 * scale**2)
    with Solver("ring:6", RIDGE, method, tol=1e-5) as solver:
        solver.step(20)
        sent = solver.communication
        solver.update(new)
        assert solver.communication == sent
        result = solver.solve()
    rows = scale * A2.reshape(-1, 3)
    expected = np.linalg.solve(rows.T @ rows + 0.6 * scale**2 * np.eye(3), rows.T @ B2.ravel())
    assert result.status == "converged" and relative(result.x, expected) < 1e-4
    assert result.edges.overall_bytes.sum() == pytest.approx(result.communication.overall_bytes, rel=0.01)


@pytest.mark.parametrize(
    ("old", "new", "keywords"),
    [
        (RIDGE + F.Box(-1, 1), RIDGE + F.Box([-1, 0.2, -1], [-0.5, 1, 0]), {}),
        (RIDGE + F.Box(-1, 1), RIDGE + F.Box(0.5, 1), {"method": "primal"}),
        (RIDGE + F.Ball(0, 1), RIDGE + F.Ball(0.1, 0.1), {}),
        (RIDGE + F.AffineSet([[1, 1, 0]], [1]), RIDGE + F.AffineSet([[1, 1, 0]], [-2]), {}),
        (F.Hinge(A, np.sign(B)) + F.SquaredL2(), F.Hinge(A2, np.sign(B2)) + F.SquaredL2(), {}),
        (runs.LOGISTIC, F.Logistic(A2, np.sign(B2)) + F.SquaredL2(0.2), {"faults": "loss:0.2"}),
        (runs.LOGISTIC, F.Logistic(A2, np.sign(B2)) + F.SquaredL2(0.2), {"method": "gt-saga", "batch": 2}),
        (F.LeastSquares(A, B), each(A2, B2), {"faults": ["leave:2,at=10"]}),
        (F.LeastSquares(A, B), each(A2, B2), {"start": consensus.solve("ring:6", RIDGE)}),
        *(
            (F.SquaredL2(1, B), F.SquaredL2(1, B2), {"method": own})
            for own in ("gossip", "chebyshev", "push-sum")
        ),
        (runs.BOXED, F.LeastSquares(A2, B2) + F.SquaredL2(0.1) + F.Box(-1, 0.1), {"coupling": runs.TOTAL}),
        (RIDGE + F.Ball(0, 1), RIDGE + F.Ball(0.1, 0.1), {"coupling": runs.NAMES}),
    ],
)
def test_an_update_ends_where_a_new_solve_does(old, new, keywords):
    with Solver("ring:6", old, **keywords) as solver:
        solver.step(30)
        solver.update(new)
        solver.step(2)
        result = solver.solve()
    assert result.status == "converged"
    assert result.x == pytest.approx(consensus.solve("ring:6", new, **keywords).x, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("method", ["edgewise", "relaxed-admm", "tracking-admm", "primal", "pdhg"])
@pytest.mark.parametrize("faults", [None, "leave:1,at=20"])
def test_a_new_total_keeps_the_prices(method, faults):
    near = Resource(runs.MATRICES, [-1.001, 0.5])
    with Solver("ring:6", RIDGE, method, coupling=runs.TOTAL, faults=faults, tol=1e-6) as solver:
        before = solver.solve()
        solver.update(coupling=near)
        solver.step(3)
        assert relative(solver.local, before.local) < 5e-3
        result = solver.solve()
    fresh = consensus.solve("ring:6", RIDGE, coupling=near, faults=faults)
    assert relative(result.x, fresh.x) < 1e-5 and relative(result.prices, fresh.prices) < 1e-4


def test_edge_costs_and_h_can_be_updated():
    with Solver("ring:6", RIDGE, coupling=EdgeCost(F.L1(0.1))) as solver:
        solver.update(coupling=EdgeCost(F.L1(100)))
        assert relative(solver.solve().x[:3], consensus.solve("ring:6", RIDGE).x) < 1e-6
    with Solver("ring:6", F.L1(0), "primal", h=F.LeastSquares(A, B)) as solver:
        solver.update(h=F.LeastSquares(A, B2))
        assert relative(solver.solve().x, least_squares_solution(A, B2)) < 1e-6


@pytest.mark.parametrize("method", ["preconditioned", "edgewise", "primal", "admm"])
def test_only_the_nodes_whose_rows_changed_are_factored_again(method, monkeypatch):
    rows, targets, inverted = A.copy(), B.copy(), []
    with Solver("ring:6", F.LeastSquares(rows, targets), method) as solver:
        solver.step(3)
        invert = np.linalg.inv
        monkeypatch.setattr(np.linalg, "inv", lambda stack: inverted.append(len(stack)) or invert(stack))
        targets += 1
        solver.update(F.LeastSquares(rows, targets))
        solver.step(3)
        assert not inverted
        rows[2, 0] *= 1.5  # in place, so the old function has changed too
        solver.update(F.LeastSquares(rows, targets))
        solver.step(3)
        assert inverted == [1]
        assert relative(solver.solve().x, least_squares_solution(rows, targets)) < 1e-7


@pytest.mark.parametrize(
    ("coupling", "update", "words"),
    [
        (None, {"functions": F.LeastSquares(A[:, :, :2], B) + F.SquaredL2()}, "dimension of node 0 is 3"),
        (None, {"functions": RIDGE + F.L1()}, "node 0 had .* now has .* L1"),
        (None, {"functions": F.LeastSquares(A[:, :4], B[:, :4]) + F.SquaredL2()}, "on 6 rows.*on 4 rows"),
        (None, {"functions": each(A, B)[:5]}, "5 functions for 6 nodes"),
        (None, {"h": F.SquaredL2()}, "no smooth term h"),
        (None, {"coupling": runs.TOTAL}, "one shared x"),
        (runs.TOTAL, {"coupling": runs.LIMIT}, "another sense"),
        (runs.TOTAL, {"coupling": runs.NAMES}, "were Resource and now are Shared"),
        (runs.TOTAL, {"coupling": Resource([np.ones((2, 3))] * 6, [1, 1])}, "other matrices"),
        (
            runs.NAMES,
            {"functions": RIDGE * 2, "coupling": Shared([list("abc")] * 6)},
            "node 1 has other names",
        ),
        (EdgeCost(F.L1()), {"coupling": EdgeCost(F.SquaredL2())}, "had L1 and now has SquaredL2"),
    ],
)
def test_a_change_of_structure_is_refused_and_changes_nothing(coupling, update, words):
    with Solver("ring:6", RIDGE, coupling=coupling) as solver:
        solver.step(4)
        with pytest.raises(InputError, match=words):
            solver.update(**update)
        solver.step(4)
        unbroken = consensus.solve("ring:6", RIDGE, coupling=coupling, tol=0, max_iter=8)
        np.testing.assert_array_equal(solver.local, unbroken.local)


@pytest.mark.parametrize("case", ["preconditioned", "nids", "faults", "edge-cost", "leave"])
def test_a_closed_solver_resumes_with_its_latest_data(case, tmp_path):
    loss = F.Logistic(A2, np.sign(B2)) if case == "faults" else F.LeastSquares(A, B2)
    new = loss + F.SquaredL2(0.1)

    def played(**keywords):
        solver = Solver(**arguments(case, **keywords))
        solver.step(12)
        solver.update(new)
        solver.step(5)
        return solver

    played(checkpoint=tmp_path).close()
    with (
        played() as unbroken,
        Solver(**arguments(case, functions=new, checkpoint=tmp_path, resume=True)) as resumed,
    ):
        assert resumed.iteration == 17
        for solver in (unbroken, resumed):
            solver.step(9)
        np.testing.assert_allclose(resumed.local, unbroken.local, rtol=1e-9)
        assert resumed.solve().resumed_from == 17
    with pytest.raises(InputError, match="other data"):
        Solver(**arguments(case, checkpoint=tmp_path, resume=True))


def test_a_result_is_not_changed_by_later_steps():
    with Solver("ring:6", RIDGE, "randomized") as solver:
        first = solver.solve(max_iter=50)
        kept = first.local.copy(), first.local_average.copy(), first.communication.exchanges
        solver.step(50)
        second = solver.solve(tol=1e-6)
    assert np.array_equal(first.local, kept[0]) and np.array_equal(first.local_average, kept[1])
    assert first.communication.exchanges == kept[2] == 50 and second.status == "converged"


def test_misuse_is_named():
    solver = Solver("ring:6", RIDGE)
    for count in (-1, 1.5, None, "3"):
        with pytest.raises(InputError, match="iterations must be a whole number"):
            solver.step(count)
    with pytest.raises(InputError, match="tol must be"):
        solver.solve(tol=-1)
    solver.close()
    with pytest.raises(InputError, match="closed"):
        solver.step()


ON_RANKS = """
import numpy as np, consensus
from consensus.couplings import Resource
from consensus.functions import SquaredL2
points = np.arange(3.0)[:, None]
for keywords in ({}, {"faults": ["leave:2,at=10", "join:2,at=30"]}, {"asynchronous": True},
                 {"compress": "bits:4"}, {"coupling": Resource([[[1]]] * 3, [9]), "faults": "loss:0.1"}):
    with consensus.Solver("ring:3", SquaredL2(1, points), **keywords) as solver:
        for sample in range(8):
            solver.update(SquaredL2(1, points + sample))
            solver.step(3)
        exchanges = solver.communication.exchanges
        first, second = solver.solve(), solver.solve()
    if solver.leads:
        print(first.status, second.status, second.x.round(5), exchanges >= 24)
"""


@pytest.mark.ranks
def test_on_ranks_it_does_what_it_does_alone():
    alone = python("-c", ON_RANKS).stdout
    assert python("-c", ON_RANKS, ranks=3).stdout == alone
    assert alone.count("converged converged [8.] True") == 4 and "[2. 3. 4.]" in alone
