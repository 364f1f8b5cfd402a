"""A graph in figures."""

from __future__ import annotations

from typing import Any

import numpy as np

from consensus.errors import log
from consensus.topology.distances import diameter_range
from consensus.topology.graph import Graph
from consensus.topology.spectrum import exact


def describe(graph: Graph) -> dict[str, Any]:
    """A disconnected graph has no diameter and no condition number."""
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
