"""The curves of a study's runs, by panel, method and seed."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from consensus.arrays import Array
from consensus.studies.case import Record
from consensus.studies.results import Panels, Row, outcome_of

#: A panel's title -> a method's label -> for each seed, rows of a cost and a value.
Lines = dict[str, dict[str, list[Array]]]
#: Two costs whose ratio differs by less than this factor between runs give the same picture.
ALIKE = 1.1


class Curves:
    """Reads any recorded quantity against any cost."""

    def __init__(self, panels: Panels, records: Mapping[str, Record]) -> None:
        self.panels = panels
        outcomes = {key: outcome_of(record) for key, record in records.items()}
        self.outcomes = outcomes
        self._points = {key: outcome.named_points() for key, outcome in outcomes.items()}
        #: The names of the users' scores.
        self.scores = list(dict.fromkeys(name for own in outcomes.values() for name in own.score_names))

    def has(self, quantity: str) -> bool:
        return any(points and points[-1].get(quantity) is not None for points in self._points.values())

    def of(self, row: Row, cost: str, quantity: str) -> Array:
        """Return one run's pairs. `bits` are those that a directed link has carried on average."""
        across = {"bits": "overall_bytes", "iterations": "iteration"}.get(cost, cost)
        pairs = [(point.get(across), point.get(quantity)) for point in self._points[row["case"]]]
        found = np.array([pair for pair in pairs if None not in pair], float).reshape(-1, 2)
        found[:, 0] *= 8 / max(1, 2 * (row["edges"] or 0)) if cost == "bits" else 1
        return found

    def lines(self, cost: str, quantity: str) -> Lines:
        return {
            title: {label: [self.of(row, cost, quantity) for row in rows] for label, rows in methods.items()}
            for title, methods in self.panels.items()
        }

    def tell_apart(self, cost: str, other: str) -> bool:
        """Tell whether, in some panel, the runs lie otherwise against one cost than against the other."""
        for methods in self.panels.values():
            ratios = [
                row[cost] / row[other]
                for rows in methods.values()
                for row in rows
                if row[cost] and row[other]
            ]
            if ratios and max(ratios) > ALIKE * min(ratios):
                return True
        return False


def in_one_panel(lines: Lines) -> Lines:
    """Return the same curves in one panel, each under a name that says only what sets it apart."""
    labels = {label for methods in lines.values() for label in methods}
    words = [title.split(", ") for title in lines]
    common = [word for word in words[0] if all(word in own for own in words)]

    def name(label: str, own: list[str]) -> str:
        apart = ", ".join(word for word in own if word not in common)
        return ", ".join(filter(None, (label * (len(labels) > 1 or not apart), apart)))

    curves = {
        name(label, own): seeds
        for own, methods in zip(words, lines.values(), strict=True)
        for label, seeds in methods.items()
    }
    return {", ".join([*(labels if len(labels) == 1 else ()), *common]): curves}
