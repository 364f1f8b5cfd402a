"""`consensus design`"""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from consensus.cli import output
from consensus.cli.problem import model_spec
from consensus.drawing import canvas, graphs
from consensus.driver.options import Options
from consensus.driver.setup.placement import Placement
from consensus.errors import InputError, printable
from consensus.experiments import records
from consensus.experiments.cost import LinkOptions
from consensus.experiments.design import Designer, DesignOptions, read_network
from consensus.experiments.model import Model
from consensus.experiments.reference import reference_for
from consensus.formats.export import export_graph, require_attributes
from consensus.mpi.team import Team, join
from consensus.options import pick

HEAD = ("graph", "edges", "most at a node", "overall rounds", "seconds a round", "seconds")


def main(arguments: Namespace) -> int:
    with join() as team:
        team.from_leader(lambda: _report(arguments))
    return 0


def _report(arguments: Namespace) -> None:
    if arguments.plot is not None:
        canvas.check_target(arguments.plot)
    if arguments.export is not None:
        require_attributes(arguments.export)
    options, spec = pick(Options, vars(arguments)).with_method(), model_spec(arguments)
    if spec.edge_penalty:
        raise InputError("with an edge penalty the graph is part of the problem: leave out --edge-penalty")
    speeds = read_network(arguments.graph, options, pick(LinkOptions, vars(arguments)))
    limits, placement = (
        pick(DesignOptions, vars(arguments)).limits(speeds.graph.nodes),
        Placement(Team(), speeds.graph),
    )
    model = Model(placement, spec, keep_whole=True)
    designer = Designer(speeds, model.inputs, options, reference_for(model, placement).latest, limits)
    trials = designer.search()
    shape, rows, (_, graph, outcome, _) = designer.described(trials), [own.row() for own in trials], trials[0]
    if arguments.export is not None:
        export_graph(graph, arguments.export, shape)
    if arguments.plot is not None:
        graphs.plot_graph(graph, [], arguments.plot, {"bottleneck": outcome.bottleneck or []})
    if arguments.json:
        edges = [{"source": tail, "target": head, **data} for tail, head, data in shape.edges(data=True)]
        print(
            records.to_json({**shape.graph, "bottleneck": outcome.bottleneck, "table": rows, "edges": edges})
        )
        return
    print(f"Predicted seconds for {outcome.method} to bring every node within {options.accuracy:g}:\n")
    output.print_table(HEAD, map(_cells, rows))
    ends = " - ".join(map(str, outcome.bottleneck or ()))
    print(printable(f"\nThe design's slowest edge is {ends}. Run it with --weights {outcome.weights}."))


def _cells(row: dict[str, Any]) -> list[str]:
    name = row["method"] if row["graph"] == "all-reduce" else row["graph"]
    cells = [
        name + " (past the limits)" * (not row["within_limits"]),
        f"{row['edges']:,}",
        str(row["max_degree"]),
    ]
    if row["predicted_seconds"] is None:
        return [*cells, row["status"]]
    short = "> " * (row["status"] != "converged")
    times = f"{row['seconds_per_round']:.3g}", f"{short}{row['predicted_seconds']:.3g}"
    return [*cells, f"{short}{row['overall_rounds']:,}", *times]
