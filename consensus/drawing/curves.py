"""The course of runs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from consensus.arrays import Array
from consensus.drawing.canvas import Axes, legend_name, scale_for, tidy
from consensus.drawing.looks import looks

#: Pairs of a cost and a value.
Curve: TypeAlias = Sequence[Sequence[float]] | Array
#: Markers lie this share of the axes' diagonal apart, and each curve's begin a little later.
MARKER_GAP, MARKER_SHIFT = 0.2, 0.035
NAMED_EVENTS = 8
#: Up to here, single iterations can be told apart on a linear axis.
FEW_ITERATIONS = 100
#: The quantities that tend to zero, and so get a logarithmic axis.
VANISHING = ("error", "suboptimality", "disagreement", "consensus_error", "gradient_norm")
#: Such an axis reaches this factor past the values, but follows a run that diverges only so far up.
MARGIN, RISE = 1.5, 100.0


def draw_curves(axes: Axes, curves: Mapping[str, Sequence[Curve]], across: str, up: str) -> None:
    """`curves` holds for each method one curve per seed. A line is their mean, and a band their range."""
    ends = [curve[-1][0] for seeds in curves.values() for curve in seeds if len(curve)]
    scale = "linear" if across == "iterations" and max(ends, default=0) <= FEW_ITERATIONS else scale_for(ends)
    axes.set(xscale=scale, xlabel=across.replace("_", " "), ylabel=up)
    for order, (method, look) in enumerate(looks(curves).items()):
        if not (seeds := [np.array(curve, dtype=float) for curve in curves[method] if len(curve)]):
            continue
        costs, values = at_common_costs(seeds)
        costs = costs if "seconds" in across else np.maximum(costs, scale == "log")
        axes.plot(
            costs,
            values.mean(axis=0),
            label=legend_name(method),
            linewidth=1.5,
            markevery=(order * MARKER_SHIFT % MARKER_GAP, MARKER_GAP) if len(costs) > 2 else None,
            markersize=4.5,
            **look._asdict(),
        )
        if len(seeds) > 1:
            axes.fill_between(
                costs, values.min(axis=0), values.max(axis=0), color=look.color, alpha=0.2, lw=0
            )
    if not axes.has_data():
        axes.set_xlim(1, 10)
        axes.text(0.5, 0.5, "no run", transform=axes.transAxes, ha="center")
    tidy(axes)


def at_common_costs(seeds: Sequence[Array]) -> tuple[Array, Array]:
    """Return the costs of the longest curve, and each seed's values there, or else its last."""
    costs = max(seeds, key=lambda curve: curve[-1, 0])[:, 0]
    values = np.array(
        [seeds[0][:, 1]] if len(seeds) == 1 else [np.interp(costs, *curve.T) for curve in seeds]
    )
    return costs, np.where(np.abs(values) < 1e100, values, np.nan)


def draw_quantity(
    axes: Axes,
    curves: Mapping[str, Sequence[Curve]],
    cost: str,
    quantity: str,
    accuracy: float,
    label: str | None = None,
) -> None:
    """Draw a quantity of a comparison, on an axis that suits it and fits its values."""
    label = label or ("relative error" if quantity == "error" else quantity.replace("_", " "))
    if quantity not in VANISHING:
        draw_curves(axes, curves, cost, label)
        return
    # Under constraints that x just misses, the loss may lie below its least.
    sizes = {name: [np.abs(own) for own in seeds if len(own)] for name, seeds in curves.items()}
    every = [curve[:, 1] for seeds in sizes.values() for curve in seeds]
    shown = np.concatenate([[], *(own[(own > 0) & (own < 1e100)] for own in every)])
    axes.set_yscale("log")
    if len(shown):
        first = max((own[0] for own in every if own[0] < 1e100), default=0) or shown.max()
        least = max(shown.min() / MARGIN, accuracy / 5 * (quantity == "error"))
        axes.set_ylim(least, max(MARGIN * min(shown.max(), RISE * max(first, np.median(shown))), 2 * least))
    draw_curves(axes, sizes, cost, label)
    if quantity == "error" and len(shown) and shown.min() < MARGIN * accuracy:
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
