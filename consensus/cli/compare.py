"""`consensus compare`"""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from consensus.cli import output
from consensus.cli.problem import set_up
from consensus.drawing import canvas
from consensus.driver.options import Options
from consensus.driver.setup.placement import Placement
from consensus.driver.traffic import gathered
from consensus.errors import log, plural, printable
from consensus.experiments import records
from consensus.experiments.clocks import Clock, clock_for
from consensus.experiments.compare import options_by_method, reading_for, run_all, shared_by
from consensus.experiments.comparison import Comparison, draw, table
from consensus.experiments.cost import LinkOptions
from consensus.experiments.model import Model
from consensus.experiments.outcome import POINTS, Outcome
from consensus.experiments.reference import reference_for
from consensus.methods import Method
from consensus.mpi.signals import listening
from consensus.mpi.team import join
from consensus.options import pick


def main(arguments: Namespace) -> int:
    with join() as team:
        with team.together():
            runs = options_by_method(pick(Options, vars(arguments)), arguments.methods)
            asked = pick(LinkOptions, vars(arguments))
        placement, model = set_up(team, arguments, reading_for(runs), shared_by(runs) | {"link": str(asked)})
        clock = clock_for(asked, placement, arguments.graph, runs[0])
        reference = reference_for(model, placement)
        with listening():
            comparison = run_all(runs, placement, model.inputs, reference, clock)
        comparison = replace(comparison, score_name=model.score_name.replace("_", " "))
        edges = {o.method: gathered(team, o.edges) for o in comparison if o.edges and arguments.out}
    if team.leads:
        _report(arguments, placement, model, comparison, clock)
        if arguments.out is not None:
            output.save_edges(arguments.out, edges)
        for outcome, options in zip(comparison, runs, strict=False):
            if not outcome.reached:
                _explain(outcome, options.method_class)
    return 0 if all(outcome.reached for outcome in comparison) else 1


def _report(
    arguments: Namespace,
    placement: Placement,
    model: Model,
    comparison: Comparison,
    clock: Clock,
) -> None:
    rows: list[dict[str, Any]] = [
        outcome.row()
        | model.scored(outcome.score)
        | {"absent": outcome.absent}
        | ({} if outcome.reached else {"predicted_seconds": None})
        for outcome in comparison
    ]
    x, intercept = model.coefficients(comparison.reference)
    answer: dict[str, Any] = {
        "methods": rows,
        "accuracy": comparison.accuracy,
        "x": x,
        "intercept": intercept,
    }
    answer |= {
        "nodes": placement.total,
        "edges": placement.whole.edges,
        "ranks": placement.team.size,
        "link": getattr(clock, "link", str(clock) or None),
        **model.summary,
        **model.holdings,
    }
    if arguments.json:
        print(records.to_json(answer), flush=True)
    else:
        where = "in one process" if placement.team.size == 1 else f"on {placement.team.size} ranks"
        graph = (
            f"{arguments.graph}: {plural(placement.total, 'node')}, {plural(placement.whole.edges, 'edge')}"
        )
        aim = "the centralized solution" if arguments.convex else "stationarity"
        goal = f"within {comparison.accuracy:g} of {aim}"
        print(
            printable(f"{graph}, {where}\nCost to bring every node {goal}, set-up and reductions included:\n")
        )
        output.print_holdings(model.holdings)
        output.print_table(*table(comparison))
        if str(clock):
            print(f"\nPredicted, not measured: seconds with one node per rank over {clock}.", flush=True)
    if arguments.out is not None:
        records.write_csv(arguments.out / "comparison.csv", list(rows[0]), (row.values() for row in rows))
        points = ([outcome.method, *point] for outcome in comparison for point in outcome.points())
        records.write_csv(arguments.out / "curves.csv", ["method", *POINTS], points)
        output.save_result(arguments, answer)
    if arguments.plot is not None:
        _plot(comparison, arguments.plot)


def _explain(outcome: Outcome, method: type[Method]) -> None:
    advice = ""
    if outcome.status == "max_iter":
        advice = "; " + ("raise --max-iter" if method.exact else output.advice(outcome.status, method))
    log.warning(
        outcome.reason or f"{outcome.method} ended as {outcome.status} at error {outcome.error:.1e}{advice}"
    )


def _plot(comparison: Comparison, path: Path) -> None:
    panels = [("overall_rounds", "error"), ("overall_bytes", "error")]
    panels += [("predicted_seconds", "error")] * any(outcome.curve_seconds for outcome in comparison)
    panels += [("epochs", "error")] * comparison.learns
    panels += [("overall_rounds", "score")] * any(outcome.curve_scores for outcome in comparison)
    with canvas.style():
        figure = canvas.new_figure(4 * len(panels), 3.8)
        for axes, panel in zip(figure.subplots(1, len(panels)), panels, strict=True):
            draw(axes, comparison, *panel)
        canvas.add_legend(figure)
        canvas.save(figure, path)
