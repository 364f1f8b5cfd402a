"""Losses that are not convex."""

import numpy as np
import pytest

import consensus
from consensus import InputError
from consensus.checking.thread_ranks import on_threads
from consensus.functions import L1, Quadratic, Smooth, SquaredL2, TorchModel
from consensus.problem.convexity import concave_rows

RNG = np.random.default_rng(0)
TRUTH, ROWS = RNG.standard_normal(5), RNG.standard_normal((6, 12, 5))


def phase_retrieval(size=1.0):
    def of_node(A, b):
        return Smooth(
            lambda x: (((A @ x) ** 2 - b) ** 2).sum() / 4,
            lambda x: A.T @ (((A @ x) ** 2 - b) * (A @ x)),
            dim=5,
        )

    return [of_node(A, (A @ (size * TRUTH)) ** 2) for A in ROWS]


def tanh_network():
    def of_node(X, y):
        def gradient(x):
            hidden = np.tanh(X @ x[:6].reshape(2, 3))
            miss = hidden @ x[6:] - y
            return np.r_[(X.T @ (np.outer(miss, x[6:]) * (1 - hidden**2))).ravel(), hidden.T @ miss]

        return Smooth(
            lambda x: ((np.tanh(X @ x[:6].reshape(2, 3)) @ x[6:] - y) ** 2).sum() / 2, gradient, dim=9
        ) + SquaredL2(0.1)

    return [of_node(A[:, :2], np.sin(A[:, 0]) + A[:, 1]) for A in ROWS]


@pytest.mark.parametrize("problem", [phase_retrieval, tanh_network])
@pytest.mark.parametrize("method", ["preconditioned", "nids"])
def test_a_maximum_or_a_saddle_is_never_called_converged(problem, method, caplog):
    assert consensus.solve("ring:6", problem(), method).status == "stalled"
    assert "node 0 is not convex" in caplog.text and "convex=False" in caplog.text


@pytest.mark.parametrize("size", [0.5, 5])
def test_from_another_start_the_node_is_named_at_once(size):
    with pytest.raises(InputError, match=r"node \d is not convex.*convex=False"):
        consensus.solve("ring:6", tanh_network(), x0=size * np.random.default_rng(1).standard_normal(9))


@pytest.mark.parametrize("seed", range(20))
def test_no_convex_function_is_accused(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((rng.integers(1, 9), 6)) * 10.0 ** rng.uniform(-4, 4, 6)
    shift, kind = 10.0 ** rng.uniform(-3, 9) * rng.standard_normal(len(A)), (float, np.float32)[seed % 2]
    for slope in (lambda t: t, np.tanh, lambda t: np.clip(t, -1, 1)):
        f = Smooth(lambda x: 0.0, lambda x, slope=slope: (A.T @ slope(A @ x - shift)).astype(kind), dim=6)
        for x in (np.zeros(6), np.linalg.lstsq(A, shift)[0], rng.standard_normal(6)):
            assert not len(concave_rows(f._for(x).groups[0][1], x[None]))


def test_a_ridge_that_outweighs_the_concave_term_is_convex():
    wavy = Smooth(lambda x: np.cos(x).sum(), lambda x: -np.sin(x), dim=2)
    assert consensus.solve("ring:3", wavy + Quadratic(2 * np.eye(2), [1, 0])).status == "converged"


def test_a_random_gradient_is_told_of_batch():
    rng = np.random.default_rng(0)
    with pytest.raises(InputError, match="batch="):
        consensus.solve(
            "ring:3", Smooth(lambda x: x @ x, lambda x: 2 * x - 1 + rng.standard_normal(3), dim=3)
        )


@pytest.mark.parametrize("size", [1e-3, 1, 1e3])
@pytest.mark.parametrize("options", [{}, {"schedule": "matchings"}])
def test_without_convexity_a_run_ends_as_stationary(size, options):
    result = consensus.solve("ring:6", phase_retrieval(size), convex=False, **options)
    assert result.status == "stationary" and np.allclose(
        result.x * np.sign(result.x @ TRUTH), size * TRUTH, rtol=1e-5
    )


def test_the_summed_gradient_vanishes_on_any_ranks_and_after_a_resume(tmp_path):
    functions, options = tanh_network(), {"convex": False, "tol": 1e-6}
    alone = consensus.solve("ring:6", functions, **options)
    slopes = np.array([f.grad(alone.x) for f in functions])
    assert alone.status == "stationary" and np.linalg.norm(slopes.sum(axis=0)) < 1e-3 * np.linalg.norm(slopes)
    short = options | {"max_iter": 120}
    whole = consensus.solve("ring:6", functions, **short)
    assert np.allclose(
        on_threads(2, lambda team: consensus.solve("ring:6", functions, comm=team, **short))[0].x, whole.x
    )
    consensus.solve("ring:6", functions, **options, max_iter=60, checkpoint=tmp_path)
    assert np.array_equal(
        consensus.solve("ring:6", functions, **short, checkpoint=tmp_path, resume=True).local, whole.local
    )


def test_a_shared_penalty_takes_its_prox():
    functions = [f + L1(3) for f in phase_retrieval()]
    result = consensus.solve("ring:6", functions, convex=False)
    slope, used = sum(f.grad(result.x) for f in phase_retrieval()), np.abs(result.x) > 1e-6
    assert result.status == "stationary" and np.allclose(
        slope[used], -18 * np.sign(result.x[used]), atol=1e-3
    )


def test_compare_measures_the_loss_the_gradient_and_the_score():
    options = {"convex": False, "x0": TRUTH + 0.3, "score": lambda x: x[0], "max_iter": 2000}
    comparison = consensus.compare(
        "ring:6", phase_retrieval(), ["adaptive-tracking", "dsgd(tau=0.002)"], **options
    )
    for outcome in comparison:
        assert (
            outcome.status == "stationary"
            and outcome.loss < 1e-6
            and outcome.score == pytest.approx(TRUTH[0], abs=1e-3)
        )
        assert len(outcome.curve) == len(outcome.curve_losses) and outcome.gradient_norm < 1e-2
    assert "gradient norm" in repr(comparison) and comparison.plot(y="loss").get_ylabel() == "loss"


@pytest.mark.parametrize("reduction", ["mean", "sum"])
def test_a_torch_model_is_trained_as_torch_would(reduction):
    torch = pytest.importorskip("torch")
    torch.manual_seed(0)
    net = torch.nn.Sequential(torch.nn.Linear(5, 4), torch.nn.Tanh(), torch.nn.Linear(4, 2))
    loss, labels = torch.nn.CrossEntropyLoss(reduction=reduction), (ROWS @ TRUTH > 0).astype(int)
    models = [TorchModel(net, loss, A, y) for A, y in zip(ROWS, labels, strict=True)]
    result = consensus.solve("ring:6", models, "fedavg", convex=False, tau=0.05, tol=0, max_iter=20)
    trained, inputs = models[0].to_module(result.x), torch.tensor(ROWS, dtype=torch.float32)
    drawn = np.mean(
        [models[0]._own.sampled_grad(result.x, np.arange(row, 12, 3)) for row in range(3)], axis=0
    )
    assert np.allclose(drawn, models[0].grad(result.x), atol=1e-5)
    noisy = consensus.solve("ring:6", models, convex=False, batch=4, max_iter=400, tol=0)
    optimizer = torch.optim.SGD(net.parameters(), lr=0.05 / 6)
    for _ in range(20):
        optimizer.zero_grad()
        sum(loss(net(A), torch.tensor(y)) for A, y in zip(inputs, labels, strict=True)).backward()
        optimizer.step()
    assert torch.allclose(trained(inputs), net(inputs), atol=1e-4) and (result.epochs, noisy.epochs) == (
        20,
        400 / 3,
    )
    assert (models[0].to_module(noisy.x)(inputs).argmax(dim=2).numpy() == labels).mean() > 0.85
