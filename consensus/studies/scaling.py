"""Strong and weak scaling, from a study that sweeps `ranks`."""

from __future__ import annotations

import re
from collections import defaultdict
from statistics import median
from typing import Any

from consensus.studies.keys import words_for
from consensus.studies.results import Row

#: A series' name -> ranks -> the seconds of an iteration, as the median over the seeds.
Series = dict[str, dict[int, float]]
HEAD = ("runs", "ranks", "ms an iteration", "speed-up", "efficiency")


def series(rows: list[Row], swept: list[dict[str, Any]], *, weak: bool) -> Series:
    """Group the runs of one graph; or if `weak`, those of one family with as many nodes to a rank."""
    found: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    for row, own in zip(rows, swept, strict=True):
        if row["ranks"] and row["iterations"]:
            family = re.sub(r":[\dx]+", "", row["graph"], count=1)
            graph = f"{family}, {row['nodes'] / row['ranks']:g} nodes a rank" if weak else row["graph"]
            others = (words_for(*pair) for pair in own.items() if pair[0] != "ranks")
            found[", ".join([row["label"], graph, *others])][row["ranks"]].append(
                row["seconds"] / row["iterations"]
            )
    return {
        name: {ranks: median(by_ranks[ranks]) for ranks in sorted(by_ranks)}
        for name, by_ranks in found.items()
        if len(by_ranks) > 1
    }


def efficiencies(seconds: dict[int, float], *, weak: bool) -> dict[int, float]:
    """Return the work that a rank does in a second, relative to the run on the fewest ranks."""
    fewest = min(seconds)
    return {ranks: seconds[fewest] / own * (1 if weak else fewest / ranks) for ranks, own in seconds.items()}


def table(found: Series, *, weak: bool) -> list[list[str]]:
    return [
        [
            name,
            str(ranks),
            f"{1e3 * seconds[ranks]:.3g}",
            f"{share * ranks / min(seconds):.2f}",
            f"{share:.0%}",
        ]
        for name, seconds in found.items()
        for ranks, share in efficiencies(seconds, weak=weak).items()
    ]
