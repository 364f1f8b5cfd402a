import numpy as np
import pytest
from support import each, least_squares_solution, regression

import consensus
from consensus.experiments.cost import PRESETS, predicted_seconds
from consensus.experiments.outcome import Outcome
from consensus.experiments.tuning import tune

A, B = regression(8)
X = least_squares_solution(A, B)


def worst_error(method, iterations, **options):
    result = consensus.solve("ring:8", each(A, B), method, tol=0, max_iter=iterations, **options)
    return np.linalg.norm(result.local - X, axis=1).max() / np.linalg.norm(X), result.communication


def test_counts_are_those_of_the_first_iteration_within_the_accuracy():
    comparison = consensus.compare("ring:8", each(A, B))
    assert [outcome.method for outcome in comparison] == ["primal", "pdhg", "preconditioned"]
    for outcome in comparison:
        error, sent = worst_error(outcome.method, outcome.iterations)
        assert error <= 1e-6 < worst_error(outcome.method, outcome.iterations - 1)[0]
        assert (outcome.exchanges, outcome.messages, outcome.bytes) == (
            sent.total_exchanges,
            sent.total_messages,
            sent.total_bytes,
        )


@pytest.mark.parametrize("method", ["primal", "pdhg", "nids", "admm"])
def test_tuning_is_no_worse_than_the_best_of_a_grid(method):
    def run(**options):
        return consensus.compare("ring:8", each(A, B), [method], reference=X, max_iter=1500, **options)[
            method
        ]

    grid = [run(tau=run().tau * 2.0**power) for power in range(-4, 5)]
    assert run(tune=True).exchanges <= min(outcome.exchanges for outcome in grid if outcome.reached)


@pytest.mark.parametrize("best", [-11, 9])
def test_the_search_widens_past_its_edge(best):
    def attempt(choice, cap):
        tau = choice.get("tau", 1.0)
        cost = 100 + abs(np.log2(tau) - best)
        return Outcome("m", "converged", iterations=cost, exchanges=cost, tau=tau)

    assert tune(attempt, attempt({}, None), (), None, {})[0].tau == 2.0**best


def test_tuning_searches_lam_and_settings_unless_they_are_given():
    names = ["nids", "nids(lam=0.75)", "relaxed-admm", "relaxed-admm(alpha=0.9)", "newton-gossip"]
    free, fixed, relaxed, usual, gossip = consensus.compare(
        "ring:8", each(A, B), names, reference=X, tune=True
    )
    assert fixed.lam == 0.75 != free.lam and free.exchanges < fixed.exchanges
    assert usual.settings == {"alpha": 0.9} != relaxed.settings and relaxed.exchanges < usual.exchanges
    untuned = consensus.compare("ring:8", each(A, B), names[-1:], reference=X)[names[-1]]
    assert gossip.settings["rounds"] != untuned.settings["rounds"] and gossip.exchanges < untuned.exchanges


def test_a_method_that_cannot_take_the_problem_says_why():
    lasso = consensus.functions.LeastSquares(A, B) + consensus.functions.L1()
    comparison = consensus.compare("ring:8", lasso, ["nids", "gradient-tracking"])
    assert comparison["nids"].reached
    assert "needs smooth functions" in comparison["gradient-tracking"].reason


def test_predictions(cli):
    assert predicted_seconds(PRESETS["wan"], 100, 25e6, 0.5) == pytest.approx(2 + 2 + 0.5)
    flags = "compare --graph star:5 --data sklearn:diabetes --l2 1 --methods pdhg --latency 1 --bandwidth 88"
    (pdhg,) = cli(f"{flags} --json").json["methods"]
    assert pdhg["predicted_seconds"] == pytest.approx(pdhg["exchanges"] * (1 + 4), rel=1e-3)
    assert "Predicted, not measured" in cli(flags).out
