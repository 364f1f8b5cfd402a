"""`consensus solve`"""

from __future__ import annotations

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np

from consensus.arrays import Array
from consensus.cli import output
from consensus.cli.problem import set_up
from consensus.display import size
from consensus.drawing import canvas
from consensus.driver.change.recovery import Recovery
from consensus.driver.change.roster import names_of
from consensus.driver.change.survival import surviving
from consensus.driver.options import CONDITIONS, Options
from consensus.driver.placed import solve_placed
from consensus.driver.result import Record, Result
from consensus.driver.traffic import gathered
from consensus.errors import plural
from consensus.experiments import records
from consensus.experiments.model import Model
from consensus.mpi.detection import launch
from consensus.mpi.signals import listening
from consensus.mpi.team import Team, join
from consensus.options import pick
from consensus.topology.graph import as_labels

SHOWN_COEFFICIENTS = 40
FIELDS = (
    "status",
    "iterations",
    "objective",
    "disagreement",
    "optimality",
    "diverged_node",
    "simulated_time",
    "seconds",
    "traffic",
    "resumed_from",
    "epochs",
    "absent",
    "events",
    "parameters",
    "history",
)


def main(arguments: Namespace) -> int:
    # A batch system's warning can arrive during set-up, and must not kill a rank.
    with listening(take_over=launch() is not None), join(survives=arguments.on_failure != "abort") as team:
        options, model, result, nodes, edges = surviving(
            team, arguments.on_failure, partial(_solve, team, arguments)
        )

        def write() -> None:
            _report(arguments, model, result, nodes)
            if arguments.out is not None:
                output.save_edges(arguments.out, {result.parameters["method"]: edges})

        if team.survives:
            team.once(write)
    if team.leads and not team.survives:
        write()
    noisy = result.status == "stalled" and (
        "noise" in options.conditions.get("faults", "") or bool(options.batch)
    )
    if noisy or result.diverged_node is not None:  # the run has named the cause and the cure
        return 1
    return output.exit_status(result.status, options.tol, options.method_class)


def _solve(
    team: Team, arguments: Namespace, recovery: Recovery
) -> tuple[Options, Model, Result, list[Any], list[Any]]:
    """Also gives the nodes, if each has a model of its own, and the edges' traffic, if it is to be saved."""
    with team.together():
        options = pick(Options, vars(arguments)).with_method()
    placement, model = set_up(team, arguments, options, options.shared())
    nodes = placement.whole.labels.tolist() if model.spec.edge_penalty and team.leads else []
    nodes = team.from_leader(lambda: nodes) if team.survives else nodes
    with listening():
        result = solve_placed(placement, model.inputs, options, recovery=recovery)
    edges = gathered(team, result.edges) if result.edges and arguments.out else []
    return options, model, result, [node for node in nodes if node not in result.absent], edges


def _report(arguments: Namespace, model: Model, result: Result, nodes: list[Any]) -> None:
    """`nodes` are listed if each has a model of its own."""
    x, intercept = model.coefficients(result.x)
    answer: dict[str, Any] = {
        "x": x,
        "intercept": intercept,
        **{name: getattr(result, name) for name in FIELDS},
        "communication": output.counts(result.communication),
        **{name: getattr(result.edges, name) for name in ("busiest_node", "busiest_bytes")},
        **model.scored(result.score),
        **model.summary,
        **model.holdings,
        **({"nodes": nodes} if nodes else {}),
        **({"profile": result.profile} if result.profile else {}),
    }
    head = ["feature", *model.summary.get("classes", ["coefficient"])]
    if nodes:
        head = ["node", "feature", *head[1:]]
        named = [
            (node, *row)
            for node, *own in zip(nodes, x, intercept, strict=True)
            for row in _named(model, *own)
        ]
    else:
        named = _named(model, x, intercept)
    if arguments.json:
        print(records.to_json(answer), flush=True)
    else:
        _print(model, result, head, named)
        if result.profile:
            print()
            output.print_text(str(result.profile))
    if arguments.out is not None:
        records.write_csv(arguments.out / "solution.csv", head, named)
        output.save_history(arguments.out, Record, result.history)
        output.save_result(arguments, answer)
    if arguments.plot is not None:
        with canvas.style():
            canvas.save(result.plot(canvas.new_figure(6, 4).add_subplot()).figure, arguments.plot)
    for path in (arguments.out and arguments.out / "model.json", arguments.save_model):
        if path and not nodes and np.isfinite(result.x).all():
            model.fitted(result.x).save(path)


def _named(model: Model, x: Array, intercept: Any) -> list[tuple[Any, ...]]:
    names = [*model.summary["features"], *["(intercept)"] * model.spec.intercept]
    values = np.vstack([x.reshape(len(x), -1), np.ravel(intercept)]).tolist()
    return [(name, *row) for name, row in zip(names, values, strict=False)]


def _print(model: Model, result: Result, head: list[str], named: list[tuple[Any, ...]]) -> None:
    sent, traffic, summary = result.communication, result.traffic, model.summary
    resumed = f", resumed from {result.resumed_from:,}" if result.resumed_from else ""
    positive = f" ({summary['positive_class']} is positive)" if "positive_class" in summary else ""
    facts = {
        "status": result.status,
        "method": f"{result.parameters['method']}, {result.parameters['weights']} weights",
        "data": f"{plural(summary['rows'], 'row')}, predicting the column {summary['target']!r}{positive}",
        "objective": f"{result.objective:.10g}",
        "disagreement": f"{result.disagreement:.2g}",
        "optimality": f"{result.optimality:.2g}",
        "iterations": f"{result.iterations:,} in {result.seconds:.3g} s{resumed}",
        **output.bill(sent),
    }
    facts |= {
        name: result.parameters[name] for name in ("metric", "rank", *CONDITIONS) if name in result.parameters
    }
    if "batch" in result.parameters:
        facts["epochs"] = f"{result.epochs:,.1f}, at a batch of {result.parameters['batch']}"
    if result.absent:
        facts["absent"] = names_of(as_labels(result.absent))
    if "faults" in facts:
        facts["lost"] = f"{sent.lost:,} of {plural(sent.total_messages, 'message')}, set-up included"
    if result.score is not None:
        facts[model.score_name.replace("_", " ")] = (
            f"{result.score:.4g} on {plural(summary['test_rows'], 'row')}"
        )
    if result.edges:
        facts["busiest node"] = f"{result.edges.busiest_node} sent {size(result.edges.busiest_bytes)} overall"
    if result.simulated_time is not None:
        facts["simulated time"] = f"{result.simulated_time:.4g}"
    if sent.ack_bytes:
        facts["acknowledgements"] = f"{size(sent.ack_bytes)} of the bytes, set-up included"
    if sent.stopping_bytes:
        facts["stopping signal"] = f"{size(sent.stopping_bytes)} of the bytes sent"
    if traffic.ranks > 1:
        facts["between ranks"] = (
            f"{traffic.ranks} ranks, {traffic.messages:,} messages, {size(traffic.bytes)}"
        )
        facts["waiting"] = f"{traffic.wait_max:.3g} s max, {traffic.wait_mean:.3g} s mean"
        facts["computing"] = f"{traffic.compute_max:.3g} s max, {traffic.compute_mean:.3g} s mean"
    output.print_facts(facts)
    print()
    output.print_holdings(model.holdings)
    words = head.index("feature") + 1
    shown = (
        named
        if len(named) <= SHOWN_COEFFICIENTS
        else sorted(named, key=lambda pair: -max(map(abs, pair[words:])))[:SHOWN_COEFFICIENTS]
    )
    output.print_table(
        head, [(*row[:words], *(f"{value:.6g}" for value in row[words:])) for row in shown], words
    )
    if len(shown) < len(named):
        print(f"These are the largest of {len(named):,}; --json and --out give all.")
