"""The paper's bounds, at every iteration, on problems built from a chosen x* and y*."""

from types import SimpleNamespace

import numpy as np
import pytest

from consensus import functions as F
from consensus import solve_linear
from consensus.linear import feasibility_bound, guaranteed_iterations, objective_bounds

K = np.arange(1, 1001)


def known(seed, l1=0.5):
    """g = l1 ‖x‖₁ + ½‖x − c‖², with c such that −Aᵀy* is a subgradient at x*."""
    rng = np.random.default_rng(seed)
    A, x, y = rng.standard_normal((4, 8)), rng.standard_normal(8) * (np.arange(8) < 5), rng.standard_normal(4)
    center = x + l1 * np.sign(x) + A.T @ y
    g, lam = F.L1(l1) + F.SquaredL2(1, center), 0.99 / np.linalg.norm(A, 2) ** 2
    return SimpleNamespace(
        A=A, b=A @ x, x=x, g=g, center=center, lam=lam, Dx=np.linalg.norm(x), Dy=np.linalg.norm(y)
    )


def trace(p, **options):
    path = solve_linear(p.g, p.A, p.b, lam=p.lam, tol=0, max_iter=K[-1], path=K, **options).path
    residuals = np.array([np.linalg.norm(p.A @ point.average - p.b) for point in path])
    return path, residuals, np.array([p.g(point.average) for point in path]) - p.g(p.x)


@pytest.mark.parametrize("tau", [0.02, 1.0, 30.0])
@pytest.mark.parametrize("seed", range(3))
def test_feas_gap_and_gap_g(seed, tau):
    p = known(seed)
    _, residuals, gaps = trace(p, tau=tau)
    figures = {"tau": tau, "lam": p.lam, "distance": p.Dx, "multiplier": p.Dy}
    below, above = objective_bounds(K, **figures)
    assert (residuals <= feasibility_bound(K, **figures)).all()
    assert ((below <= gaps) & (gaps <= above)).all()
    assert (residuals / feasibility_bound(K, **figures)).max() > 0.02  # the bound is not vacuous


def test_guaranteed_iterations_suffice():
    p = known(0)
    figures = {"tau": 0.1, "lam": p.lam, "distance": p.Dx, "multiplier": p.Dy}
    k = guaranteed_iterations(0.05, **figures)
    s = solve_linear(p.g, p.A, p.b, tau=0.1, lam=p.lam, tol=0, max_iter=k).average
    assert max(np.linalg.norm(p.A @ s - p.b), abs(p.g(s) - p.g(p.x))) <= 0.05
    assert max(feasibility_bound(k - 1, **figures), *np.abs(objective_bounds(k - 1, **figures))) > 0.05


def test_theorem_1_without_a_multiplier():
    g = F.Linear([1, 0]) + F.Ball()
    p = SimpleNamespace(A=np.array([[0.0, 1]]), b=np.ones(1), x=np.array([0.0, 1]), g=g, lam=0.99)
    path, residuals, gaps = trace(p, tau=1.0)
    assert (gaps + 0.99 * K * residuals**2 / 2 <= 1 / (2 * K)).all()
    distances = [np.linalg.norm(path[k - 1].average - p.x) for k in (10, 100, 1000)]
    assert distances[2] < 0.6 * distances[1] < 0.36 * distances[0]


@pytest.mark.parametrize("seed", range(3))
def test_theorem_2(seed):
    p = known(seed)
    path, residuals, gaps = trace(p, method="accelerated")
    sums = np.array([point.weight for point in path])
    assert (gaps + sums * residuals**2 / 2 <= p.lam * p.Dx**2 / (2 * sums)).all()
    assert (p.lam / (2 * sums) <= 3 / ((K + 3) * K)).all()
    assert (sums * residuals <= p.Dy + np.sqrt(p.Dy**2 + p.lam * p.Dx**2)).all()
    squares = np.array([np.sum((point.x - p.x) ** 2) for point in path])
    assert (squares <= 9 * (p.Dx**2 + p.Dy**2 / p.lam) / (K + 2) ** 2).all()


@pytest.mark.parametrize("seed", range(3))
def test_the_average_follows_the_penalty_path(seed):
    p, tau = known(seed, l1=0), 0.3
    for point in trace(p, tau=tau)[0]:
        best = np.linalg.solve(np.eye(8) + point.weight * p.A.T @ p.A, p.center + point.weight * p.A.T @ p.b)
        ours, least = (
            p.g(x) + point.weight * np.sum((p.A @ x - p.b) ** 2) / 2 for x in (point.average, best)
        )
        assert ours - least <= p.Dx**2 / (2 * tau * point.iteration) + p.Dy**2 / (2 * point.weight)
