"""The verdict comes soon after the run is done, and all that it sends is billed."""

import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer
from support import each, least_squares_solution, regression, relative

import consensus
from consensus.couplings import Resource
from consensus.driver.stopping.criterion import Reading
from consensus.driver.stopping.forecast import MARGIN, Forecast
from consensus.functions import Box, Linear, Logistic, SquaredL2

A, B = regression(16, dim=5)


def test_a_steady_rate_is_foretold():
    forecast, error = Forecast(1e-6), lambda iteration: 0.9**iteration
    for end in (25, 50, 75, 100):
        forecast.take(Reading(end, 25, 0.0, error(end - 25) - error(end), 1.0), end)
    assert error(forecast.due) <= 1e-6 / MARGIN < error(forecast.due - 1)


@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-9])
def test_a_run_stops_near_its_tolerance(tol):
    result = consensus.solve("ring:16", each(A, B), tol=tol)
    assert result.status == "converged" and 1e-4 * tol < result.optimality <= tol
    assert relative(result.x, least_squares_solution(A, B)) <= tol


def test_looks_cost_bytes_and_no_rounds():
    bills = {}
    watch = lambda seen: bills.update({seen.iteration: seen.communication})  # noqa: E731
    consensus.solve("ring:16", each(A, B), tol=0, max_iter=200, callback=watch)
    assert bills[190].reductions == bills[90].reductions + 4
    assert bills[190].reduction_bytes > bills[90].reduction_bytes
    assert bills[190].reduction_rounds == bills[90].reduction_rounds


def test_nothing_is_decided_before_the_figures_can_have_arrived():
    """Nodes that start at the solution learn so from a look, which must cross a long ring and come back."""
    result = consensus.solve("ring:200", SquaredL2(1, np.ones((200, 1))), "primal", x0=[1.0])
    assert result.status == "converged" and result.iterations > 200


@pytest.mark.parametrize("stop", [7, 26, 40, 60])
def test_a_resume_with_figures_on_their_way_is_exact(stop, tmp_path):
    whole = consensus.solve("ring:16", each(A, B))
    consensus.solve("ring:16", each(A, B), max_iter=stop, checkpoint=tmp_path)
    resumed = consensus.solve("ring:16", each(A, B), checkpoint=tmp_path, resume=True)
    assert (resumed.iterations, resumed.communication) == (whole.iterations, whole.communication)


def test_a_warm_dispatch_takes_half_the_iterations():
    weights, prices = np.random.default_rng(0).uniform([0.5, 1], [2, 5], (12, 2)).T[:, :, None]

    def dispatch(demand, **options):
        plants = SquaredL2(weights) + Linear(prices) + Box(0, 6)
        return consensus.solve(
            "ring:12", plants, coupling=Resource([[[1.0]]] * 12, demand), tol=1e-6, **options
        )

    cold = dispatch(36)
    assert dispatch(36 * 1.0002, start=cold).iterations <= cold.iterations / 2


@pytest.mark.parametrize(("graph", "nodes", "one_sum"), [("karate", 34, 6), ("star:32", 32, 2)])
def test_relay_pays_at_most_three_sums_for_its_verdict(graph, nodes, one_sum):
    rows, kinds = load_breast_cancer(return_X_y=True)
    rows = (rows - rows.mean(axis=0)) / rows.std(axis=0)
    shards = zip(np.array_split(rows, nodes), np.array_split(2.0 * kinds - 1, nodes), strict=True)
    functions = [Logistic(*shard) + SquaredL2(1 / nodes) for shard in shards]
    (stopped,) = consensus.compare(graph, functions, ["relay"])
    result = consensus.solve(graph, functions, "relay", tol=1e-6)
    assert result.status == "converged"
    assert result.communication.overall_rounds <= stopped.overall_rounds + 3 * one_sum
