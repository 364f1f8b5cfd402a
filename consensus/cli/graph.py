"""`consensus graph`"""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import numpy as np

from consensus.cli import output
from consensus.display import size
from consensus.drawing import canvas, graphs
from consensus.driver.options import Options, listed_columns
from consensus.errors import InputError, muted
from consensus.experiments import records
from consensus.experiments.describe import describe, describe_mixing
from consensus.formats.export import export_graph
from consensus.formats.schedules import lay_out, parse_schedule
from consensus.formats.speeds import read_speeds
from consensus.formats.weights import parse_weights
from consensus.mpi.team import join
from consensus.options import pick
from consensus.topology.design import Suggestion, suggest_edges
from consensus.topology.graph import Graph
from consensus.topology.weights import weigh


def main(arguments: Namespace) -> int:
    with join() as team:
        team.from_leader(lambda: _report(arguments))
    return 0


def _report(arguments: Namespace) -> None:
    if arguments.plot is not None:
        canvas.check_target(arguments.plot)
    options = pick(Options, vars(arguments))
    graph, schedule, mixing = options.load(arguments.graph), parse_schedule(options.schedule), {}
    graph = graph.largest_component() if options.largest_component else graph
    if schedule or options.directed:
        scheduled = lay_out(graph, schedule, options.directed, listed_columns(options.schedule_columns))[0]
        graph, mixing = scheduled.union(), describe_mixing(scheduled, options.seed, directed=options.directed)
    graph = weigh(graph, parse_weights(options.weights) or "unit")
    facts = describe(graph) | mixing
    suggestions: list[Suggestion] = []
    if arguments.suggest_edges is not None:
        suggestions, graph = suggest_edges(graph, arguments.suggest_edges)
    if arguments.export is not None:
        export_graph(graph, arguments.export)
    if arguments.plot is not None:
        added = [(link.source, link.target) for link in suggestions]
        graphs.plot_graph(graph, added, arguments.plot, _bottlenecks(arguments, options, graph))
    if arguments.json:
        after = (
            {"suggested_edges": suggestions, "lambda_2_after": suggestions[-1].lambda_2}
            if suggestions
            else {}
        )
        print(records.to_json(facts | after))
        return
    output.print_facts(
        {
            name: "none" if v is None else format(v, "," if isinstance(v, int) else ".6g")
            for name, v in facts.items()
        }
    )
    if suggestions:
        gaps = [facts["lambda_2"], *(link.lambda_2 for link in suggestions)]
        rows = [
            (f"{s.source} - {s.target}", f"{gaps[i]:.6g}", f"{s.lambda_2:.6g}")
            for i, s in enumerate(suggestions)
        ]
        print()
        output.print_table(["add the link", "lambda_2 before", "after"], rows)


def _bottlenecks(arguments: Namespace, options: Options, graph: Graph) -> dict[str, list[Any]]:
    """For small and for large messages, if the graph tells its links' speeds."""
    try:
        with muted():
            speeds = read_speeds(arguments.graph, options.graph_format, options.hints)
        speeds = speeds.on(graph, speeds.sites_of(graph.labels))
    except InputError:
        return {}
    sending, found = speeds.delays(1.0) - speeds.latency, {}
    if graph.edges:
        found[f"bottleneck, at {1e3 * speeds.latency.max():.3g} ms"] = speeds.latency.argmax()
    if graph.edges and not np.allclose(sending, sending[0], rtol=1e-3, atol=0):
        found[f"for large messages, at {size(1 / sending.max())}/s"] = sending.argmax()
    return {
        words: graph.labels[[graph.tails[own], graph.adjacency.indices[own]]].tolist()
        for words, own in found.items()
    }
