"""The course of runs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from consensus.drawing.canvas import Axes, legend_name, scale_for, tidy
from consensus.drawing.looks import looks

#: Pairs of a cost and a value.
Curve: TypeAlias = Sequence[Sequence[float]]
#: Markers lie this share of the axes' diagonal apart, and each curve's begin a little later.
MARKER_GAP, MARKER_SHIFT = 0.2, 0.035
NAMED_EVENTS = 8


def draw_curves(axes: Axes, curves: Mapping[str, Sequence[Curve]], across: str, up: str) -> None:
    """`curves` holds for each method one curve per seed."""
    scale = scale_for(curve[-1][0] for seeds in curves.values() for curve in seeds if len(curve))
    axes.set(xscale=scale, xlabel=across.replace("_", " "), ylabel=up)
    for order, (method, look) in enumerate(looks(curves).items()):
        for curve in filter(len, curves[method]):
            costs, values = np.array(curve, dtype=float).T
            axes.plot(
                costs if "seconds" in across else np.maximum(costs, scale == "log"),
                np.where(np.abs(values) < 1e100, values, np.nan),
                label=legend_name(method),
                linewidth=1.5 if len(curves[method]) == 1 else 1.0,
                markevery=(order * MARKER_SHIFT % MARKER_GAP, MARKER_GAP) if len(curve) > 2 else None,
                markersize=4.5,
                **look._asdict(),
            )
    if not axes.has_data():
        axes.set_xlim(1, 10)
        axes.text(0.5, 0.5, "no run", transform=axes.transAxes, ha="center")
    tidy(axes)


def draw_errors(axes: Axes, curves: Mapping[str, Sequence[Curve]], cost: str, accuracy: float) -> None:
    axes.set(yscale="log", ylim=(accuracy / 5, 5))
    draw_curves(axes, curves, cost, "relative error")
    axes.axhline(accuracy, color="#888888", linewidth=0.7, linestyle=":")


def draw_history(axes: Axes, method: str, history: Sequence[Any]) -> None:
    axes.set(yscale="log", title=method)
    names = {"disagreement": "disagreement", "change per iteration": "change"}
    curves = {
        label: [
            [
                (record.overall_rounds or record.exchanges, value)
                for record in history
                if (value := getattr(record, name)) > 0
            ]
        ]
        for label, name in names.items()
    }
    draw_curves(axes, curves, "overall rounds", "distance")
    add_legend_to(axes)


def mark_events(axes: Axes, events: Sequence[tuple[float, str]], colour: Any = "#888888") -> None:
    """An upright line at each cost. Words are left out where there would be too many to read."""
    for cost, what in events:
        axes.axvline(cost, color=colour, linewidth=0.7, linestyle="--", alpha=0.7)
        if what and len(events) <= NAMED_EVENTS:
            place = {"xycoords": ("data", "axes fraction"), "rotation": 90, "ha": "right", "va": "bottom"}
            axes.annotate(what[:40], (cost, 0.02), fontsize=7, color="#555555", parse_math=False, **place)


def mark_events_of(axes: Axes, events: Mapping[str, Sequence[tuple[float, str]]]) -> None:
    """Each method meets the events at its own cost. The first one's are named."""
    for order, (method, look) in enumerate(looks(events).items()):
        mark_events(axes, [(cost, what * (order == 0)) for cost, what in events[method]], look.color)


def add_legend_to(axes: Axes) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False, handlelength=3)
