"""Functions from other libraries, at the points where their numbers mislead."""

import os

import cvxpy as cp
import numpy as np
import pyproximal
import pytest

import consensus
from consensus import functions as F

heavy = pytest.mark.skipif(not os.environ.get("CONSENSUS_HEAVY"), reason="needs JAX and PyTorch")


@pytest.mark.parametrize("method", [None, "primal"])
@pytest.mark.parametrize("shape", [(), (1,)])
def test_a_solvers_noise_at_the_start_is_no_scale(shape, method):
    x, y = cp.Variable(shape), cp.Variable(shape)
    functions = [F.FromCvxpy(x, cp.sum(cp.square(x)), [x <= 10]), F.FromCvxpy(y, cp.sum(cp.abs(y + 3)))]
    result = consensus.solve("path:2", functions, method, max_iter=300)
    assert result.status == "converged" and result.x == pytest.approx([-0.5], abs=1e-4)


class Norm:
    """With a subgradient that calls itself a gradient."""

    def __call__(self, x):
        return np.linalg.norm(x)

    def prox(self, x, tau):
        return x * max(0, 1 - tau / max(np.linalg.norm(x), 1e-300))

    def grad(self, x):
        return x / max(np.linalg.norm(x), 1e-300)


@pytest.mark.parametrize("norm", [pyproximal.Euclidean(), Norm()])
@pytest.mark.parametrize(("centre", "x"), [([3.0, 4.0], [2.4, 3.2]), ([0.3, 0.4], [0, 0])])
def test_a_subgradient_does_not_make_a_function_smooth(norm, centre, x):
    result = consensus.solve("ring:3", F.SquaredL2(1, centre) + norm, "nids", max_iter=2000)
    assert result.status == "converged" and result.x == pytest.approx(x, abs=1e-6)


def test_a_smooth_object_with_a_prox_still_serves_as_h():
    result = consensus.solve("ring:3", F.L1(), "primal", h=pyproximal.L2(b=np.array([3.0])), dim=1)
    assert result.x == pytest.approx([2])


@heavy
@pytest.mark.parametrize("library", ["jax", "torch"])
def test_a_derivative_that_is_nan_at_a_smooth_point(library):
    module = pytest.importorskip(library)
    norm, kind = (module.numpy.linalg.norm, F.FromJax) if library == "jax" else (module.norm, F.FromTorch)
    result = consensus.solve("path:2", kind(lambda x: ((x - 1) ** 2).sum() + norm(x) ** 2, dim=2))
    assert result.status == "converged" and result.x == pytest.approx([0.5, 0.5])


@heavy
def test_a_kink_in_jax_is_named():
    jax = pytest.importorskip("jax")
    with pytest.raises(consensus.ConsensusError, match="gradient is NaN at a kink"):
        consensus.solve("path:2", F.FromJax(lambda x: ((x - 1) ** 2).sum() + jax.numpy.linalg.norm(x), dim=2))


@heavy
def test_a_jax_function_that_has_run_in_32_bits():
    jax, centre = pytest.importorskip("jax"), np.array([1.0, 2.0])
    f = jax.jit(lambda x: ((x - centre) ** 2).sum())
    f(np.zeros(2))
    assert consensus.solve("path:2", F.FromJax(f, dim=2)).x == pytest.approx(centre, rel=1e-5)
