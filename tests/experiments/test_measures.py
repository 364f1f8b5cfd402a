"""What `compare` records beside the error, against the same figures worked out by hand."""

import numpy as np
import pytest
from support import least_squares_solution, regression

import consensus
from consensus.checking.thread_ranks import on_threads
from consensus.functions import LeastSquares

A, b = regression(5, dim=3, rows=12)
RUN = {"tau": 0.01, "batch": 3, "max_iter": 9}


def loss(x):
    return ((A @ x - b) ** 2).sum() / 2


def compared(comm=None, **options):
    return consensus.compare("ring:5", LeastSquares(A, b), ["dsgd"], comm=comm, **RUN, **options)


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_loss_the_distances_and_the_scores(ranks):
    def run(team):
        return compared(
            team, score=lambda x: {"first": x[0], "size": x @ x}, node_score=lambda node, x: node + x[1]
        )

    last = on_threads(ranks, run)[0][0].named_points()[-1]
    rows = consensus.solve("ring:5", LeastSquares(A, b), "dsgd", tol=0, **RUN).local
    x, own = rows.mean(axis=0), np.arange(5) + rows[:, 1]
    distances = np.linalg.norm(rows - x, axis=1)
    expected = {
        "loss": loss(x),
        "suboptimality": loss(x) - loss(least_squares_solution(A, b)),
        "disagreement": distances.max(),
        "consensus_error": np.mean(distances**2),
        "first": x[0],
        "size": x @ x,
        "node_mean": own.mean(),
        "node_min": own.min(),
        "node_max": own.max(),
    }
    assert {name: last[name] for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize("y", ["loss", "suboptimality", "disagreement"])
def test_a_convex_run_plots_what_papers_plot(y):
    comparison = compared()
    (line,) = comparison.plot(x="iterations", y=y).get_legend_handles_labels()[0]
    assert line.get_ydata()[-1] == pytest.approx(getattr(comparison[0], y))
