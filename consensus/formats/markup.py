"""Graphs in nested formats: GraphML, GEXF, node-link JSON and GML."""

from __future__ import annotations

import re
from typing import Any
from xml.parsers import expat

import numpy as np

from consensus.formats.edgelists import named_edges
from consensus.formats.link_words import figure_of
from consensus.formats.text import Source
from consensus.limits import check_limit
from consensus.topology.graph import Edges, as_weight


def _declared(
    source: Source,
    nodes: list[str],
    ends: list[str],
    weights: list[float],
    directed: bool | list[bool],
    *attributes: list[dict[str, Any]],
) -> Edges:
    """`attributes` are those of the edges, and those of the nodes."""
    known = set(nodes)
    if len(known) < len(nodes):
        raise source.error("two nodes have the same id. Give each node its own")
    stray = next((end for end in ends if end not in known), None)
    if stray is not None and nodes:
        raise source.error(f"an edge names node {stray!r}, which is not among the nodes. Add it")
    return named_edges(nodes, ends, weights, directed, *attributes)


class _XmlGraph:
    """GraphML and GEXF differ only in where the weight is kept. networkx's readers refuse mixed edges,
    newer versions and mistyped attributes, and expand entities, so this listens to expat itself.
    """

    def __init__(self, source: Source) -> None:
        self.source = source
        self.nodes: list[str] = []
        self.ends: list[str] = []
        self.weights: list[float] = []
        self.directed: list[bool] = []
        self._usually_directed = False
        self._open: list[str] = []
        self._text: list[str] | None = None
        self._weight_key: str | None = None
        self._in_weight_key = False
        self._default = np.nan
        self._graphs = 0
        #: The speeds and places of each edge and node; their names by key; and their defaults.
        self.attributes: dict[str, list[dict[str, Any]]] = {"edge": [], "node": []}
        self._names: dict[tuple[str, str], str] = {}
        self._defaults: dict[str, dict[str, Any]] = {"edge": {}, "node": {}}
        self._class, self._last_name = "", ""
        self._into: tuple[dict[str, Any], str] | None = None

    def start(self, name: str, attributes: dict[str, str]) -> None:
        tag, parent = name.rpartition(":")[2].lower(), self._open[-1] if self._open else ""
        self._open.append(tag)
        check_limit("levels of nesting", len(self._open), self.source)
        if not parent and tag not in ("graphml", "gexf"):
            raise self.source.error(
                f"this XML is <{tag}>, not GraphML or GEXF. Export the graph as one of them"
            )
        if tag == "gexf":
            self._default = 1.0  # as GEXF specifies
        elif tag == "graph":
            self._graphs += len(self._open) == 2
            self._usually_directed |= "directed" in (
                attributes.get("edgedefault"),
                attributes.get("defaultedgetype"),
            )
        elif tag in ("key", "attribute"):
            title = attributes.get("attr.name") or attributes.get("title") or attributes.get("id", "")
            self._in_weight_key = title.lower() == "weight" and attributes.get("for") != "node"
            self._weight_key = attributes["id"] if self._in_weight_key else self._weight_key
        elif tag == "node" and parent in ("graph", "nodes"):
            self.nodes.append(attributes["id"].strip())
        elif tag == "edge" and parent in ("graph", "edges"):
            self.ends += [attributes["source"].strip(), attributes["target"].strip()]
            self.weights.append(as_weight(attributes.get("weight", self._default)))
            said = attributes.get("directed") or attributes.get("type", "")
            one_way, two_way = said in ("true", "directed"), said in ("false", "undirected", "mutual")
            self.directed.append(one_way or (self._usually_directed and not two_way))
        elif tag == "attvalue" and self._open[-3] == "edge" and attributes.get("for", "") == self._weight_key:
            self.weights[-1] = as_weight(attributes.get("value"))
        elif (tag, parent) in (("data", "edge"), ("default", "key")):
            is_weight = (
                attributes.get("key", "") == self._weight_key if tag == "data" else self._in_weight_key
            )
            self._text = [] if is_weight else None
        self._follow_figures(tag, parent, attributes)
        if tag == "hyperedge" or self._graphs > 1:
            raise self.source.error("it holds hyperedges or several graphs. Save one plain graph")

    def _follow_figures(self, tag: str, parent: str, attributes: dict[str, str]) -> None:
        if tag == "attributes" or tag == "key":
            self._class = attributes.get("class") or attributes.get("for", "all")
        kinds = [kind for kind in self.attributes if self._class in (kind, "all")]
        if tag in ("key", "attribute"):
            name = attributes.get("attr.name") or attributes.get("title") or attributes.get("id", "")
            self._last_name = name * bool(figure_of(name))
            self._names |= {(kind, attributes.get("id", "")): self._last_name for kind in kinds}
        elif tag == "default" and self._last_name and kinds:
            self._into = self._defaults[kinds[0]], self._last_name
        elif tag in self.attributes and parent in ("graph", f"{tag}s"):
            self.attributes[tag].append(dict(self._defaults[tag]))
        elif tag in ("data", "attvalue") and len(self._open) > 3:
            kind = self._open[-2 if tag == "data" else -3]
            if name := self._names.get((kind, attributes.get("key") or attributes.get("for", "")), ""):
                self._into = self.attributes[kind][-1], name
        if self._into:
            self._into[0][self._into[1]] = attributes.get("value", "")

    def characters(self, text: str) -> None:
        if self._into:
            self._into[0][self._into[1]] += text
        if self._text is not None:
            self._text.append(text)

    def end(self, name: str) -> None:
        tag, self._into = self._open.pop(), None
        if self._text is not None:
            value, self._text = as_weight("".join(self._text)), None
            if tag == "default":
                self._default = value
            else:
                self.weights[-1] = value

    def refuse_entity(self, *declaration: object) -> None:
        raise self.source.error(
            "it declares XML entities, which can expand without limit. Remove the DOCTYPE"
        )


def read_xml(source: Source) -> Edges:
    graph, parser = _XmlGraph(source), expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = graph.start, graph.end
    parser.CharacterDataHandler, parser.EntityDeclHandler = graph.characters, graph.refuse_entity
    with source.parsing("GraphML or GEXF"):
        parser.Parse(source.text.lstrip(), True)
    return _declared(
        source, graph.nodes, graph.ends, graph.weights, graph.directed, *graph.attributes.values()
    )


def read_json(source: Source) -> Edges:
    with source.parsing("node-link JSON"):
        return from_node_link(source, source.json())


def _lowered(record: dict[str, Any]) -> dict[str, Any]:
    return {key.lower(): value for key, value in record.items()}


def from_node_link(source: Source, document: Any) -> Edges:
    document = _lowered(document) if isinstance(document, dict) else {}
    links = next((document[key] for key in ("links", "edges") if isinstance(document.get(key), list)), None)
    if links is None:
        raise source.error('node-link JSON has a list "links" or "edges", and this has none. Add it')
    links = [
        _lowered(link)
        if isinstance(link, dict)
        else dict(zip(("source", "target", "weight"), link, strict=False))
        for link in links
    ]
    records = [
        _lowered(node) if isinstance(node, dict) else {"id": node} for node in document.get("nodes", [])
    ]
    ends = [link[end] for link in links for end in ("source", "target")]
    by_position = all(isinstance(end, int) for end in ends)
    key = next((key for key in ("id", "key", "name") if all(key in record for record in records)), None)
    if key is None or (
        ends and by_position and records and not any(str(r[key]).isdecimal() for r in records)
    ):
        nodes = [str(position) for position in range(len(records))]  # as d3 and early networkx wrote links
    else:
        nodes = [str(record[key]) for record in records]
    weights = [as_weight(link.get("weight", link.get("value"))) for link in links]
    directed = document.get("directed") is True
    return _declared(source, nodes, [str(end) for end in ends], weights, directed, links, records)


_GML_TOKEN = re.compile(r'"[^"]*"|#.*|[\[\]]|[^\s\[\]"]+')


def read_gml(source: Source) -> Edges:
    """Keeps the keys that make the graph and lets networkx parse those. The rest is what it trips over."""
    import networkx as nx

    tokens = [token for token in _GML_TOKEN.findall(source.text) if token[0] != "#"]
    source.check_nesting("".join(token for token in tokens if token in "[]"))
    kept: list[str] = []
    path: list[str] = []
    key = None
    for token in tokens:
        if token == "]":
            kept += ["]"] * (tuple(path) in _GML_KEYS)
            path, key = path[:-1], None
        elif key is None:
            key = token.lower()
        elif token == "[":
            path, key = [*path, key], None
            kept += [f"{path[-1]} [{' multigraph 1' * (len(path) == 1)}"] * (tuple(path) in _GML_KEYS)
        else:
            is_figure = (
                len(path) == 2
                and tuple(path) in _GML_KEYS
                and key.isidentifier()
                and key.isascii()
                and figure_of(key)
            )
            if is_figure or key in _GML_KEYS.get(tuple(path), ()):
                value = token.strip('"').strip().encode("ascii", "xmlcharrefreplace").decode()
                kept.append(f"{key} {int(value == '1')}" if key == "directed" else f'{key} "{value}"')
            key = None
    with source.parsing("GML"):
        graph = nx.parse_gml(kept, label=None)
        records = list(graph.edges(data=True))
    weights = [as_weight(data.get("weight", data.get("value"))) for _, _, data in records]
    ends = [str(end) for record in records for end in record[:2]]
    attributes = [data for _, _, data in records], list(graph.nodes.values())
    return named_edges([str(node) for node in graph], ends, weights, graph.is_directed(), *attributes)


_GML_KEYS: dict[tuple[str, ...], tuple[str, ...]] = {
    ("graph",): ("directed",),
    ("graph", "node"): ("id",),
    ("graph", "edge"): ("source", "target", "weight", "value"),
}
