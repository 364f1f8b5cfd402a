"""Graphs, with their nodes' names or with the traffic that they carried."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from consensus.display import size
from consensus.drawing.canvas import Axes, new_figure, save, style
from consensus.drawing.looks import COLOURS
from consensus.errors import InputError
from consensus.topology.graph import Graph

DRAWN_NODES = 2000
NAMED_NODES = 40
#: Past this, Kamada and Kawai's layout takes seconds.
SPECTRAL_NODES = 300


def _layout(axes: Axes, shape: Any) -> tuple[dict[Hashable, Any], float]:
    """The place of each node, and the area of its dot."""
    import networkx as nx

    shape = shape.to_undirected()
    axes.set(aspect="equal", xlim=(-1.2, 1.2), ylim=(-1.2, 1.2))
    axes.set_axis_off()
    if not nx.is_connected(shape):
        places = nx.spring_layout(shape, weight=None, seed=0)
    else:
        places = (nx.spectral_layout if len(shape) > SPECTRAL_NODES else nx.kamada_kawai_layout)(
            shape, weight=None
        )
    return places, min(60, 2000 / len(shape) + 2)


def _lines(axes: Axes, segments: Sequence[Any], **look: object) -> Any:
    from matplotlib.collections import LineCollection

    return axes.add_collection(LineCollection(segments, zorder=1, **look))


def _mark(axes: Axes, places: dict[Hashable, Any], ends: Sequence[Any], words: str, order: int) -> None:
    """An edge, with a line of text above the drawing."""
    colour = (COLOURS[2], COLOURS[5])[order]
    _lines(axes, [[places[end] for end in ends]], colors=colour, linewidths=7 - 3 * order, alpha=0.45)
    text = f"{words}: {str(ends[0])[:20]} - {str(ends[1])[:20]}"
    axes.text(
        0.5,
        1 - 0.03 * order,
        text,
        transform=axes.transAxes,
        ha="center",
        va="top",
        color=colour,
        parse_math=False,
    )


def draw_traffic(axes: Axes, edges: Sequence[Sequence[Any]], bottleneck: Sequence[Any] | None = None) -> None:
    """Rows of `traffic.COLUMNS`, or of the first five. The half of an edge at a node is what that node
    sent along it: the darker and wider, the more bytes. A cross grows with the share that was lost.
    """
    import networkx as nx

    places, area = _layout(axes, nx.Graph([edge[:2] for edge in edges]))
    edges = [(*edge[:3], edge[6] if len(edge) > 6 else edge[3], edge[4]) for edge in edges]
    used = [edge for edge in edges if edge[3]] or edges
    starts, ends = (np.array([places[edge[end]] for edge in used]) for end in (0, 1))
    messages, sent, lost = np.array([edge[2:] for edge in used], dtype=float).T
    most, halves = max(1, sent.max()), np.stack([starts, (starts + ends) / 2], axis=1)
    lines = _lines(
        axes, list(halves), array=sent, cmap="viridis_r", clim=(0, most), linewidths=0.5 + 2 * sent / most
    )
    axes.scatter(
        *np.array(list(places.values())).T, s=area / 2, color="white", edgecolors="#444444", zorder=2
    )
    if bottleneck:
        _mark(axes, places, bottleneck, "bottleneck", 0)
    if lost.any():
        shares = lost / np.maximum(messages, 1)
        axes.scatter(
            *halves.mean(axis=1).T,
            s=area * shares / shares.max() / 2,
            marker="x",
            color=COLOURS[2],
            linewidths=1,
        )
        axes.text(
            0.5, 0, f"× lost: up to {shares.max():.0%}", transform=axes.transAxes, ha="center", va="top"
        )
    axes.figure.colorbar(
        lines, ax=axes, shrink=0.7, label="sent one way", format=lambda value, _: size(value)
    )


def plot_graph(
    graph: Graph,
    added: Sequence[tuple[Hashable, Hashable]],
    path: Path,
    marked: Mapping[str, Sequence[Any]] | None = None,
) -> None:
    """`marked` has up to two edges, by what is to be said of them."""
    if graph.nodes > DRAWN_NODES:
        raise InputError(f"drawings are limited to {DRAWN_NODES:,} nodes: use --export and a graph viewer")
    with style():
        figure, shape = new_figure(7, 7), graph.to_networkx()
        shape.remove_edges_from(added)
        places, area = _layout(axes := figure.add_subplot(), shape)
        for edges, tint, line in ((shape.edges, "#b0b0b0", "-"), (added, COLOURS[2], "--")):
            _lines(
                axes, [(places[u], places[v]) for u, v in edges], colors=tint, linewidths=0.9, linestyles=line
            )
        for order, (words, ends) in enumerate((marked or {}).items()):
            _mark(axes, places, ends, words, order)
        if shape.is_directed() and shape.edges:
            tails, heads = np.array([(places[u], places[v]) for u, v in shape.edges]).swapaxes(0, 1)
            axes.quiver(
                *tails.T,
                *(0.8 * (heads - tails)).T,
                angles="xy",
                scale_units="xy",
                scale=1,
                width=0.002,
                headwidth=8,
                headlength=10,
                headaxislength=9,
                color="#909090",
            )
        axes.scatter(*np.array(list(places.values())).T, s=area, color=COLOURS[1], zorder=2)
        for name, place in places.items() if graph.nodes <= NAMED_NODES else ():
            axes.annotate(str(name)[:20], place, (0, 6), textcoords="offset points", ha="center", fontsize=8)
        save(figure, path)
