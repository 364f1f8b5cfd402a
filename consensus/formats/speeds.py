"""The speeds of a network's links and nodes, from whatever a graph or a file says of them."""

from __future__ import annotations

import os
import re
from itertools import pairwise

import numpy as np

from consensus.arrays import Array
from consensus.errors import InputError, log, plural
from consensus.formats.graphs import GraphSource, load_edges
from consensus.formats.link_figures import LinkFigures, doubts_of_latencies, doubts_of_rates
from consensus.formats.link_words import SECONDS, is_timed
from consensus.formats.text import Hints
from consensus.topology.graph import Edges, Graph, arc_keys, reversed_keys
from consensus.topology.speeds import Speeds

#: Seconds for a link, and for each kilometre of it: the rule of Marfoq, Xu, Neglia and Vidal (2020).
LEAST_LATENCY, LATENCY_PER_KM = 4e-3, 8.5e-6
EARTH_RADIUS_KM = 6371.0
#: In bytes a second, for a link that states none: 1 Gbit/s.
USUAL_BANDWIDTH = 125e6


def read_speeds(
    network: GraphSource,
    file_format: str | None = None,
    hints: Hints | None = None,
    latency: float | None = None,
    bandwidth: float | None = None,
    *,
    noted: bool = False,
) -> Speeds:
    """`latency` and `bandwidth` stand in wherever the network gives none."""
    edges, head = load_edges(network, file_format, hints, noted=noted)
    name, notes = str(network) if isinstance(network, str | os.PathLike) else "the graph", list[str]()
    graph = Graph.from_edges(edges, name, changes=[])

    def edge(record: int) -> str:
        return f"edge {edges.labels[edges.tails[record]]} - {edges.labels[edges.heads[record]]}"

    real = edges.tails != edges.heads
    of_edges = LinkFigures(edges.attributes or [{}] * len(real), name, edge)
    of_nodes = LinkFigures(
        [edges.node_attributes.get(label, {}) for label in edges.labels.tolist()],
        name,
        lambda node: f"node {edges.labels[node]}",
    )
    notes += of_edges.choices() + doubts_of_latencies(of_edges["latency"], of_edges.lacks_unit("latency"))
    if edges.is_matrix and edges.weights is not None and (edges.weights != 1).any():
        entries = LinkFigures([{"latency": own} for own in edges.weights.tolist()], name, edge)
        of_edges.values["latency"] = entries["latency"] * _matrix_unit(head, edges, notes)
    if latency is None:
        of_edges.require_clear_name("latency")
    if bandwidth is None and np.isnan(of_edges["capacity"]).all():
        of_edges.require_clear_name("bandwidth")
    latencies = _latencies(edges, graph, of_edges, of_nodes, notes)
    latencies = np.where(np.isnan(latencies), np.nan if latency is None else latency, latencies)
    for record in np.flatnonzero(np.isnan(latencies) & real)[:1]:
        raise InputError(
            f"{name}: {edge(record)} has no latency. Give each edge a `latency` in seconds or a `distance` "
            "in km, or each node a latitude and a longitude; "
            "or pass --latency (latency= in Python) for the rest"
        )
    rates = np.where(np.isnan(of_edges["bandwidth"]), of_edges["capacity"] / 8, of_edges["bandwidth"])
    if (missing := np.isnan(rates) & real).any() and bandwidth is None:
        if not np.isnan(of_edges["bandwidth"]).all():
            raise InputError(
                f"{name}: {edge(int(missing.argmax()))} has no bandwidth, and others have. Give it one, in "
                "bytes a second; or pass --bandwidth (bandwidth= in Python) for the rest"
            )
        notes.append(f"1 Gbit/s for {plural(int(missing.sum()), 'link')} with no bandwidth")
    notes += doubts_of_rates(rates[real])
    if of_edges.lacks_unit("capacity"):
        notes.append("capacities are in bits a second")
    if notes:
        log.warning("%s: %s", name, "; ".join(notes))
    rates = np.where(np.isnan(rates), bandwidth or USUAL_BANDWIDTH, rates)
    uplinks = np.where(np.isnan(of_nodes["bandwidth"]), np.inf, of_nodes["bandwidth"])
    return Speeds(
        graph, _least(edges, graph, latencies), -_least(edges, graph, -rates), uplinks, of_nodes["compute"]
    )


def _corner(head: str, first_node: object) -> str:
    """The cell above the first node's name. Titles may stand above that."""
    cells = [re.split(r"[,;\t]", line)[0].strip(' "') for line in head.splitlines() if line.strip(" ,;\t")]
    return next(
        (above for above, cell in pairwise(cells) if cell == str(first_node)), cells[0] if cells else ""
    ).lower()


def _matrix_unit(head: str, edges: Edges, notes: list[str]) -> float:
    """The corner cell may say it, as in `Round trip (ms)`. Cells with units are in seconds by now."""
    corner, values = _corner(head, edges.labels[0]), np.asarray(edges.weights)
    unit = next((word for word in re.findall(r"[^\W\d_]+", corner) if word in SECONDS), None)
    cells = re.split(r'[,;\t\r\n"]', head) + head.split()
    unit = "seconds" if any(map(is_timed, cells)) else unit
    both_ways = bool(re.search(r"round.?trip|\brtt|\bping", corner))
    doubt = ". If they are milliseconds, write ms in the corner cell, or divide them by 1,000" * bool(
        unit is None and np.median(values) >= 1
    )
    notes.append(
        f"the entries are {'round trips' if both_ways else 'latencies'} in {unit or 'seconds'}{doubt}"
    )
    return SECONDS[unit or "s"] / (1 + both_ways)


def _latencies(
    edges: Edges, graph: Graph, of_edges: LinkFigures, of_nodes: LinkFigures, notes: list[str]
) -> Array:
    """As given; else from the distance; else from the places of the ends."""
    given, km = of_edges["latency"], of_edges["distance"]
    if (np.isnan(given) & np.isnan(km)).any():
        points = _points(graph, of_nodes["latitude"], of_nodes["longitude"], notes)
        chords = np.linalg.norm(points[edges.tails] - points[edges.heads], axis=1)
        km = np.where(np.isnan(km), 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chords / 2, 1)), km)
    if (np.isnan(given) & ~np.isnan(km)).any():
        notes.append(
            f"latency is {1e3 * LEAST_LATENCY:g} ms, and {1e6 * LATENCY_PER_KM:g} ms for each 1,000 km"
        )
    return np.where(np.isnan(given), LEAST_LATENCY + LATENCY_PER_KM * km, given)


def _points(graph: Graph, latitude: Array, longitude: Array, notes: list[str]) -> Array:
    """On the unit sphere. Maps leave some nodes without a place, and those go among their neighbours."""
    north, east = np.radians(latitude), np.radians(longitude)
    points = np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
    unplaced = lacking = np.isnan(points).any(axis=1)
    while (news := lacking & (graph.adjacency @ ~lacking > 0)).any():
        sums = (graph.adjacency @ np.where(lacking[:, None], 0, points))[news]
        points[news], lacking = sums / np.linalg.norm(sums, axis=1, keepdims=True), lacking & ~news
    if count := int((unplaced & ~lacking).sum()):
        notes.append(f"placed {plural(count, 'node')} without coordinates among their neighbours")
    return np.asarray(points)


def _least(edges: Edges, graph: Graph, by_record: Array) -> Array:
    """For each entry of the graph: the least of its records, or else of those in the other direction."""
    real, found = edges.tails != edges.heads, np.full((2, len(graph.keys)), np.inf)
    keys = arc_keys(edges.tails[real], edges.heads[real])
    for own, direction in zip(found, (keys, reversed_keys(keys)), strict=True):
        np.minimum.at(own, np.searchsorted(graph.keys, direction), by_record[real])
    if not (np.any(edges.directed) or edges.mirrored):
        return np.asarray(found.min(axis=0))
    return np.asarray(np.where(found[0] < np.inf, found[0], found[1]))
