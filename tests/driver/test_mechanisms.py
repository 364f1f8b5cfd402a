"""Mechanisms that a convergent method would repair by itself, so that no final answer shows them."""

import networkx as nx
import numpy as np
import pytest
from support import each, least_squares_solution, regression, relative

import consensus
from consensus import functions as F
from consensus.checking.thread_ranks import on_threads
from consensus.driver.change.first_stage import first_stage
from consensus.driver.change.recovery import Recovery
from consensus.driver.options import Options
from consensus.driver.placed import VerdictSolver
from consensus.driver.setup.placement import Placement
from consensus.driver.setup.shared import prepare
from consensus.driver.stage import Stage
from consensus.driver.totals import Totals
from consensus.mpi.team import Team

A, B = regression(6)
X = least_squares_solution(A, B)


@pytest.mark.parametrize("method", ["preconditioned", "edgewise", "primal", "nids"])
def test_a_warm_start_corrects_the_multipliers_for_changed_gradients(method):
    """Linear terms that sum to zero move every multiplier, and leave the solution where it is."""
    tilts = 5 * np.random.default_rng(0).standard_normal((6, 3))
    first = consensus.solve("ring:6", F.LeastSquares(A, B), tol=1e-12)
    tilted = F.LeastSquares(A, B) + F.Linear(tilts - tilts.mean(axis=0))
    again = consensus.solve("ring:6", tilted, method, start=first)
    assert (again.status, again.iterations) == ("converged", 1)


def test_survivors_start_from_their_own_x_and_multipliers():
    before = consensus.solve("ring:6", each(A, B), tol=1e-12)
    options = Options(tol=0, max_iter=8).with_method()
    placement = Placement(Team(), "ring:6", options)
    stage = Stage(placement, prepare(placement, each(A, B)), options)
    recovery = Recovery(lambda: (Totals(iterations=7), before._handover), ("rank 1 died",))
    assert first_stage(stage, recovery).totals.events[0].what == "rank 1 died"
    after = VerdictSolver(stage, recovery=recovery).solve(options)
    assert after.iterations == 8 and max(relative(row, X) for row in after.local) < 1e-9


def test_those_who_stay_start_warm_when_a_node_leaves():
    functions = [*each(A, B)[:5], None]
    with consensus.Solver("ring:6", functions, faults="leave:5,at=300") as solver:
        solver.step(301)
        assert max(relative(row, least_squares_solution(A[:5], B[:5])) for row in solver.local) < 1e-8


def test_a_sleeping_sender_waits_in_a_reduction_and_sends_nothing():
    def bill(faults):
        return consensus.solve("ring:8", F.SquaredL2(1, [1.0]), "fedavg", faults=faults, tol=0, max_iter=50)

    awake, sleepy, lossy = (bill(faults).communication for faults in (None, "sleep:0.5", "loss:0.5"))
    assert sleepy.reductions == awake.reductions and sleepy.reduction_rounds > 1.5 * awake.reduction_rounds
    assert sleepy.reduction_messages == awake.reduction_messages
    assert lossy.reduction_messages == pytest.approx(2 * awake.reduction_messages, rel=0.15)


def test_nodes_draw_their_batches_independently_and_anew():
    """The rows are unit vectors, so a gradient shows which was drawn."""
    drawn = []

    class Draws(consensus.Method):
        def step(self):
            drawn.append(np.abs(self.smooth.gradient(self.x)).argmax(axis=1))

    for seed in (0, 1):
        functions = F.LeastSquares(np.eye(10), np.ones(10))
        consensus.solve(nx.path_graph(4), functions, Draws, batch=1, tol=0, max_iter=500, seed=seed)
    first, second = np.split(np.array(drawn), 2)
    for one, other in (
        (first[:, 0], first[:, 1]),
        (first[1:, 2], first[:-1, 2]),
        (first[:, 3], second[:, 3]),
    ):
        assert np.mean(one == other) == pytest.approx(0.1, abs=0.05)


def test_a_warm_start_keeps_the_metric_without_an_exchange():
    first = consensus.solve("ring:6", each(A, B))
    again = consensus.solve("ring:6", each(A, 1.01 * B), start=first)
    assert first.communication.setup_exchanges > 0 == again.communication.setup_exchanges


def test_the_traffic_of_ranks_covers_every_stage():
    def work(team):
        return consensus.solve("ring:6", each(A, B), comm=team, tol=0, max_iter=30, faults="leave:2,at=25")

    assert on_threads(2, work)[0].traffic.steps == (30, 30)
