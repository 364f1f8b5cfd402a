"""The methods under a coupling, and the split matrix, against dense transcriptions."""

import numpy as np
import pytest
from coupled_cases import banded
from scipy import sparse
from support import relative

import consensus
from consensus import functions as F
from consensus.checking.thread_ranks import on_threads
from consensus.couplings import EdgeCost, Resource, Shared

CENTRES, STEPS = (
    np.array([1.0, -2.0, 4.0, 0.5, 3.0, -1.0]),
    {"tau": 0.7, "lam": 0.1, "tol": 0, "max_iter": 25},
)
FUNCTIONS = [F.SquaredL2(1, own) for own in CENTRES.reshape(3, 2)]
INCIDENCE = np.array([[1.0, -1, 0], [0, 1, -1]])


def dense_form(kind):
    """The coupling; A and b over x and any further variables; and the prox of those."""
    if kind == "shared":
        return Shared([["a", "b"], ["b", "c"], ["c", "d"]]), np.eye(6)[[1, 3]] - np.eye(6)[[2, 4]], 0, np.copy
    if kind == "edges":
        A = np.hstack([np.kron(INCIDENCE, np.eye(2)), -np.eye(4)])
        return EdgeCost(F.L1(0.5)), A, 0, lambda e: e - e.clip(-0.35, 0.35)
    return Resource([[1.0, 0.5]] * 3, 6), np.hstack([np.kron(np.eye(3), [1, 0.5]), -INCIDENCE.T]), 2, np.copy


@pytest.mark.parametrize("kind", ["shared", "edges", "resource"])
@pytest.mark.parametrize(("method", "exchanges"), [("primal", 1), ("pdhg", 2)])
def test_both_forms_have_the_iterates_of_dense_pdhg(kind, method, exchanges):
    coupling, A, b, prox = dense_form(kind)
    x, y, before = np.zeros(A.shape[1]), np.zeros(len(A)), np.zeros(A.shape[1])
    for _ in range(25):
        y = y + 0.1 / 0.7 * (A @ (2 * x - before) - b)
        v, before = x - 0.7 * A.T @ y, x
        x = np.r_[(v[:6] + 0.7 * CENTRES) / 1.7, prox(v[6:])]
    result = consensus.solve("path:3", FUNCTIONS, method, coupling=coupling, weights="unit", **STEPS)
    assert relative(np.concatenate([*result.parts.values()]), x[:6]) < 1e-12
    assert result.communication.exchanges == 25 * exchanges


def test_tracking_admm():
    a, W, c = np.array([1.0, 2.0, 0.5]), np.eye(3) - 0.1 * INCIDENCE.T @ INCIDENCE, 1 / 0.7
    x, d, y = np.zeros(3), np.full(3, -2.0), np.zeros(3)
    for _ in range(25):
        delta, ell = W @ d, W @ y
        new = (CENTRES[:3] - a * ell + c * a * (a * x - delta)) / (1 + c * a**2)
        d, x = delta + a * (new - x), new
        y = ell + c * d
    functions, demand = F.SquaredL2(1, CENTRES[:3, None]), Resource(a[:, None], 6)
    result = consensus.solve("path:3", functions, "tracking-admm", coupling=demand, weights="unit", **STEPS)
    assert relative(result.x, x) < 1e-7  # its local problems keep a proximal term of 1e-8


@pytest.mark.parametrize("method", ["primal", "pdhg"])
@pytest.mark.parametrize("blocks", [1, 4, np.arange(60) % 7], ids=["one", "four", "given"])
def test_blocks_have_the_iterates_of_one_process(method, blocks):
    (A, b), g, options = (
        banded(),
        F.L1(np.linspace(0.1, 1, 60)),
        {"method": method, "tol": 0, "max_iter": 80, "tau": 0.5},
    )
    whole = consensus.solve_linear(g, A, b, **options)
    split = consensus.solve_linear(g, A, b, blocks=blocks, **options)
    assert relative(split.x, whole.x) < 1e-10
    if np.ndim(blocks):
        ranks = on_threads(
            3, lambda comm: consensus.solve_linear(g, A, b, blocks=blocks, comm=comm, **options)
        )
        assert relative(ranks[0].x, whole.x) < 1e-10 and ranks[0].communication == split.communication


@pytest.mark.parametrize("contradiction", [False, True])
def test_blocks_reach_the_least_norm_solution(contradiction):
    A, b = banded()
    A, b = (sparse.vstack([A, A[[3]]]), np.r_[b, b[3] + 1]) if contradiction else (A, b)
    result = consensus.solve_linear(F.SquaredL2(), A, b, blocks=4)
    assert result.status == ("least_squares" if contradiction else "converged")
    assert relative(result.x, np.linalg.pinv(A.toarray()) @ b) < 1e-5


def test_the_blocks_cut_few_rows_in_any_order_of_the_columns():
    def sent(blocks):
        return consensus.solve_linear(
            F.L1(), *banded(True), blocks=blocks, tol=0, max_iter=50
        ).communication.bytes

    assert sent(3) < sent(np.arange(60) // 20) / 2


def test_g_must_separate():
    with pytest.raises(consensus.InputError, match="sum over the blocks"):
        consensus.solve_linear(F.Ball(), *banded(), blocks=2)
