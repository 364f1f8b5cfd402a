"""Tells the format of a graph's file, and reads those that hold a matrix or come from the zoo."""

from __future__ import annotations

import re
from collections.abc import Collection
from pathlib import Path

import numpy as np

from consensus.arrays import is_sparse
from consensus.errors import import_extra, unknown
from consensus.formats import adjacency, edgelists, markup, matrices, numbered
from consensus.formats.text import Source
from consensus.topology.graph import Edges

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


def detect(source: Source, formats: Collection[str]) -> str:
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
    if named in formats and named != "edgelist":
        return named
    if source.hints.header is None and numbered.is_metis(source):
        return "metis"
    if edgelists.has_colons(source):
        return "adjlist"
    if named == "edgelist":
        return named
    return "adjacency" if adjacency.is_adjacency_matrix(source) else "edgelist"


def from_zoo(spec: str) -> Edges:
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


def read_matrix_market(source: Source) -> Edges:
    matrix = matrices.read_matrix_market(source, "nodes")
    return Edges.from_matrix(matrix, source, np.arange(1, matrix.shape[0] + 1))


def read_numpy(source: Source) -> Edges:
    array = matrices.only_array(source, "nodes")
    if (
        not is_sparse(array)
        and array.dtype.kind in "iu"
        and array.shape[1:] == (2,)
        and len(array) not in (0, 2)
    ):
        return edgelists.numbered_edges(array[:, 0], array[:, 1], None, source.hints.directed)
    return Edges.from_matrix(array, source)
