"""Runs that end at a limit are compared by what they have reached at a cost that all of them have paid."""

from __future__ import annotations

import csv
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

import numpy as np

from consensus.driver.result import REACHED
from consensus.studies.curves import Curves
from consensus.studies.results import CUT_SHORT

COLUMNS = ("panel", "method", "cost", "budget", "quantity", "seeds", "mean", "deviation", "min", "max")


@dataclass(frozen=True)
class Cell:
    """One quantity of one method at the budget, for each seed. NaN stands for a run without a value."""

    panel: str
    method: str
    cost: str
    budget: float
    quantity: str
    values: tuple[float, ...]

    @property
    def mean(self) -> float:
        return fmean(self.values)

    @property
    def deviation(self) -> float:
        return float(np.std(self.values, ddof=1)) if len(self.values) > 1 else 0.0

    def __str__(self) -> str:
        if missing := sum(not math.isfinite(value) for value in self.values):
            return f"{missing} of {len(self.values)} without a value" if len(self.values) > 1 else "-"
        return f"{self.mean:.4g}" + f" ± {self.deviation:.2g}" * (len(self.values) > 1)

    def row(self) -> list[object]:
        spread = self.deviation, np.min(self.values), np.max(self.values)
        return [
            self.panel,
            self.method,
            self.cost,
            self.budget,
            self.quantity,
            len(self.values),
            self.mean,
            *spread,
        ]


def cells(curves: Curves, cost: str, quantity: str) -> Iterator[Cell]:
    """Yield the cells of each panel in which a run was cut short.

    The budget is the least that such a run used. A value is the last that was measured within the budget.
    """
    for title, methods in curves.lines(cost, quantity).items():
        rows = curves.panels[title]
        ends = [
            curve[-1, 0]
            for label, seeds in methods.items()
            for curve, row in zip(seeds, rows[label], strict=True)
            if row["status"] in CUT_SHORT and len(curve)
        ]
        for label, seeds in methods.items() if ends else ():
            within = (curve[curve[:, 0] <= min(ends), 1] for curve in seeds)
            values = [
                float(own[-1]) if len(own) and row["status"] in (*REACHED, *CUT_SHORT) else math.nan
                for own, row in zip(within, rows[label], strict=True)
            ]
            yield Cell(title, label, cost, float(min(ends)), quantity, tuple(values))


def mean_places(found: list[Cell]) -> dict[str, float]:
    """Return each method's mean place in the panels, where the smallest mean is first.

    The best comes first.
    """
    by_panel: dict[str, dict[str, float]] = defaultdict(dict)
    for cell in found:
        value = abs(cell.mean) if cell.quantity == "suboptimality" else cell.mean
        by_panel[cell.panel][cell.method] = value if math.isfinite(value) else math.inf
    places: dict[str, list[int]] = defaultdict(list)
    for values in by_panel.values():
        for method, value in values.items():
            places[method].append(1 + sum(other < value for other in values.values()))
    return dict(sorted(((method, fmean(own)) for method, own in places.items()), key=lambda pair: pair[1]))


def first_table(path: Path) -> tuple[str, list[list[str]]]:
    """Return from budget.csv what its first cells measure, and a row of text for each of them."""
    with path.open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    cost, quantity = rows[0]["cost"], rows[0]["quantity"]
    body = [
        [
            row["panel"],
            row["method"],
            f"{float(row['budget']):,.6g}",
            *(f"{float(row[name]):.4g}" if row[name] else "-" for name in ("mean", "deviation")),
        ]
        for row in rows
        if (row["cost"], row["quantity"]) == (cost, quantity)
    ]
    return f"{quantity.capitalize()} at a common cost in {cost}".replace("_", " "), body
