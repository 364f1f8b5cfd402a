"""A graph in figures."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from consensus.errors import log
from consensus.topology.distances import diameter_range
from consensus.topology.graph import Graph
from consensus.topology.mixing import contraction, rounds_to_connect
from consensus.topology.scheduled import Scheduled
from consensus.topology.spectrum import exact


def describe(graph: Graph) -> dict[str, Any]:
    """A disconnected graph has no diameter and no condition number. Directions are left aside."""
    graph = replace(graph, arcs=None)
    sizes = np.sort(np.bincount(graph.components()))[::-1]
    gap, top = exact(graph)
    diameter = None
    if len(sizes) == 1:
        diameter, most = diameter_range(graph)
        if most > diameter:
            log.warning("the diameter shown is a lower bound; it is at most %d", most)
    return {
        "nodes": graph.nodes,
        "edges": graph.edges,
        "components": len(sizes),
        "largest_component": int(sizes[0]),
        "max_degree": int(graph.degrees.max()),
        "diameter": diameter,
        "lambda_2": gap,
        "lambda_max": top,
        "condition": top / gap if gap else None,
    }


def describe_mixing(scheduled: Scheduled, seed: int, *, directed: bool) -> dict[str, Any]:
    """Of a function of the round, only the rounds that were foreseen count."""
    union, facts = scheduled.union(), dict[str, Any]()
    if directed:
        facts |= {"arcs": int(union.forward.sum()), "strong_components": int(union.components().max()) + 1}
    connected = not union.components().any()
    return facts | {
        "period": None if scheduled.open_ended else scheduled.rule.period,
        "messages_per_round": float(scheduled.chances.sum()),
        "rounds_to_connect": rounds_to_connect(scheduled, seed) if connected else None,
        "contraction": contraction(scheduled, seed, directed) if connected else 1.0,
    }
