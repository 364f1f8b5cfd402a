"""What a researcher's own method can use: seeded draws, gradients of several kinds, faults and `among`."""

from pathlib import Path

import numpy as np
import pytest
from support import least_squares_solution, python, regression

import consensus
from consensus import InputError
from consensus.checking.thread_ranks import on_threads
from consensus.functions import LeastSquares, SquaredL2

A, b = regression(5, dim=3, rows=12)
FUNCTIONS = LeastSquares(A, b)


def one_step(rule, iterations=1, **options):
    class Own(consensus.Method, has_lam=False):
        node_state = ()

        def step(self):
            self.x = rule(self)

    return consensus.solve("ring:5", FUNCTIONS, Own, tau=1, tol=0, max_iter=iterations, **options).local


def row_gradients(x):
    return A * (A @ x - b)[:, :, None]


def wander(method):
    network, random = method.network, method.problem.random
    return method.x + random.normal(3) + network.sum_edges(random.uniform(3, per="edge"))


def test_draws_follow_the_seed_on_any_ranks_and_after_a_resume(tmp_path):
    alone = one_step(wander, 4)
    assert len(np.unique(alone)) == alone.size and not np.allclose(one_step(wander, 4, seed=1), alone)
    assert np.allclose(
        np.vstack(on_threads(2, lambda team: one_step(wander, 4, comm=team, partition=[0, 0, 0, 1, 1]))),
        alone,
    )
    one_step(wander, 2, checkpoint=tmp_path / "saved")
    assert np.array_equal(one_step(wander, 4, checkpoint=tmp_path / "saved", resume=True), alone)


def test_normal_draws_have_the_right_moments():
    def moments(method):
        drawn = method.problem.random.normal(40_000)
        return np.column_stack([(drawn**power).mean(axis=1) for power in (1, 2, 4)])

    assert np.allclose(one_step(moments), [0, 1, 3], rtol=0.07, atol=0.02)


def test_two_points_share_a_batch():
    def curvature(method):
        up, down, middle = method.smooth.gradients(method.x + 1, method.x - 1, method.x)
        assert not np.allclose(middle, method.smooth.gradient(method.x))
        return up + down - 2 * middle

    assert np.allclose(one_step(curvature, batch=3), 0)


def test_the_full_gradient_and_each_rows_are_there_under_a_batch():
    expected = row_gradients(np.zeros(3))
    assert np.allclose(
        one_step(lambda method: method.smooth.full_gradient(method.x), batch=3), expected.sum(axis=1)
    )

    def rows(method):
        for drawn, all_rows in zip(method.smooth.row_gradients(method.x), expected, strict=True):
            assert len(drawn) == 3
            assert all(np.isclose(all_rows, row).all(axis=1).any() for row in drawn)
        return method.x

    one_step(rows, batch=3)


def test_a_fault_alters_the_messages_that_it_names():
    def shift(round, senders, receivers, messages):
        return messages + 30.0 * ((senders == 0) & (receivers == 1))[:, None]

    def run(comm=None, **options):
        return consensus.solve("ring:5", FUNCTIONS, "dsgd", tau=0.01, tol=0, max_iter=1, comm=comm, **options)

    assert np.allclose(run(faults=shift).local - run().local, np.outer([0, 10, 0, 0, 0], np.ones(3)))
    assert np.allclose(on_threads(2, lambda team: run(team, faults=shift))[0].x, run(faults=shift).x)
    with pytest.raises(InputError, match="no fault alters"):
        consensus.solve("ring:5", FUNCTIONS, "fedavg", faults=shift)


def test_among_measures_the_sound_nodes_against_their_own_solution():
    class Stays(consensus.Method, has_lam=False):
        node_state = ()

        def step(self):
            pass

    x0 = np.vstack([np.full(3, 100.0), np.tile(least_squares_solution(A[1:], b[1:]), (4, 1))])
    errors = [
        consensus.compare("ring:5", FUNCTIONS, [Stays], x0=x0, tau=1, max_iter=2, **own)[0].error
        for own in ({}, {"among": [1, 2, 3, 4]})
    ]
    assert errors[0] > 10 and errors[1] < 1e-9
    with pytest.raises(InputError, match="among names '7'"):
        consensus.compare("ring:5", SquaredL2(1, x0), ["dsgd"], among=[1, 7])


def test_clipped_gossip_withstands_a_liar():
    lines = python(Path(__file__).parents[2] / "examples" / "clipped_gossip.py").stdout.splitlines()
    clipped, plain = (float(line.partition("error ")[2].split()[0]) for line in lines)
    assert clipped < 0.02 and plain > 1
