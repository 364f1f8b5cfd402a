"""From anything that names a graph to a `Graph`."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from consensus.arrays import Array, is_sparse
from consensus.errors import InputError, plural, unknown
from consensus.lazy import LazyTable
from consensus.topology.graph import Edges, Graph

if TYPE_CHECKING:
    from consensus.formats.text import Hints, Source


#: A networkx graph, an adjacency matrix, a spec or a path. networkx and SciPy ship no types.
GraphSource: TypeAlias = Any


READERS = LazyTable[Callable[["Source"], Edges]](
    {
        "edgelist": "formats.edgelists:read_edge_list",
        "adjlist": "formats.edgelists:read_adjacency_list",
        "adjacency": "formats.adjacency:read_adjacency_matrix",
        "gml": "formats.markup:read_gml",
        "graphml": "formats.markup:read_xml",
        "gexf": "formats.markup:read_xml",
        "json": "formats.markup:read_json",
        "mtx": "formats.graph_files:read_matrix_market",
        "metis": "formats.numbered:read_metis",
        "dimacs": "formats.numbered:read_dimacs",
        "pajek": "formats.numbered:read_pajek",
        "dot": "formats.dot:read_dot",
        "matpower": "formats.numbered:read_matpower",
        "numpy": "formats.graph_files:read_numpy",
    }
)


def names_a_file(graph: str) -> bool:
    from consensus.topology.generators import is_spec

    return not graph.lower().startswith("zoo:") and not is_spec(graph)


def _given_edges(graph: GraphSource) -> Edges | None:
    """Unless the graph is a file or a spec."""
    if hasattr(graph, "is_directed"):
        return Edges.from_networkx(graph)
    if is_sparse(graph) or isinstance(graph, np.ndarray):
        return Edges.from_matrix(graph, "the graph")
    in_zoo = isinstance(graph, str) and graph.lower().startswith("zoo:") and not os.path.isfile(graph)
    if not in_zoo:
        return None
    from consensus.formats.graph_files import from_zoo

    return from_zoo(graph)


def _is_generated(graph: object) -> bool:
    if not isinstance(graph, str) or os.path.isfile(graph):
        return False
    from consensus.topology.generators import is_spec

    return is_spec(graph) or bool(re.fullmatch(r"[\w-]+(:[^/]*)?", graph) and not os.path.exists(graph))


def _format_of(source: Source, given: str | None) -> str:
    from consensus.formats.graph_files import detect

    if given is not None and given.lower() not in READERS:
        raise unknown("graph format", given, READERS)
    return (given or detect(source, READERS)).lower()


def load_edges(
    graph: GraphSource, file_format: str | None = None, hints: Hints | None = None, *, noted: bool = False
) -> tuple[Edges, str]:
    """Return the records as they stand, with their attributes; and the first lines of a text file.

    `noted` says that the user has already been told how this file is read.
    """
    if (edges := _given_edges(graph)) is not None:
        return edges, ""
    if _is_generated(graph) or not isinstance(graph, str | os.PathLike):
        return Edges.from_networkx(load_graph(graph).to_networkx()), ""
    from consensus.formats.text import Source

    source = Source(graph, hints)
    edges = READERS[_format_of(source, file_format)](source)
    if source.warnings and not noted:
        source.report()
    return edges, "" if source.holds_arrays else source.head


def load_graph(
    graph: GraphSource,
    *,
    weighted: bool = False,
    directed: bool = False,
    file_format: str | None = None,
    hints: Hints | None = None,
) -> Graph:
    if isinstance(graph, Graph):
        return graph
    if (edges := _given_edges(graph)) is not None:
        name = graph if isinstance(graph, str) else "the graph"
        return Graph.from_edges(edges, name, weighted=weighted, directed=directed)
    if not isinstance(graph, str | os.PathLike):
        raise InputError(
            f"a {type(graph).__name__} is not a graph: give a networkx graph, an adjacency matrix, "
            "a spec such as 'ring:32', or a path"
        )
    if _is_generated(graph):
        from consensus.topology.generators import generate

        return generate(str(graph), weighted=weighted, directed=directed)
    from consensus.formats.text import Hints, Source

    source = Source(graph, replace(hints or Hints(), directed=directed))
    chosen = _format_of(source, file_format)
    source.facts, source.warnings = [], []
    read = Graph.from_edges(
        READERS[chosen](source), source, weighted=weighted, directed=directed, changes=source.warnings
    )
    source.facts = [
        *(source.facts or [chosen]),
        f"{plural(read.nodes, 'node')}, {plural(read.edges, 'edge')}",
        *[f"{int(read.forward.sum()):,} directed links"] * directed,
    ]
    if twins := _differing_in_case(read.labels):
        source.warnings.append(
            f"the names {twins[0]!r} and {twins[1]!r} differ only in letter case, and are two nodes"
        )
    source.report()
    return read


def _differing_in_case(labels: Array) -> list[str]:
    """Return two such names in sorted order, if there are any."""
    seen: dict[str, str] = {}
    for label in () if labels.dtype.kind in "iu" else labels.tolist():
        if isinstance(label, str) and (first := seen.setdefault(label.casefold(), label)) != label:
            return sorted([first, label])
    return []
