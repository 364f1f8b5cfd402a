"""The figures of a study."""

from __future__ import annotations

import math
import re
import textwrap
from collections import defaultdict

import numpy as np

from consensus.display import size
from consensus.drawing import canvas
from consensus.drawing.curves import draw_curves, draw_quantity, mark_events_of
from consensus.drawing.graphs import DRAWN_NODES, draw_traffic
from consensus.drawing.looks import looks
from consensus.driver.result import REACHED
from consensus.errors import muted
from consensus.experiments.outcome import POINTS
from consensus.mpi.team import Team
from consensus.studies import scaling
from consensus.studies.case import LISTED_EDGES, Record, placement_of
from consensus.studies.curves import Curves, in_one_panel
from consensus.studies.keys import OWN, words_for
from consensus.studies.plan import Case, Plan
from consensus.studies.results import Panels, Row

#: By the case's key.
Records = dict[str, Record]
MOST_PANELS = 36
BITS = "bits per directed link"
#: A slope over a narrower range than this factor would be noise.
FITTED_RANGE = 1.5


def _grid(
    count: int, height: float, width: float = 3.3, alike: int = 0
) -> tuple[canvas.Figure, list[canvas.Axes]]:
    """If the panels come in `alike` equal groups, each group gets a row."""
    columns = count if count <= 3 else 4 if count % 4 == 0 or count > 9 else 3
    columns = count // alike if alike and count % alike == 0 and 2 <= count // alike <= 4 else columns
    rows = math.ceil(count / columns)
    figure = canvas.new_figure(max(6.0, width * columns), height * rows + 0.6)
    return figure, [figure.add_subplot(rows, columns, position + 1) for position in range(count)]


def _wrapped(title: str) -> str:
    return textwrap.fill(title, 32, max_lines=3, placeholder="...")


def courses(
    curves: Curves,
    cost: str,
    quantity: str,
    accuracy: float,
    label: str | None = None,
    *,
    together: bool = False,
) -> canvas.Figure:
    """Draw a quantity against a cost, in a panel for each graph and setting, or in one for all."""
    lines = curves.lines(cost, quantity)
    shown = list((in_one_panel(lines) if together else lines).items())[:MOST_PANELS]
    if together:
        figure = canvas.new_figure(6.8, 4.8)
        grid = [figure.add_subplot()]
    else:
        graphs = {next(iter(curves.panels[title].values()))[0]["graph"] for title, _ in shown}
        figure, grid = _grid(len(shown), 2.7, alike=len(graphs))
    for axes, (title, methods) in zip(grid, shown, strict=True):
        draw_quantity(axes, methods, BITS if cost == "bits" else cost, quantity, accuracy, label)
        if cost in POINTS and not together:
            firsts = {name: curves.outcomes[rows[0]["case"]] for name, rows in curves.panels[title].items()}
            mark_events_of(axes, {name: own.marks(POINTS.index(cost)) for name, own in firsts.items()})
        axes.set_title(title if together else _wrapped(title))
    canvas.add_legend(figure)
    return figure


def efficiency(found: scaling.Series, *, weak: bool) -> canvas.Figure:
    figure = canvas.new_figure(6.8, 4.6)
    axes = figure.add_subplot(ylim=(0, 1.2))
    shares = {name: [list(scaling.efficiencies(own, weak=weak).items())] for name, own in found.items()}
    draw_curves(axes, shares, "ranks", "efficiency")
    axes.set_ylim(0, max(1.2, 1.1 * max(share for (own,) in shares.values() for _, share in own)))
    axes.axhline(1, color="#888888", linewidth=0.7, linestyle=":")
    axes.set_xticks(ranks := sorted({count for own in found.values() for count in own}), map(str, ranks))
    canvas.add_legend(figure)
    return figure


def sweep(plan: Plan, rows: list[Row], key: str, cost: str) -> canvas.Figure:
    """The cost of the runs that reached the accuracy, against one swept key. Bars span the seeds."""
    values = list({repr(swept[key]): swept[key] for swept in plan.swept}.values())
    numeric = all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)
    values = sorted(values) if numeric else values
    found: dict[str, dict[tuple[str, int], list[float]]] = defaultdict(lambda: defaultdict(list))
    for row, swept in zip(rows, plan.swept, strict=True):
        title = ", ".join([row["graph"], *(words_for(*pair) for pair in swept.items() if pair[0] != key)])
        found[title][row["label"], values.index(swept[key])] += [row[cost]] * (row["status"] in REACHED)
    figure, grid = _grid(min(len(found), MOST_PANELS), 2.9)
    places = np.array(values if numeric else range(len(values)), dtype=float)
    for axes, (title, costs) in zip(grid, found.items(), strict=False):
        for method, look in looks(dict.fromkeys(row["label"] for row in rows)).items():
            seeds = (costs[method, i] or [np.nan] for i in range(len(values)))
            least, middle, most = np.array([np.percentile(own, [0, 50, 100]) for own in seeds]).T
            axes.vlines(places, least, most, color=look.color, linewidth=1)
            axes.plot(
                places,
                middle,
                label=canvas.legend_name(method),
                markersize=5,
                linewidth=1.3,
                **look._asdict(),
            )
        axes.set(title=_wrapped(title), xlabel=key.removeprefix(OWN), ylabel=cost.replace("_", " "))
        axes.set_yscale(canvas.scale_for(value for own in costs.values() for value in own))
        axes.set_xscale(canvas.scale_for(places) if numeric and places.min() > 0 else "linear")
        canvas.tidy(axes)
        if not numeric:
            labels = [textwrap.shorten(words_for(key, value), 40) for value in values]
            crowded = sum(map(len, labels)) > 30
            axes.set_xticks(places, labels, rotation=25 * crowded, ha="right" if crowded else "center")
            axes.set_xlim(-0.4, len(values) - 0.6)
    canvas.add_legend(figure)
    return figure


def condition(panels: Panels) -> canvas.Figure:
    figure = canvas.new_figure(6.8, 4.6)
    axes = figure.add_subplot(xlabel="condition number of the Laplacian", ylabel="overall rounds")
    _draw_slopes(axes, panels, "condition", "overall_rounds")
    canvas.add_legend(figure)
    return figure


def growth(panels: Panels, link: str) -> canvas.Figure | None:
    """Predicted seconds against nodes, for each family of graphs that comes in several sizes."""
    families: dict[str, Panels] = defaultdict(dict)
    for title, methods in panels.items():
        families[re.sub(r":[\dx]+", "", title, count=1)][title] = methods
    swept = [(name, members) for name, members in families.items() if len(members) > 1][:MOST_PANELS]
    if not swept:
        return None
    figure, grid = _grid(len(swept), 4.0, width=4.0)
    for axes, (name, members) in zip(grid, swept, strict=True):
        axes.set(title=_wrapped(name), xlabel="nodes", ylabel=f"predicted seconds ({link})")
        _draw_slopes(axes, members, "nodes", "predicted_seconds")
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), frameon=False)
    return figure


def _draw_slopes(axes: canvas.Axes, panels: Panels, along: str, up: str) -> None:
    """Log against log for the runs that reached the accuracy, with each method's least-squares line."""
    axes.set(xscale="log", yscale="log")
    for method, look in looks(next(iter(panels.values()))).items():
        groups = [
            [row for row in rows[method] if row["status"] in REACHED and row[along] and row[up]]
            for rows in panels.values()
        ]
        points = [np.array([(row[along], row[up]) for row in group]) for group in groups if group]
        if not points:
            continue
        least, middle, most = np.array(
            [np.percentile(seeds, [0, 50, 100], axis=0) for seeds in points]
        ).swapaxes(0, 1)
        (across, above), colour, label = np.log(np.concatenate(points)).T, look.color, method
        if np.ptp(across) > math.log(FITTED_RANGE):
            slope, offset = np.polyfit(across, above, 1)
            ends = np.array([across.min(), across.max()])
            axes.plot(
                np.exp(ends),
                np.exp(offset + slope * ends),
                color=colour,
                linewidth=1,
                linestyle=look.linestyle,
            )
            label = f"{method}, slope {slope:.2f}"
        xerr, yerr = np.stack([middle - least, most - middle]).transpose(2, 0, 1)
        axes.errorbar(*middle.T, yerr, xerr, fmt="none", color=colour, elinewidth=1)
        axes.plot(*middle.T, look.marker, color=colour, markersize=5, label=canvas.legend_name(label))
    if not axes.has_data():
        axes.set(xlim=(1, 10), ylim=(1, 10))
        axes.text(0.5, 0.5, "no run reached the accuracy", transform=axes.transAxes, ha="center")
    canvas.tidy(axes)


def topologies(plan: Plan, panels: Panels, records: Records) -> canvas.Figure:
    """Each graph and setting, under the method that sent the fewest bytes."""
    cases, shown = dict(zip(plan.keys, plan.cases, strict=True)), []
    for title, methods in panels.items():
        ran = [row for rows in methods.values() for row in rows if row["bytes"] is not None]
        shown += (
            [(title, min(ran, key=lambda row: (row["status"] not in REACHED, row["overall_bytes"])))]
            if ran
            else []
        )
    shown = shown[:MOST_PANELS]
    figure, grid = _grid(max(1, len(shown)), 2.9, alike=len({row["graph"] for _, row in shown}))
    for axes in grid:
        axes.set_axis_off()
    for axes, (title, row) in zip(grid, shown, strict=False):
        busiest = f"\nbusiest node: {size(row['busiest_bytes'])}" if row["busiest_bytes"] else ""
        axes.set_title(f"{_wrapped(title)}\n{_wrapped(row['label'])}{busiest}", fontsize=9)
        if not 0 < row["edges"] <= LISTED_EDGES or row["nodes"] > DRAWN_NODES:
            axes.text(0.5, 0.5, f"{row['edges']:,} edges: not drawn", transform=axes.transAxes, ha="center")
        else:
            record = records[row["case"]]
            edges = record.get("edges") or _even_edges(cases[row["case"]], row)
            draw_traffic(axes, edges, record["outcome"].get("bottleneck"))
    return figure


def _even_edges(case: Case, row: Row) -> list[tuple[object, ...]]:
    """An early record of format 1 has only the totals."""
    with muted():
        shape = placement_of(case, Team()).whole.to_networkx().to_directed()
    return [(*ends, row["messages"] / shape.size(), row["bytes"] / shape.size(), 0) for ends in shape.edges]
