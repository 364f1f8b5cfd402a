"""The names under which files and graphs give the speed of a link or a node, and their units."""

from __future__ import annotations

import math
import re
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from consensus.formats.numbers import looks_numeric
from consensus.topology.graph import as_weight

ROUND_TRIPS = ("rtt", "roundtrip", "ping")
#: Each figure, and its other names.
NAMES: dict[str, tuple[str, ...]] = {
    "latency": ("latency", *ROUND_TRIPS),
    "bandwidth": ("bandwidth",),
    "capacity": ("capacity", "linkspeedraw"),
    "distance": ("distance", "dist"),
    "compute": ("compute",),
    "latitude": ("latitude", "lat"),
    "longitude": ("longitude", "lon", "lng"),
}
#: Words that name a link's figure only beside a unit, since roads have speeds and flights have delays too.
LOOSE_NAMES: dict[str, tuple[str, ...]] = {
    "latency": ("delay", "lat"),
    "bandwidth": ("bw", "throughput", "speed", "rate"),
}
#: Words that leave a latency or a bandwidth what it is, as in `avg_rtt`. Others, such as `max`, may not.
NEUTRAL_WORDS = {
    *("avg", "average", "mean", "median", "p50", "typical", "measured", "available", "effective"),
    *("link", "edge", "network", "one", "way", "oneway", "propagation", "time", "in"),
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
_WORD = re.compile(r"[A-Z]?[a-zµμ]+\d*|[A-Z]+(?![a-z])\d*|[^\W_]+")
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


class Fit(IntEnum):
    """How surely a name gives its figure. Of several names for one figure, the surest counts."""

    EXACT = 0
    #: A synonym, or the name with neutral words.
    CLOSE = 1
    #: The name with other words, as in `latency_std`.
    DOUBTFUL = 2


class Heading(NamedTuple):
    """What the name of a column or an attribute says."""

    figure: str
    unit: str
    is_round_trip: bool
    fit: Fit = Fit.EXACT

    def amount(self, value: object) -> float:
        """Return a value in the figure's usual unit, or NaN. Its own unit wins over the heading's."""
        number, unit = split_unit(value) if isinstance(value, str) else (value, "")
        factor = unit_factor(self.figure, unit or self.unit) if unit or self.unit else 1.0
        return as_weight(number) * (factor or math.nan) / (1 + self.is_round_trip)


def _trimmed(text: str) -> str:
    return re.sub(r"^[\W_]+(?:in\W+)?|[\W_]+$", "", text)


def _unit_at_end(figure: str, text: str) -> tuple[str, str]:
    """Split a text into its other words and its unit. What stands in brackets is taken as a unit."""
    for word in _WORD.finditer(text):
        if unit_factor(figure, unit := _trimmed(text[word.start() :])) is not None:
            return text[: word.start()], unit
    if figure in LOOSE_NAMES and text.strip().startswith(("(", "[")):
        return "", _trimmed(text)
    return text, ""


def _read_as(figure: str, word: re.Match[str]) -> Heading | None:
    """Return what a name says if one of its words names the figure."""
    name = word[0].lower()
    between, unit = _unit_at_end(figure, word.string[word.end() :])
    others = {own.lower() for own in _WORD.findall(f"{word.string[: word.start()]} {between}")}
    is_loose = name not in NAMES[figure]
    is_round_trip = bool({name, *others} & set(ROUND_TRIPS))
    is_neutral = others <= NEUTRAL_WORDS.union(NAMES[figure])
    if not others and not is_loose:
        return Heading(figure, unit, is_round_trip)
    if is_loose and not (is_neutral and unit_factor(figure, unit)):
        return None
    if figure not in LOOSE_NAMES and not (figure == "capacity" and is_neutral and unit):
        return None
    return Heading(figure, unit, is_round_trip, Fit.CLOSE if is_neutral else Fit.DOUBTFUL)


@lru_cache(1024)
def figure_of(name: object) -> Heading | None:
    """Read a name such as `latency_ms`, `linkBandwidthMbps` or `Mean round trip (ms)`."""
    text = re.sub(r"(?i)round.?trip", "Roundtrip", str(name)).replace("LinkSpeedRaw", "linkspeedraw")
    found = (
        _read_as(figure, word)
        for word in _WORD.finditer(text)
        for figure, names in NAMES.items()
        if word[0].lower() in names + LOOSE_NAMES.get(figure, ())
    )
    return min(filter(None, found), key=lambda heading: heading.fit, default=None)
