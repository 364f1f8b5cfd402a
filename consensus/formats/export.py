"""Writes a graph in the format that a file's name asks for."""

from __future__ import annotations

import io
import json
from pathlib import Path
from typing import Any

from consensus.errors import InputError
from consensus.files import atomically, require_writable
from consensus.topology.graph import Graph

SUFFIXES = (".edgelist", ".gml", ".graphml", ".gexf", ".json", ".dot", ".mtx", ".npz")
WITH_ATTRIBUTES = (".gml", ".graphml", ".gexf", ".json")


def _quoted(label: object) -> str:
    text = str(label)
    return text if text.isalnum() and text.isascii() else '"' + text.replace('"', "'") + '"'


def require_attributes(path: Path) -> None:
    if path.suffix.lower() not in WITH_ATTRIBUTES:
        raise InputError(
            f"{path} could not hold the links' speeds: end its name in {', '.join(WITH_ATTRIBUTES)}"
        )
    require_writable(path.parent, str(path))


def export_graph(graph: Graph, path: Path, described: Any = None) -> None:
    """Matrix formats keep the order of the nodes, and the others their names too.

    `described` is the same as a networkx graph, with more attributes.
    """
    import networkx as nx
    from scipy import sparse
    from scipy.io import mmwrite

    suffix, content = path.suffix.lower(), io.BytesIO()
    if suffix not in SUFFIXES:
        raise InputError(f"cannot tell a format from {path}: end its name in {', '.join(SUFFIXES)}")
    if suffix == ".mtx":
        mmwrite(content, graph.directed(), symmetry="symmetric" if graph.arcs is None else "general")
    elif suffix == ".npz":
        sparse.save_npz(content, graph.directed())
    elif suffix in (".gml", ".graphml", ".gexf"):
        getattr(nx, f"write_{suffix[1:]}")(nx.relabel_nodes(described or graph.to_networkx(), str), content)
    else:
        shape = described or graph.to_networkx()
        edges = [(_quoted(tail), _quoted(head), weight) for tail, head, weight in shape.edges(data="weight")]
        if suffix == ".json":
            lines = [json.dumps(nx.node_link_data(shape, edges="edges"))]
        elif suffix == ".dot":
            nodes = (f"  {_quoted(node)};" for node in shape)
            kind, line = ("graph", "--") if graph.arcs is None else ("digraph", "->")
            lines = [kind + " {", *nodes, *(f'  {t} {line} {h} [weight="{w}"];' for t, h, w in edges), "}"]
        elif graph.degrees.min() == 0:
            raise InputError("an edge list cannot hold nodes without edges: export as .graphml")
        else:
            weighted = (graph.adjacency.data != 1).any()
            lines = [" ".join(map(str, edge if weighted else edge[:2])) for edge in edges]
        content.write("\n".join([*lines, ""]).encode())
    with atomically(path) as file:
        file.write(content.getvalue())
