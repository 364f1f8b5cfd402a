import cvxpy as cp
import numpy as np
import pylops
import pyproximal
import pytest
from scipy import sparse
from support import each, regression, relative

import consensus
from consensus import InputError
from consensus import functions as F
from consensus.problem.local import LocalFunctions, stacks_of
from consensus.problem.solvers import active_set, kinks, systems

DIM = 5
GROUPS = [[0, 3], [1, 2]]


def catalogue(seed, rows=8):
    """name -> (ours, z -> (CVXPY's expression, constraints))"""
    rng = np.random.default_rng(seed)
    A, b, c = rng.standard_normal((rows, DIM)), rng.standard_normal(rows), rng.standard_normal(DIM)
    y, w, Q = np.sign(b), rng.uniform(0, 1, DIM), A.T @ A
    return {
        "zero": (F.Zero(), lambda z: (0, [])),
        "squares": (F.LeastSquares(A, b), lambda z: (cp.sum_squares(A @ z - b) / 2, [])),
        "quadratic": (F.Quadratic(Q, c), lambda z: (cp.sum_squares(A @ z) / 2 + c @ z, [])),
        "logistic": (F.Logistic(A, y), lambda z: (cp.sum(cp.logistic(-cp.multiply(y, A @ z))), [])),
        "huber": (F.Huber(A, b, 0.3), lambda z: (cp.sum(cp.huber(A @ z - b, 0.3)) / 2, [])),
        "hinge": (F.Hinge(A, y), lambda z: (cp.sum(cp.pos(1 - cp.multiply(y, A @ z))), [])),
        "absolute": (F.Absolute(A, b), lambda z: (cp.norm1(A @ z - b), [])),
        "l1": (F.L1(w), lambda z: (w @ cp.abs(z), [])),
        "l2": (F.SquaredL2(w, c), lambda z: (w @ cp.square(z - c) / 2, [])),
        "net": (F.ElasticNet(0.4, 2), lambda z: (0.4 * cp.norm1(z) + cp.sum_squares(z), [])),
        "groups": (F.GroupL1(GROUPS, 0.7), lambda z: (0.7 * sum(cp.norm(z[g]) for g in GROUPS), [])),
        "distance": (F.Distance(c, 1.5), lambda z: (1.5 * cp.norm(z - c), [])),
        "linear": (F.Linear(c), lambda z: (c @ z, [])),
        "box": (F.Box(-0.2, w), lambda z: (0, [z >= -0.2, z <= w])),
        "ball": (F.Ball(c / 9, 0.5), lambda z: (0, [cp.norm(z - c / 9) <= 0.5])),
        "half": (F.HalfSpace(c, -1), lambda z: (0, [c @ z <= -1])),
        "affine": (F.AffineSet(A[[0, 1, 0]], b[[0, 1, 0]]), lambda z: (0, [A[:2] @ z == b[:2]])),
        "poly": (F.Polyhedron(A[:4], np.abs(b[:4])), lambda z: (0, [A[:4] @ z <= np.abs(b[:4])])),
        "poisson": (F.Poisson(A, b**2), lambda z: (cp.sum(cp.exp(A @ z)) - b**2 @ A @ z, [])),
        "own": (
            F.Smooth(lambda x: np.exp(x).sum(), np.exp, dim=DIM),
            lambda z: (cp.sum(cp.exp(z)), []),
        ),
        "simplex": (F.Simplex(2), lambda z: (0, [z >= 0, cp.sum(z) == 2])),
    }


SUMS = [
    *(
        f"{loss}+{extra}"
        for loss in ("squares", "logistic", "huber", "hinge", "absolute")
        for extra in ("net", "l1+box")
    ),
    *("squares+ball", "squares+squares", "logistic+simplex", "hinge+groups", "quadratic+l1", "l1+ball"),
    *("distance+l2", "linear+box", "groups+linear"),
    *("half+poly", "logistic+huber", "hinge+squares+l1", "affine+l1", "ball+poly", "own+absolute+box"),
    *("distance+groups+ball", "own+poisson"),
]
NAMES = [*catalogue(0), *SUMS]


def build(name, seed, rows=8):
    parts = [catalogue(seed, rows)[part] for part in name.split("+")]
    return sum(ours for ours, _ in parts), [theirs for _, theirs in parts]


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("rows", [3, 12])
@pytest.mark.parametrize("name", NAMES)
def test_prox_and_value_match_cvxpy(name, rows):
    f, models = build(name, rows, rows)
    for tau in (0.1, 5.0):
        v, z = 2 * np.random.default_rng(1).standard_normal(DIM), cp.Variable(DIM)
        values, constraints = zip(*(model(z) for model in models), strict=True)
        objective = tau * sum(values) + cp.sum_squares(z - v) / 2
        best = cp.Problem(cp.Minimize(objective), [c for own in constraints for c in own])
        best.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
        p = f.prox(v, tau)
        assert np.linalg.norm(p - z.value) < 2e-5
        assert tau * f(p) + np.sum((p - v) ** 2) / 2 == pytest.approx(best.value, rel=1e-8, abs=1e-8)


@pytest.mark.parametrize("name", NAMES)
def test_a_batch_equals_its_nodes_and_is_firmly_nonexpansive(name):
    own = [build(name, seed, rows=3 + 2 * seed)[0] for seed in range(4)]
    batch = LocalFunctions.build(stacks_of([f.terms for f in own]), DIM)
    assert len(batch.groups) == 1
    u, v = 3 * np.random.default_rng(2).standard_normal((2, 4, DIM))
    p, q = batch.prox(u, 0.7), batch.prox(v, 0.7)
    np.testing.assert_allclose(q, [f.prox(row, 0.7) for f, row in zip(own, v, strict=True)], atol=1e-10)
    assert (((p - q) * (u - v - p + q)).sum(axis=1) >= -1e-10).all()


@pytest.mark.parametrize("name", NAMES)
def test_a_multiple(name):
    f, v = build(name, 0)[0], np.random.default_rng(1).standard_normal(DIM)
    p = f.prox(v, 1.5)
    np.testing.assert_allclose((np.float64(6) * f / 2).prox(v, 0.5), p, atol=1e-9)
    assert (3 * f)(p) == pytest.approx(3 * f(p))


@pytest.mark.parametrize("seed", range(5))
def test_moreau_identity(seed):
    v = np.random.default_rng(seed).standard_normal(DIM)
    for norm, dual_ball in ((F.L1(0.6), F.Box(-0.6, 0.6)), (F.Distance(0.0, 0.6), F.Ball(0.0, 0.6))):
        np.testing.assert_allclose(norm.prox(v, 2.0) + 2 * dual_ball.prox(v / 2, 0.5), v)


@pytest.mark.parametrize("direct", [True, False])
@pytest.mark.parametrize("shape", [(40, 700), (300, 700), (900, 600)])
@pytest.mark.parametrize("kind", [F.LeastSquares, F.Logistic])
def test_sparse_rows_give_the_dense_prox(kind, shape, direct, monkeypatch):
    rng = np.random.default_rng(0)
    A, y = sparse.random_array(shape, density=0.01, random_state=rng), rng.choice([-1, 1], shape[0])
    v = rng.standard_normal(shape[1])
    dense = [f.prox(v, 2.0) for f in (kind(A.toarray(), y), kind(A.toarray(), y) + F.L1(0.1))]
    if not direct:
        monkeypatch.setattr(systems, "SMALL", 0)
    np.testing.assert_allclose(
        [f.prox(v, 2.0) for f in (kind(A, y), kind(A, y) + F.L1(0.1))], dense, atol=1e-9
    )


def test_least_squares_is_factorized_once_for_all_nodes(monkeypatch):
    calls, invert = [], np.linalg.inv
    monkeypatch.setattr(np.linalg, "inv", lambda stack: calls.append(len(stack)) or invert(stack))
    consensus.solve("ring:50", each(*regression(50)), "primal", tol=0, max_iter=40)
    assert calls == [50]


@pytest.mark.parametrize("name", ["squares", "quadratic", "logistic", "huber", "l2", "linear", "huber+l2"])
def test_gradient_matches_differences(name):
    f, x = build(name, 0)[0], np.random.default_rng(3).standard_normal(DIM)
    np.testing.assert_allclose(
        f.grad(x), [(f(x + e) - f(x - e)) / 2e-6 for e in 1e-6 * np.eye(DIM)], atol=1e-6
    )


def test_moduli():
    (A,), (b,) = regression(1)
    assert (F.LeastSquares(A, b) + F.SquaredL2(2)).modulus == pytest.approx(
        2 + np.linalg.eigvalsh(A.T @ A)[0]
    )
    assert F.LeastSquares(A[:2], b[:2]).modulus == F.L1().modulus == F.Logistic(A, np.sign(b)).modulus == 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: -1 * F.L1(), "a number of at least 0"),
        (lambda: F.Poisson([[1]], [-1]), "counts of at least 0"),
        (lambda: F.Softmax([[1]], [3], 3), "none of its classes"),
        (lambda: F.Polyhedron([[0, 0]], [-1]), "empty"),
        (lambda: F.Smooth(np.sum, None), "value, grad"),
        (lambda: F.LeastSquares([[1, np.nan]], [1]), r"NaN at index \[0, 1\]"),
        (lambda: F.LeastSquares([[1, 2]], [1, 2]), "one b per row"),
        (lambda: F.Logistic([[1]], [0]), "-1 and \\+1"),
        (lambda: F.L1(-1), "negative"),
        (lambda: F.LeastSquares([[1e200]], [1]), "rescale"),
        (lambda: F.Box(1, 0), "empty"),
        (lambda: F.Quadratic([[1, 0], [0, -1]]), "not convex"),
        (lambda: F.AffineSet([[1, 0], [1, 0]], [1, 2]), "contradict"),
        (lambda: F.GroupL1([[0, 1], [1]]), "overlap"),
        (lambda: F.Linear([1, 2]) + F.Linear([1, 2, 3]), "dimension"),
    ],
)
def test_bad_functions_say_why(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize("method", ["primal", "preconditioned"])
def test_pyproximal_operators_and_mixed_kinds(method):
    A, b = regression(2)
    theirs = [
        pyproximal.L2(pylops.MatrixMult(A[0]), b[0], densesolver="numpy"),
        pyproximal.L1(0.5),
        pyproximal.Box(-0.3, 0.3),
    ]
    result = consensus.solve("ring:5", [*theirs, None, F.LeastSquares(A[1], b[1])], method)
    z = cp.Variable(3)
    loss = cp.sum_squares(np.vstack(A) @ z - b.ravel()) / 2 + 0.5 * cp.norm1(z)
    best = cp.Problem(cp.Minimize(loss), [cp.abs(z) <= 0.3]).solve(cp.CLARABEL)
    assert result.status == "converged"
    assert relative(result.x, z.value) < 1e-5
    assert result.objective == pytest.approx(best, rel=1e-6)


def test_a_users_object_gets_a_flat_copy_by_position():
    class Pull:
        def __init__(self, center):
            self.center = center

        def prox(self, v, step, /):
            assert v.shape == (2,)
            v += step * self.center
            return v / (1 + step)

        def __call__(self, v):
            return np.sum((v - self.center) ** 2) / 2

    result = consensus.solve("path:4", lambda node: Pull(np.array([node, 1.0])), dim=2)
    np.testing.assert_allclose(result.x, [1.5, 1], rtol=1e-7)
    assert result.objective == pytest.approx(2.5)


def test_cvxpy_adapter():
    z = cp.Variable(2)
    own = F.FromCvxpy(z, cp.norm1(z), [z[0] >= 1])
    result = consensus.solve("path:2", [own, F.SquaredL2(1, [0, 3])], tol=1e-6)
    np.testing.assert_allclose(result.x, [1, 2], atol=1e-5)
    assert result.objective == pytest.approx(4, abs=1e-4)
    with pytest.raises(InputError, match="convex"):
        F.FromCvxpy(z, -cp.norm1(z))


def test_one_large_node_does_not_pad_the_others():
    rng = np.random.default_rng(0)
    own = [F.LeastSquares(rng.standard_normal((rows, 4)), np.ones(rows)) for rows in [20_000, *[2] * 99]]
    assert (
        sum(f.rows.size for _, f in LocalFunctions.build(stacks_of([f.terms for f in own]), 4).groups)
        == 4 * 20_198
    )


@pytest.mark.parametrize(("bound", "solved"), [(np.inf, 0.98), (0.5, 0.5)])
def test_the_active_set_seldom_cycles_on_correlated_columns(bound, solved, monkeypatch, in_batches):
    """From a cold start, and without its fallback. Plain block pivoting solves 87% and 7%."""
    monkeypatch.setattr(active_set.ActiveSet, "_newton", lambda self, x, w: np.nan)
    rng = np.random.default_rng(0)
    A = rng.standard_normal((500, 14, 3)) @ rng.standard_normal((3, 8))
    A += 0.1 * rng.standard_normal(A.shape)
    b = 3 * rng.standard_normal((500, 14))
    own = [F.LeastSquares(*data) + F.L1(1) + F.Box(-bound, bound) for data in zip(A, b, strict=True)]
    v = 3 * rng.standard_normal((500, 8))
    z = LocalFunctions.build(stacks_of([f.terms for f in own]), 8).prox(v, 10.0)
    moved = z - np.einsum("nmd,nm->nd", A, np.einsum("nmd,nd->nm", A, z) - b) - (z - v) / 10
    done = np.isfinite(z).all(axis=1)
    assert done.mean() > solved
    assert np.allclose(z[done], np.clip(moved - np.clip(moved, -1, 1), -bound, bound)[done], atol=1e-9)


@pytest.mark.parametrize("name", ["hinge+l2", "absolute+l1+box", "hinge+squares+l1", "logistic+poly"])
def test_a_kinked_prox_keeps_its_active_set_while_that_holds(name, monkeypatch, in_batches):
    own, searches = [build(name, seed)[0].terms for seed in range(4)], []
    warm, search = LocalFunctions.build(stacks_of(own), DIM), kinks.MethodOfMultipliers._minimize
    rng = np.random.default_rng(0)
    v = rng.standard_normal((4, DIM))
    for size in [1, 0.1, 1e-3] * 10:
        v = v + size * rng.standard_normal(v.shape)
        cold = LocalFunctions.build(stacks_of(own), DIM).prox(v, 0.7)
        assert np.allclose(warm.prox(v, 0.7), cold, rtol=0, atol=1e-9)
    monkeypatch.setattr(
        kinks.MethodOfMultipliers, "_minimize", lambda *a, **k: searches.append(1) or search(*a, **k)
    )
    warm.prox(v + 1e-4, 0.7)
    assert not searches
