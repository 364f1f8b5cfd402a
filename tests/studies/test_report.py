"""What the report says, on rows whose right summary is known."""

import numpy as np
import pytest

from consensus.studies import figures
from consensus.studies.curves import Curves
from consensus.studies.ranking import of_methods
from consensus.studies.results import cell, panels_of


def row(graph, method, exchanges, seed=0, **more):
    fixed = {
        "weights": "unit",
        "split": "contiguous",
        "tuned": False,
        "status": "converged",
        "diameter": 5,
        "nodes": 6,
    }
    costs = {"overall_rounds": exchanges, "overall_messages": 10 * exchanges, "overall_bytes": 8 * exchanges}
    return (
        {"graph": graph, "method": method, "label": method, "seed": seed, "case": method}
        | fixed
        | costs
        | more
    )


def test_the_ranking_puts_the_reliable_and_then_the_cheap_first():
    costs = {"dear": (40, 900), "cheap": (10, 100), "middling": (20, 800)}
    rows = [row(graph, method, pair[i]) for method, pair in costs.items() for i, graph in enumerate("ab")]
    rows += [row("a", "fragile", 10), row("b", "fragile", 5, status="max_iter")]
    rows += [row(graph, "global", 5 * count, overall_bytes=800) for graph, count in (("a", 10), ("b", 100))]
    standings = of_methods(rows, "overall_rounds")
    assert [s.name for s in standings] == ["cheap", "middling", "global", "dear", "fragile"]
    assert [s.overall_rounds for s in standings] == pytest.approx([1, 4, 5, 6, 1])
    assert standings[2].overall_bytes == pytest.approx(10**0.5)


def test_a_cell_holds_the_median_and_the_range():
    seeds = [row("a", "m", count, seed) for seed, count in enumerate((70, 10, 20))]
    assert cell(seeds, "overall_rounds") == "20 (10 to 70)"
    assert cell([row("a", "m", 9, status="max_iter")], "overall_rounds") == "> 9"
    budgeted = [row("a", "m", 9, status="max_iter") | {"score": score} for score in (0.5, 0.6, 1.0)]
    assert cell(budgeted, "score", ".2g", is_outcome=True) == "0.7 (0.5 to 1)"


def test_the_fitted_slope():
    rows = [
        row(str(c), "m", 3 * c**0.5 * spread, seed, condition=c)
        for c in (4, 64)
        for seed, spread in enumerate((1, 2, 8))
    ]
    (axes,) = figures.condition(panels_of(rows)).axes
    assert axes.get_legend_handles_labels()[1] == ["m, slope 0.50"]
    fit, *_, medians = axes.lines
    assert fit.get_ydata() == pytest.approx(16 ** (1 / 3) * np.array([6, 24]))
    assert medians.get_ydata() == pytest.approx([12, 48])


@pytest.mark.parametrize(
    ("cost", "drawn"), [("overall_rounds", [12, 14]), ("bytes", [160, 320]), ("messages", [7, 9])]
)
def test_curves_are_drawn_against_the_cost_that_the_axis_names(cost, drawn):
    record = {"outcome": {"curve": [(1, 2, 160, 0.5), (2, 4, 320, 0.1)], "curve_messages": [7, 9]}}
    record["outcome"]["curve_overall"] = [(12, 17, 200), (14, 19, 360)]
    (axes,) = figures.courses(
        Curves(panels_of([row("a", "m", 4, edges=5)]), {"m": record}), cost, "error", 1e-6
    ).axes
    assert axes.get_xlabel() == cost.replace("_", " ")
    assert axes.lines[0].get_xydata().T.tolist() == [drawn, [0.5, 0.1]]
