"""The names under which files and graphs give the speed of a link or a node, and their units."""

from __future__ import annotations

import math
import re
from functools import lru_cache
from typing import NamedTuple

from consensus.formats.numbers import looks_numeric
from consensus.topology.graph import as_weight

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
#: The words for a time that are too short to be found in a title, and so count only after a name or a number.
SHORT_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6, "μs": 1e-6, "ns": 1e-9}
KILOMETRES = {"km": 1.0, "m": 1e-3, "mi": 1.609344, "miles": 1.609344}
_RATE = re.compile(r"(?i)([kmgt]i?|kilo|mega|giga|)(bits?|bytes?|b)(ps|[/_ ](?:per[_ ])?s(?:ec(?:ond)?)?|)")
_QUANTITY = re.compile(r"(.*[\d.])\s*([^\W\d_][^\d]*)")


def unit_factor(figure: str, unit: str) -> float | None:
    """Return the factor from a unit to the figure's usual one; None if it is no unit of that figure."""
    if figure in ("latency", "compute"):
        return (SECONDS | SHORT_SECONDS).get(unit.lower())
    if figure == "distance":
        return KILOMETRES.get(unit.lower())
    if figure not in ("bandwidth", "capacity") or not (rate := _RATE.fullmatch(unit)):
        return None
    prefix, amount = rate[1].lower(), rate[2]
    # A header in capitals throughout, as MBPS, does not mean its B.
    in_bytes = amount.lower().startswith("byte") or (amount == "B" and rate[3] != "PS")
    base = 1024.0 if prefix.endswith("i") else 1000.0
    bits = base ** ("kmgt".index(prefix[0]) + 1 if prefix else 0) * (8 if in_bytes else 1)
    return float(bits / 8 if figure == "bandwidth" else bits)


def split_unit(cell: str) -> tuple[str, str]:
    """Return the number and the unit of a cell such as `61.25ms`; or the whole cell, if it has no unit."""
    found = _QUANTITY.fullmatch(cell.strip())
    return (found[1], found[2]) if found and looks_numeric(found[1]) else (cell, "")


def is_timed(cell: str) -> bool:
    """Tell whether a cell is a number with a unit of time."""
    return unit_factor("latency", split_unit(cell)[1]) is not None


class Heading(NamedTuple):
    """What the name of a column or an attribute says."""

    figure: str
    unit: str
    is_round_trip: bool

    def amount(self, value: object) -> float:
        """Return a value in the figure's usual unit, or NaN. Its own unit wins over the heading's."""
        number, unit = split_unit(value) if isinstance(value, str) else (value, "")
        factor = unit_factor(self.figure, unit or self.unit) if unit or self.unit else 1.0
        return as_weight(number) * (factor or math.nan) / (1 + self.is_round_trip)


@lru_cache(1024)
def figure_of(name: object) -> Heading | None:
    """Read a name such as `latency_ms` or `Round trip (ms)`. What stands in brackets is taken as a unit."""
    found = re.fullmatch(r"[\W_]*([^\W_]+)(.*)", re.sub(r"(?i)round.trip", "roundtrip", str(name)), re.DOTALL)
    word, rest = (found[1].lower(), found[2]) if found else ("", "")
    figure = next((figure for figure, names in NAMES.items() if word in names), None)
    unit = re.sub(r"^[\W_]+(?:in\W+)?|[\W_]+$", "", rest)
    in_brackets = figure in ("latency", "bandwidth") and rest.strip().startswith(("(", "["))
    if figure is None or (unit and not in_brackets and unit_factor(figure, unit) is None):
        return None
    return Heading(figure, unit, figure == "latency" and word != "latency")
