"""Which method, or which value of a swept key, costs least."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from statistics import geometric_mean
from typing import Any

import numpy as np

from consensus.driver.result import REACHED
from consensus.network.ledger import OVERALL
from consensus.studies.results import CUT_SHORT, Row, cell, panels_of

#: The columns of `by_seconds`.
RANKED = ("graph", "method", "predicted seconds", "over the best", "overall rounds")


@dataclass(frozen=True)
class Standing:
    name: str
    reached: int
    cases: int
    #: Geometric means of the ratio to the best in the same race; None if it never ran.
    overall_rounds: float | None
    overall_messages: float | None
    overall_bytes: float | None


def _costs(row: Row) -> list[int]:
    return [row[name] for name in OVERALL]


def ranking(entries: Iterable[tuple[Hashable, str, Row]], by: str) -> list[Standing]:
    """Of races, names and rows. A run that fell short counts with what it had used, or the best's if more."""
    races: dict[Hashable, list[tuple[str, Row]]] = defaultdict(list)
    for race, name, row in entries:
        races[race].append((name, row))
    ratios: dict[str, list[list[float]]] = defaultdict(list)
    tally: dict[str, list[bool]] = defaultdict(list)
    for runners in races.values():
        finished = [_costs(row) for _, row in runners if row["status"] in REACHED]
        for name, row in runners:
            tally[name].append(row["status"] in REACHED)
            if finished and row["status"] in (*REACHED, *CUT_SHORT):
                best = np.maximum(1, np.min(finished, axis=0))
                ratios[name].append(np.maximum(1, np.divide(_costs(row), best)).tolist())
    standings = []
    for name, reached in tally.items():
        means: list[Any] = [geometric_mean(column) for column in zip(*ratios[name], strict=True)]
        standings.append(Standing(name, sum(reached), len(reached), *(means or [None] * len(OVERALL))))
    return sorted(standings, key=lambda standing: (-standing.reached, getattr(standing, by) or math.inf))


def by_seconds(rows: list[Row]) -> list[list[str]]:
    """Each graph, method and setting that reached the accuracy at all seeds, from the soonest on."""
    groups = [
        (panel, method, own) for panel, methods in panels_of(rows).items() for method, own in methods.items()
    ]
    timed = sorted(
        (
            float(np.median([row["predicted_seconds"] for row in own])),
            panel,
            method,
            cell(own, "overall_rounds"),
        )
        for panel, method, own in groups
        if all(row["predicted_seconds"] for row in own)
    )
    return [
        [panel, method, f"{seconds:.3g}", f"{seconds / timed[0][0]:.2f}", rounds]
        for seconds, panel, method, rounds in timed
    ]


def of_methods(rows: list[Row], by: str) -> list[Standing]:
    return ranking((((r["graph"], r.get("setting"), r["seed"]), r["label"], r) for r in rows), by)
