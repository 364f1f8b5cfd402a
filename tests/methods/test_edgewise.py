import cvxpy as cp
import numpy as np
import pytest
from sklearn import datasets, linear_model
from support import each, irregular_graph, least_squares_solution, pooled, regression, relative

import consensus
from consensus import functions as F
from consensus.methods.adaptive import factors

A, B = regression(7, dim=4, rows=5)
X = least_squares_solution(A, B)
HARSH = {"compress": "bits:2", "faults": "loss:0.3"}


def costs(methods, graph="ring:7", functions=None, reference=X, **options):
    found = consensus.compare(
        graph, functions or each(A, B), methods, reference=reference, max_iter=5000, **options
    )
    assert all(outcome.reached for outcome in found)
    return found.outcomes


def test_it_is_the_default_under_either_keyword():
    for keywords in ({"compress": "sign"}, {"faults": ["sleep:0.1"]}):
        assert (
            consensus.solve("ring:7", each(A, B), max_iter=1, **keywords).parameters["method"] == "edgewise"
        )
    plain = consensus.solve("ring:7", each(A, B), max_iter=1, compress="none", faults=[])
    assert plain.parameters["method"] == "preconditioned"


@pytest.mark.parametrize("compress", [None, "float16", "bits:2", "qsgd:1", "sign", "top:1", "random:1"])
@pytest.mark.parametrize("faults", [None, "loss:0.2+burst:0.1,length=4+sleep:0.1+delay:2"])
def test_every_codec_and_fault_reaches_full_accuracy(compress, faults):
    result = consensus.solve(
        irregular_graph(), each(A, B), "edgewise", compress=compress, faults=faults, tol=1e-10
    )
    assert result.status == "converged" and relative(result.x, X) < 1e-9


@pytest.mark.parametrize("unit", [1e-30, 1e30])
@pytest.mark.parametrize("compress", ["bits:2", "float16"])
def test_units_do_not_matter(compress, unit):
    columns = np.array([1e-3, 1, 1e2, 1e4])
    usual, scaled = (
        costs("edgewise", functions=each(a, b), reference=x, compress=compress)[0]
        for a, b, x in ((A, B, X), (A * columns, B * unit, X / columns * unit))
    )
    assert scaled.iterations < 2 * usual.iterations


def test_two_bits_cost_few_rounds_and_loss_costs_what_it_must():
    ours, coarse, lossy, dire = costs(
        "preconditioned,edgewise(compress=bits:2),edgewise(faults=loss:0.3),edgewise(faults=loss:0.9)"
    )
    assert coarse.exchanges < 1.4 * ours.exchanges and coarse.bytes < ours.bytes / 7
    assert ours.iterations < lossy.iterations < 2 * ours.iterations < dire.iterations
    assert dire.lost == pytest.approx(0.9 * dire.messages, rel=0.05)


def test_raw_logistic_features_against_scikit_learn():
    features, labels = (part[:560] for part in datasets.load_breast_cancer(return_X_y=True))
    fit = linear_model.LogisticRegression(fit_intercept=False, solver="newton-cholesky", tol=1e-13)
    functions = F.Logistic(features.reshape(8, 70, 30), (2.0 * labels - 1).reshape(8, 70)) + F.SquaredL2(
        1 / 8
    )
    plain, coarse = costs(
        "preconditioned,edgewise(compress=bits:2)", "ring:8", functions, fit.fit(features, labels).coef_[0]
    )
    assert coarse.exchanges < 1.5 * plain.exchanges and coarse.bytes < plain.bytes / 15


x = cp.Variable(4)
SQUARES = cp.sum_squares(pooled(A, B)[0] @ x - B.ravel()) / 2
PROBLEMS = {
    "lasso": ([f + F.L1(0.5) for f in each(A, B)], SQUARES + 3.5 * cp.norm1(x), []),
    "ball": ([f + F.Ball(radius=0.5) for f in each(A, B)], SQUARES, [cp.norm(x) <= 0.5]),
    "relays": ([F.LeastSquares(*pooled(A, B)), *[None] * 5, F.Box(0, np.inf)], SQUARES, [x >= 0]),
    "median": ([F.Distance(p) for p in A[:, 0]], sum(cp.norm(x - p) for p in A[:, 0]), []),
    "absolute": (
        [f + F.SquaredL2(1) for f in each(A, B, F.Absolute)],
        cp.norm1(pooled(A, B)[0] @ x - B.ravel()) + 3.5 * cp.sum_squares(x),
        [],
    ),
}


@pytest.mark.parametrize("metric", [None, "diagonal", "scalar"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_every_kind_of_problem_against_cvxpy(name, metric):
    functions, objective, constraints = PROBLEMS[name]
    least = cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL")
    result = consensus.solve("path:7", functions, metric=metric, x0=np.ones(4), tol=1e-7, **HARSH)
    assert result.status == "converged" and result.objective == pytest.approx(least, rel=1e-6)


def test_a_smooth_term_a_lone_node_and_neighbours_stopping():
    assert relative(consensus.solve("ring:7", F.L1(0), h=each(A, B), **HARSH).x, X) < 1e-7
    assert relative(consensus.solve("path:1", F.LeastSquares(*pooled(A, B)), **HARSH).x, X) < 1e-7
    flooded = consensus.solve("ring:7", each(A, B), stopping="neighbours", **HARSH)
    assert (
        flooded.status == "converged"
        and flooded.communication.stopping_bytes
        and relative(flooded.x, X) < 1e-7
    )


def test_problems_without_a_solution_get_their_verdicts():
    apart = [F.Box(0, 1), None, F.Box(2, 3)]
    assert consensus.solve("path:3", apart, dim=2, **HARSH).status == "infeasible"
    assert consensus.solve("path:3", F.Linear([1.0, -1.0]) + F.Box(0, np.inf), **HARSH).status == "unbounded"


class Scaled:
    def __init__(self, factor):
        self.factor = factor

    def encode(self, rows):
        return rows.astype(np.float32)

    def decode(self, packed, width):
        return self.factor * packed


@pytest.mark.parametrize(("factor", "note"), [(3, "alpha falls to"), (-0.5, "now travel uncompressed")])
def test_it_falls_back_under_a_codec_that_makes_the_residual_grow(factor, note, caplog):
    result = consensus.solve("ring:7", each(A, B), compress=Scaled(factor))
    assert result.status == "converged" and relative(result.x, X) < 1e-7
    assert note in caplog.text


@pytest.mark.parametrize("rank", [3, 40])
def test_a_rounded_factor_is_close_in_every_direction_and_a_repeat_is_short(rank):
    from scipy.linalg import eigh

    rng = np.random.default_rng(rank)
    roots = rng.standard_normal((1, 20, rank)) * np.logspace(-4, 4, 20)[:, None]
    H = roots @ roots.swapaxes(1, 2)
    H += 1e-8 * np.diag(np.diag(H[0]))
    code, last, sizes = factors.FactorCode((20, 20), 0), np.eye(20)[None], []
    for _ in range(2):
        header, body = code.encode(factors.factor(H), np.zeros((1, 0)), np.zeros(1, int), last)
        last, _ = code.decode(header, body, last)
        ratios = eigh(factors.squared(last)[0], H[0], eigvals_only=True)
        assert 0.6 < ratios[0] < ratios[-1] < 1.5
        sizes.append(header.size + body.size)
    assert sizes[0] < 210 * 8 / 3 and sizes[1] < sizes[0] / 4


def test_primal_predicts_its_sum_and_keeps_the_last_gap():
    plain, rounded, lossy = costs("primal,primal(compress=bits:3),primal(faults=loss:0.1)", accuracy=1e-8)
    assert rounded.iterations < 1.1 * plain.iterations and lossy.iterations < 1.5 * plain.iterations
    assert costs("primal", accuracy=1e-8, compress="bits:4", faults="loss:0.3")[0].ack_bytes > 0


def test_restarts_speed_up_a_linear_program():
    a, b = regression(16, rows=3)
    functions = F.Linear(b) + F.Box(-1, 1 + a[:, 0] ** 2)
    assert consensus.solve("path:16", functions, "edgewise", tol=1e-6, max_iter=1500).status == "converged"
