"""A user's figures of merit: of the whole x, and of each node's own."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from consensus.arrays import Array
from consensus.errors import InputError, blame
from consensus.mpi.team import Team

#: One figure, or several by name.
Figures: TypeAlias = float | dict[str, float]
Score: TypeAlias = Callable[[Array], Any]
NodeScore: TypeAlias = Callable[[Any, Array], Any]
#: By name, the count, the sum, the least and the greatest of some nodes' figures.
Summary: TypeAlias = dict[str, tuple[int, float, float, float]]


def as_figures(found: object, source: str) -> Figures:
    try:
        if isinstance(found, Mapping):
            return {str(name): float(value) for name, value in found.items()}
        return float(found)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise InputError(f"{source} must return a number, or a dict of numbers, not {found!r:.60}") from None


def by_name(figures: Figures | None) -> dict[str, float]:
    """Return the figures as a dict, in which a single one is called `score`."""
    return {} if figures is None else dict(figures) if isinstance(figures, dict) else {"score": figures}


def _joined(left: Summary, right: Summary) -> Summary:
    both = left | right
    for name in left.keys() & right.keys():
        (count, total, least, most), other = left[name], right[name]
        both[name] = (
            count + other[0],
            total + other[1],
            np.minimum(least, other[2]),
            np.maximum(most, other[3]),
        )
    return both


@dataclass(frozen=True)
class NodeScores:
    """A `node_score`, with the labels of the nodes here and the team that holds the others."""

    score: NodeScore
    labels: list[Hashable]
    team: Team

    def of(self, rows: Array, counted: Array | None = None) -> dict[str, float]:
        """Return the mean, the least and the greatest figure of the `counted` nodes. All ranks call this."""
        summary: Summary = {}
        for row in range(len(rows)) if counted is None else np.flatnonzero(counted):
            summary = _joined(summary, self._of_node(self.labels[row], rows[row]))
        found: dict[str, float] = {}
        for prefix, (count, total, least, most) in self.team.merge(summary, _joined).items():
            found |= {
                f"{prefix}_mean": total / count,
                f"{prefix}_min": float(least),
                f"{prefix}_max": float(most),
            }
        return found

    def _of_node(self, label: Hashable, x: Array) -> Summary:
        try:
            found = (
                as_figures(self.score(label, np.array(x)), "node_score") if np.isfinite(x).all() else math.nan
            )
        except Exception as error:
            raise blame(label, error) from None
        named = (
            {f"node_{name}": own for name, own in found.items()}
            if isinstance(found, dict)
            else {"node": found}
        )
        return {name: (1, value, value, value) for name, value in named.items()}
