"""`consensus compare`"""

from __future__ import annotations

from argparse import Namespace
from dataclasses import asdict, replace
from typing import Any

from consensus.cli import output
from consensus.cli.problem import from_flags, set_up
from consensus.driver.options import Options
from consensus.driver.signals import listening
from consensus.driver.site import Site
from consensus.errors import log, plural, printable
from consensus.experiments import cost, plots, records
from consensus.experiments.compare import Comparison, Contest, hold, reference_for
from consensus.experiments.model import Model
from consensus.experiments.race import Outcome
from consensus.network.team import join

COSTS = ("iterations", "exchanges", "messages", "bytes", "seconds")


def main(arguments: Namespace) -> int:
    predicts = any(flag is not None for flag in (arguments.link, arguments.latency, arguments.bandwidth))
    with join() as team:
        with team.together():
            contest = Contest(
                from_flags(Options, arguments), arguments.methods, arguments.accuracy, arguments.tune
            )
            link = cost.chosen_link(arguments.link or "ethernet", arguments.latency, arguments.bandwidth)
        site, model = set_up(team, arguments, contest.shared() | {"link": str(link)})
        link = link or cost.measure_link(team)
        reference = reference_for(model, site, contest.accuracy)
        with listening():
            comparison = hold(contest, site, model.inputs, reference)
    if team.leads:
        predictions = {
            o.method: _predict(o, link, site, model, contest) for o in comparison if predicts and o.reached
        }
        _report(arguments, site, model, comparison, predictions, link if predicts else None)
    return 0 if all(outcome.reached for outcome in comparison) else 1


def _predict(outcome: Outcome, link: cost.Link, site: Site, model: Model, contest: Contest) -> float:
    options = replace(contest.options, method=outcome.method)
    work = outcome.iterations * cost.node_seconds(outcome, model.inputs, options)
    return cost.predicted_seconds(
        link, outcome.exchanges, outcome.bytes * cost.busiest_share(site.whole, options), work
    )


def _report(
    arguments: Namespace,
    site: Site,
    model: Model,
    comparison: Comparison,
    predictions: dict[str, float],
    link: cost.Link | None,
) -> None:
    rows: list[dict[str, Any]] = [
        asdict(outcome) | {"predicted_seconds": predictions.get(outcome.method)} for outcome in comparison
    ]
    curves = {row["method"]: row.pop("curve") for row in rows}
    x, intercept = model.coefficients(comparison.reference)
    answer: dict[str, Any] = {
        "methods": rows,
        "accuracy": comparison.accuracy,
        "x": x,
        "intercept": intercept,
    }
    answer |= {
        "nodes": site.total,
        "edges": site.whole.edges,
        "ranks": site.team.size,
        "link": link,
        **model.summary,
    }
    if arguments.json:
        print(records.to_json(answer), flush=True)
    else:
        where = "in one process" if site.team.size == 1 else f"on {site.team.size} ranks"
        graph = f"{arguments.graph}: {plural(site.total, 'node')}, {plural(site.whole.edges, 'edge')}"
        goal = f"within {comparison.accuracy:g} of the centralized solution"
        print(printable(f"{graph}, {where}\nCost to bring every node {goal}, set-up included:\n"))
        _print_table(comparison.outcomes, predictions)
        if link is not None:
            print(f"\nPredicted, not measured: seconds with one node per rank over {link}.", flush=True)
    for outcome in comparison:
        if not outcome.reached:
            advice = "; raise --max-iter" if outcome.status == "max_iter" else ""
            log.warning(
                outcome.reason
                or f"{outcome.method} ended as {outcome.status} at error {outcome.error:.1e}{advice}"
            )
    if arguments.out is not None:
        records.write_csv(arguments.out / "comparison.csv", list(rows[0]), (row.values() for row in rows))
        points = ([method, *point] for method, curve in curves.items() for point in curve)
        records.write_csv(
            arguments.out / "curves.csv", ["method", "iteration", "exchanges", "bytes", "error"], points
        )
        output.save_result(arguments, answer)
    if arguments.plot is not None:
        plots.plot_comparison(curves, comparison.accuracy, arguments.plot)


def _print_table(outcomes: list[Outcome], predictions: dict[str, float]) -> None:
    rows: list[list[str]] = []
    for outcome in outcomes:
        counts = [f"{getattr(outcome, name):,}" for name in COSTS[:3]]
        cells = [*counts, plots.size(outcome.bytes), f"{outcome.seconds:.3g}"]
        if outcome.status in ("refused", "diverged"):
            cells = [outcome.status]
        elif not outcome.reached:
            cells = [f"> {cell}" for cell in cells]
        predicted = [f"{predictions[outcome.method]:.3g}"] if outcome.method in predictions else []
        rows.append([outcome.method, *cells, *predicted])
    first = outcomes[0]
    ratios = [
        [
            f"{other.method} / {first.method}",
            *(_ratio(getattr(other, name), getattr(first, name), other.reached) for name in COSTS),
        ]
        for other in outcomes[1:]
        if first.reached and other.status not in ("refused", "diverged")
    ]
    output.print_table(
        ["method", *COSTS, *["predicted"] * bool(predictions)], [*rows, *[[""]] * bool(ratios), *ratios]
    )


def _ratio(cost_of_other: float, cost_of_first: float, exact: bool) -> str:
    return (
        f"{'' if exact else '> '}{cost_of_other / cost_of_first:#.3g}".rstrip(".") + "×"
        if cost_of_first
        else "-"
    )
