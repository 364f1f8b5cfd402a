"""The names under which files and graphs give the speed of a link or a node, and their units."""

from __future__ import annotations

import re
from functools import lru_cache

#: Each figure, and its other names.
NAMES = {
    "latency": ("latency", "rtt", "roundtrip", "ping"),
    "bandwidth": ("bandwidth",),
    "capacity": ("capacity", "linkspeedraw"),
    "distance": ("distance", "dist"),
    "compute": ("compute",),
    "latitude": ("latitude", "lat"),
    "longitude": ("longitude", "lon", "lng"),
}
SECONDS = {
    "s": 1.0,
    "seconds": 1.0,
    "ms": 1e-3,
    "milliseconds": 1e-3,
    "us": 1e-6,
    "µs": 1e-6,
    "microseconds": 1e-6,
}
#: By figure, the units that may follow its name.
UNITS = {
    "latency": SECONDS,
    "compute": SECONDS,
    "bandwidth": {"mbps": 1e6 / 8, "gbps": 1e9 / 8},
    "capacity": {"mbps": 1e6, "gbps": 1e9},
    "distance": {"km": 1.0},
}


@lru_cache(1024)
def figure_of(name: object) -> tuple[str, float] | None:
    """What a name such as `latency_ms` or `Round trip (ms)` stands for, and its factor to the usual unit."""
    word, *more = re.findall(r"[^\W_]+", re.sub(r"round.trip", "roundtrip", str(name).lower())) or [""]
    figure = next((figure for figure, names in NAMES.items() if word in names), None)
    if figure is None or len(more) > 1 or (more and more[0] not in UNITS.get(figure, ())):
        return None
    both_ways = figure == "latency" and word != "latency"
    return figure, (UNITS[figure][more[0]] if more else 1.0) / (1 + both_ways)
