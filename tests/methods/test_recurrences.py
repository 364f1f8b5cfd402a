"""Iterates against dense transcriptions of the papers."""

import numpy as np
import oracles
import pytest
from support import each, irregular_graph, regression

import consensus
from consensus import InputError
from consensus.functions import L1, LeastSquares
from consensus.methods.paper.randomized import Randomized
from consensus.network.conditions.draws import LOSS, Draws

GRAPH, STEPS = irregular_graph(), 60
A, B = regression(7)
X0 = np.random.default_rng(1).standard_normal((7, 3))


def run(method, functions=None, **options):
    return consensus.solve(GRAPH, functions or each(A, B), method, x0=X0, tol=0, max_iter=STEPS, **options)


def same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("weights", ["unit", "given", "metropolis"])
@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize(("method", "exchanges"), [("primal", 1), ("pdhg", 2)])
def test_plain_methods_are_pdhg(method, exchanges, smooth, weights):
    L = oracles.laplacian(GRAPH, weights)
    K = L if method == "pdhg" else oracles.square_root(L)
    steps = {"tau": 0.02, "lam": 0.5 / np.linalg.norm(K, 2) ** 2}
    if smooth:
        result = run(method, L1(0.3), h=each(A, B), weights=weights, **steps)
        x, s = oracles.pdhg(
            K,
            0,
            oracles.soft_threshold(0.3),
            X0,
            *steps.values(),
            STEPS,
            oracles.least_squares_gradient(A, B),
        )
    else:
        result = run(method, weights=weights, **steps)
        x, s = oracles.pdhg(K, 0, oracles.least_squares_prox(A, B), X0, *steps.values(), STEPS)
    same(result.local, x)
    same(result.local_average, s)
    sent = result.communication
    assert (sent.exchanges, sent.messages, sent.bytes) == tuple(
        exchanges * STEPS * np.array([1, 18, 18 * 24])
    )
    assert sent.setup_exchanges == 0


@pytest.mark.parametrize(("method", "exchanges"), [("accelerated", 1), ("accelerated-pdhg", 2)])
def test_accelerated_methods_are_accelerated_pdhg(method, exchanges):
    L, gamma = oracles.laplacian(GRAPH), min(np.linalg.eigvalsh(a.T @ a)[0] for a in A)
    K = L if exchanges == 2 else oracles.square_root(L)
    lam = 1 / np.linalg.norm(K, 2) ** 2
    x, s = oracles.pdhg(K, 0, oracles.least_squares_prox(A, B), X0, 1 / gamma, lam, STEPS, gamma=gamma)
    for result in (run(method), run(method, gamma=gamma, lam=lam)):
        same(result.local, x)
        same(result.local_average, s)
        assert result.communication.exchanges == exchanges * STEPS


def test_acceleration_needs_a_modulus():
    with pytest.raises(InputError, match=r"strongly convex.*gamma"):
        run("accelerated", L1())


def test_randomized_wakes_one_node_at_a_time():
    woken = []

    class Watched(Randomized):
        def step(self):
            woken.append(self.woken(self.k))
            super().step()

    result = run(Watched, tau=2.0, lam=0.2, seed=3)
    same(result.local, oracles.randomized(oracles.laplacian(GRAPH), A, B, X0, 2.0, 0.2, woken))
    assert set(woken) == set(GRAPH)
    assert (
        result.communication.messages
        == sum(GRAPH.degree[node] for node in woken)
        == result.communication.bytes / 24
    )
    assert not np.allclose(run("randomized", tau=2.0, lam=0.2, seed=4).local, result.local)


@pytest.mark.parametrize("method", ["dgd", "pg-extra", "nids", "gradient-tracking"])
def test_gradient_rivals(method):
    W, weight = np.eye(7) - oracles.laplacian(GRAPH, "metropolis"), 0.3 * (method != "gradient-tracking")
    transcription = getattr(oracles, method.replace("-", "_"))
    result = run(method, LeastSquares(A, B) + (L1(weight) if weight else 0), tau=0.01)
    same(
        result.local,
        transcription(
            W, oracles.least_squares_gradient(A, B), oracles.soft_threshold(weight), X0, 0.01, STEPS
        ),
    )
    assert result.communication.exchanges == STEPS
    assert result.communication.bytes == STEPS * 18 * 24 * (2 if method == "gradient-tracking" else 1)


def test_admm():
    result = run("admm", tau=0.5)
    same(result.local, oracles.admm(oracles.laplacian(GRAPH), A, B, X0, 2.0, STEPS))
    assert result.communication.total_exchanges == STEPS


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("primal", {"lam": 0.25}, r"lam \* \|\|L\|\| < 1.*below 0.25"),
        ("pdhg", {"lam": 0.07}, r"\|\|L\|\|\^2 < 1.*below 0.0625"),
        ("accelerated", {"lam": 0.26}, "<= 1.*below 0.25"),
        ("randomized", {"lam": 0.5}, "below 0.5"),
        (
            "primal",
            {"h": consensus.functions.SquaredL2(2), "tau": 0.25, "lam": 0.13},
            "tau \\* beta.*below 0.125",
        ),
        ("primal", {"h": consensus.functions.SquaredL2(2), "tau": 0.5}, "tau below 0.5"),
        ("primal", {"tau": -1}, "above 0"),
        ("gradient-tracking", {}, "needs smooth functions"),
        ("primla", {}, "Did you mean 'primal'"),
    ],
)
def test_refusals_give_the_bound(method, options, message):
    with pytest.raises(InputError, match=message):
        consensus.solve("ring:4", LeastSquares(A[:4], B[:4]) + L1(), method, **options)


@pytest.mark.parametrize("weights", ["unit", "given"])
def test_relaxed_admm(weights):
    result = run("relaxed-admm(alpha=0.7)", tau=0.4, weights=weights)
    same(result.local, oracles.relaxed_admm(oracles.laplacian(GRAPH, weights), A, B, X0, 2.5, 0.7, STEPS))


def test_relaxed_admm_ignores_exactly_the_messages_that_are_lost():
    tails, heads = np.nonzero(oracles.laplacian(GRAPH) < 0)
    draws = Draws(3, tails, heads)
    arrives = [draws.one(draws.edge_keys[:, 0], LOSS, k + 1) >= 0.4 for k in range(STEPS)]
    fates = [dict(zip(zip(tails, heads, strict=True), own, strict=True)) for own in arrives]
    result = run("relaxed-admm", tau=0.4, faults="loss:0.4", seed=3)
    L = oracles.laplacian(GRAPH)
    same(result.local, oracles.relaxed_admm(L, A, B, X0, 2.5, 0.9, STEPS, lambda k, i, j: fates[k][i, j]))
    assert result.communication.lost == sum(not arrived for fate in fates for arrived in fate.values())


def test_relaxed_admm_has_the_iterates_of_tvopt():
    from tvopt import costs, distributed_solvers, networks

    local = [costs.Quadratic(a.T @ a, -(a.T @ b)[:, None]) for a, b in zip(A, B, strict=True)]
    links = networks.Network((oracles.laplacian(GRAPH) < 0).astype(int))
    x, _ = distributed_solvers.admm(
        {"f": costs.SeparableCost(local), "network": links}, 2.5, 0.9, num_iter=12
    )
    same(consensus.solve(GRAPH, each(A, B), "relaxed-admm", tau=0.4, tol=0, max_iter=12).local, x[:, 0].T)


@pytest.mark.parametrize(("compress", "Q"), [(None, lambda rows: rows), ("top:2", oracles.keep_two)])
def test_lead_and_choco(compress, Q):
    L, gradient = oracles.laplacian(GRAPH, "metropolis"), oracles.least_squares_gradient(A, B)
    lead = run("lead", [f + L1(0.3) for f in each(A, B)], tau=0.02, lam=0.4, compress=compress)
    same(lead.local, oracles.lead(L, gradient, oracles.soft_threshold(0.3), Q, X0, 0.02, 0.8, 0.5, STEPS))
    choco = run("choco(decay=0.1)", tau=0.02, lam=0.3, compress=compress)
    same(choco.local, oracles.choco(L, gradient, Q, X0, 0.02, 0.3, 0.1, STEPS))


def test_lead_without_compression_is_nids():
    same(run("lead", tau=0.02).local, run("nids", tau=0.02, lam=0.5).local)


def test_lead_refuses_nonsmooth_terms_that_differ():
    with pytest.raises(InputError, match="same nonsmooth terms"):
        run("lead", [f + L1(0.1 * node) for node, f in enumerate(each(A, B))])


def test_apapc():
    L, values = oracles.laplacian(GRAPH, "metropolis"), np.linalg.eigvalsh(A.swapaxes(1, 2) @ A)
    same(
        run("apapc").local,
        oracles.apapc(L, oracles.least_squares_gradient(A, B), X0, values.min(), values.max(), STEPS),
    )


def test_newton_gossip():
    result = run("newton-gossip(rounds=4)", tau=0.3)
    same(
        result.local,
        oracles.newton_gossip(oracles.laplacian(GRAPH, "metropolis"), A, B, X0, 4, 0.3, STEPS // 4),
    )
    assert (result.communication.exchanges, result.communication.bytes) == (STEPS, STEPS * 18 * 9 * 8)
