"""From anything that names a graph to a `Graph`."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from consensus.arrays import Array, is_sparse
from consensus.errors import InputError, import_extra, plural, unknown
from consensus.formats import adjacency, edgelists, markup, matrices, numbered
from consensus.formats.dot import read_dot
from consensus.formats.text import Hints, Source
from consensus.topology import generators
from consensus.topology.graph import Edges, Graph

#: A networkx graph, an adjacency matrix, a spec or a path. networkx and SciPy ship no types.
GraphSource: TypeAlias = Any


def _read_matrix_market(source: Source) -> Edges:
    matrix = matrices.read_matrix_market(source, "nodes")
    return Edges.from_matrix(matrix, source, np.arange(1, matrix.shape[0] + 1))


def _read_numpy(source: Source) -> Edges:
    array = matrices.only_array(source, "nodes")
    if (
        not is_sparse(array)
        and array.dtype.kind in "iu"
        and array.shape[1:] == (2,)
        and len(array) not in (0, 2)
    ):
        return edgelists.numbered_edges(array[:, 0], array[:, 1], None, source.hints.directed)
    return Edges.from_matrix(array, source)


READERS: dict[str, Callable[[Source], Edges]] = {
    "edgelist": edgelists.read_edge_list,
    "adjlist": edgelists.read_adjacency_list,
    "adjacency": adjacency.read_adjacency_matrix,
    "gml": markup.read_gml,
    "graphml": markup.read_xml,
    "gexf": markup.read_xml,
    "json": markup.read_json,
    "mtx": _read_matrix_market,
    "metis": numbered.read_metis,
    "dimacs": numbered.read_dimacs,
    "pajek": numbered.read_pajek,
    "dot": read_dot,
    "matpower": numbered.read_matpower,
    "numpy": _read_numpy,
}
# Atomic groups, since Python before 3.11.5 mismatches a possessive repeat of a group.
_COMMENTS = r"(?>(?:\s|[#%][^\n]*+|//[^\n]*+|/\*(?s:.*?)\*/)*)"
#: How each format begins. Content decides before the name does.
OPENINGS = {
    "mtx": matrices.BANNER.pattern,
    "graphml": r"\s*<(?:[?!]|graphml|gexf)",
    "json": r'\s*(?:\{\s*["}]|\[\s*[\[{])',
    "dimacs": r"(?>(?:\s|[#%][^\n]*+|c(?!\S)[^\n]*+)*)p[ \t]+[a-z]+[ \t]+\d+[ \t]+\d+\s",
    "matpower": _COMMENTS + r"(?:function\s+[\w\[\], ]+=|mpc\.\w+\s*=)",
    "pajek": _COMMENTS + r"\*(?:vertices|network)",
    "gml": _COMMENTS + r'(?>(?:\w++\s++(?:"[^"]*+"|[\d.]++)\s++)*)graph\s*\[',
    "dot": _COMMENTS
    + r'(?:strict\s+)?(?:di)?graph(?:\s+[\w.]+|\s*"[^"]*")?'
    + _COMMENTS
    + r"\{(?!['}].*\n.)",
}
SUFFIXES = {".graph": "metis", ".net": "pajek", ".paj": "pajek", ".gv": "dot", ".edges": "edgelist"}


def _detect(source: Source) -> str:
    if source.holds_arrays:
        return "numpy"
    if source.suffix in (".npy", ".npz", ".pkl", ".pickle", ".gpickle"):
        raise source.error(
            "this is no NumPy array, and pickles are never loaded. Save the graph in another format"
        )
    head = source.head
    if head.startswith("?SNDlib"):
        raise source.error(
            "this is SNDlib's own format, which is not read. Write one `node node` line per link"
        )
    for name, opening in OPENINGS.items():
        if re.match(opening, head, re.IGNORECASE):
            return name
    named = SUFFIXES.get(source.suffix, source.suffix[1:])
    if source.hints.columns:
        return "edgelist"
    if named in READERS and named != "edgelist":
        return named
    if source.hints.header is None and numbered.is_metis(source):
        return "metis"
    if edgelists.has_colons(source):
        return "adjlist"
    if named == "edgelist":
        return named
    return "adjacency" if adjacency.is_adjacency_matrix(source) else "edgelist"


def _from_zoo(spec: str) -> Edges:
    topohub = import_extra("topohub", "zoo", f"the graph {spec}")
    folder = Path(str(topohub.__file__)).parent / "data"
    files = {
        path.stem: path for group in ("sndlib", "topozoo") for path in sorted((folder / group).glob("*.json"))
    }
    wanted = spec.partition(":")[2].strip()
    ranked = sorted(files, key=lambda name: (files[name].parent.name != "topozoo", name != wanted))
    name = wanted if wanted in files else next((n for n in ranked if n.lower() == wanted.lower()), None)
    if name is None:
        raise unknown("zoo topology", wanted, files)
    return markup.from_node_link(Source(spec), topohub.get(f"{files[name].parent.name}/{name}"))


def names_a_file(graph: str) -> bool:
    return not graph.lower().startswith("zoo:") and not generators.is_spec(graph)


def _given_edges(graph: GraphSource) -> Edges | None:
    """Unless the graph is a file or a spec."""
    if hasattr(graph, "is_directed"):
        return Edges.from_networkx(graph)
    if is_sparse(graph) or isinstance(graph, np.ndarray):
        return Edges.from_matrix(graph, "the graph")
    in_zoo = isinstance(graph, str) and graph.lower().startswith("zoo:") and not os.path.isfile(graph)
    return _from_zoo(graph) if in_zoo else None


def _is_generated(graph: object) -> bool:
    if not isinstance(graph, str) or os.path.isfile(graph):
        return False
    return generators.is_spec(graph) or bool(
        re.fullmatch(r"[\w-]+(:[^/]*)?", graph) and not os.path.exists(graph)
    )


def _format_of(source: Source, given: str | None) -> str:
    if given is not None and given.lower() not in READERS:
        raise unknown("graph format", given, READERS)
    return (given or _detect(source)).lower()


def load_edges(
    graph: GraphSource, file_format: str | None = None, hints: Hints | None = None
) -> tuple[Edges, str]:
    """The records as they stand, with their attributes; and the first lines, if they are in a text file."""
    if (edges := _given_edges(graph)) is not None:
        return edges, ""
    if _is_generated(graph) or not isinstance(graph, str | os.PathLike):
        return Edges.from_networkx(load_graph(graph).to_networkx()), ""
    source = Source(graph, hints)
    edges = READERS[_format_of(source, file_format)](source)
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
        return generators.generate(str(graph), weighted=weighted, directed=directed)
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
