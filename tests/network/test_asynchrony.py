"""Asynchrony as one process simulates it. Real ranks are in test_unusual_ranks.py."""

import numpy as np
import pytest
from support import regression, relative

import consensus
from consensus import InputError
from consensus import functions as F

A, b = regression(8)
FIT = F.LeastSquares(A, b)


@pytest.mark.parametrize("compress", [None, "bits:2"])
@pytest.mark.parametrize(
    "functions",
    [FIT + F.L1(2), F.Logistic(A * [1, 30, 1000], np.sign(b)) + F.SquaredL2(0.1), FIT + F.Ball(0.3)],
)
def test_it_reaches_the_solution(functions, compress):
    speeds = np.linspace(1, 4, 8)
    result = consensus.solve("ring:8", functions, asynchronous=True, speeds=speeds, compress=compress)
    assert result.status == "converged"
    assert relative(result.x, consensus.solve("ring:8", functions).x) < 1e-6


def test_nodes_step_at_their_speeds_and_the_seed_decides(tmp_path):
    def run(**options):
        return consensus.solve("ring:8", FIT, asynchronous=True, tol=0, **{"speeds": [4] * 7 + [1]} | options)

    result = run(max_iter=4000)
    assert result.communication.messages == pytest.approx(2 * 29 * result.simulated_time, rel=0.03)
    assert run(max_iter=4000, speeds=[40] * 7 + [10]).simulated_time == pytest.approx(
        result.simulated_time / 10
    )
    run(max_iter=23, checkpoint=tmp_path)
    np.testing.assert_array_equal(
        run(max_iter=60, checkpoint=tmp_path, resume=True).local, run(max_iter=60).local
    )
    assert not np.allclose(run(max_iter=60, seed=1).local, run(max_iter=60).local)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "nids"}, "nids needs its nodes to step together"),
        ({"speeds": [1, 2]}, "one for each of the 8 nodes"),
        ({"speeds": [0] * 8}, "positive number"),
        ({"stopping": "neighbours"}, "no common iteration"),
        ({"asynchronous": "yes"}, "True or False"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        consensus.solve("ring:8", FIT, **{"asynchronous": True} | options)
