"""Reads the figures of links and nodes from their attributes, and doubts those that are implausible."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from consensus.arrays import Array
from consensus.errors import InputError
from consensus.formats.link_words import NAMES, Fit, Heading, figure_of, split_unit, unit_factor

#: In bytes a second: a modem of 9,600 bit/s, and a fibre of 100 Tbit/s.
PLAUSIBLE_RATES = 1200, 1.25e13
#: In seconds: 30 m of light, and twice the way to the moon.
PLAUSIBLE_LATENCIES = 1e-7, 2.6
EXAMPLES = {"bandwidth": "Mbit/s", "capacity": "Mbit/s", "distance": "km"}


class LinkFigures:
    """Each figure for each record, in its usual unit. It is NaN where a record does not give it."""

    def __init__(
        self, records: Sequence[Mapping[str, Any]], source: str, name_of: Callable[[int], str]
    ) -> None:
        self._source, self._name_of = source, name_of
        self.values = {figure: np.full(len(records), np.nan) for figure in NAMES}
        #: For each figure, the names that were read, and those that may mean something else.
        self._read: dict[str, dict[str, None]] = defaultdict(dict)
        self._passed_over: dict[str, dict[str, None]] = defaultdict(dict)
        #: For each name, a value with a unit and one without.
        self._examples: dict[str, dict[bool, object]] = defaultdict(dict)
        for number, record in enumerate(records):
            self._take(number, record)

    def __getitem__(self, figure: str) -> Array:
        return self.values[figure]

    def _take(self, number: int, record: Mapping[str, Any]) -> None:
        given = [
            (heading, name, value)
            for name, value in record.items()
            if (heading := figure_of(name)) and value is not None and str(value).strip() not in ("", "nan")
        ]
        for heading, name, value in sorted(given, key=lambda own: (own[0].fit, own[0].is_round_trip)):
            if heading.fit == Fit.DOUBTFUL or not np.isnan(self.values[heading.figure][number]):
                self._passed_over[heading.figure][name] = None
            else:
                self.values[heading.figure][number] = self._amount(number, heading, name, value)
                self._read[heading.figure][name] = None

    def _amount(self, number: int, heading: Heading, name: str, value: object) -> float:
        figure, amount = heading.figure, heading.amount(value)
        own_unit = split_unit(value)[1] if isinstance(value, str) else ""
        is_place = figure in ("latitude", "longitude")
        for unit, text in ((heading.unit, name), (own_unit, value)):
            if unit and not is_place and unit_factor(figure, unit) is None:
                raise InputError(
                    f"{self._source}: the unit in {text!r} is not known for a {figure}. Write one such as "
                    f"{EXAMPLES.get(figure, 'ms')}"
                )
        if figure in ("bandwidth", "capacity"):
            is_valid, wanted = amount > 0, "above 0"
        elif is_place:
            is_valid, wanted = abs(amount) <= 360, "of degrees"
        else:
            is_valid, wanted = 0 <= amount < np.inf, "of at least 0"
        if not is_valid:
            raise InputError(
                f"{self._source}: {self._name_of(number)} has the {name} {value!r:.30}. "
                f"Give a number {wanted}"
            )
        if amount:
            self._examples[name].setdefault(bool(heading.unit or own_unit), value)
        if len(examples := self._examples[name]) == 2:
            raise InputError(
                f"{self._source}: the {name} {examples[False]!r} has no unit, and {examples[True]!r} has "
                "one. Add it"
            )
        return amount

    def lacks_unit(self, figure: str) -> bool:
        return any(False in self._examples[name] for name in self._read[figure])

    def require_clear_name(self, figure: str) -> None:
        """Refuse records that name a figure only in words which may mean something else."""
        for name in () if self._read[figure] else self._passed_over[figure]:
            raise InputError(
                f"{self._source}: {name!r} may not be the link's {figure}. If it is, name it {figure} with "
                f"its unit; if not, pass --{figure} ({figure}= in Python)"
            )

    def choices(self) -> list[str]:
        """Return a note for each figure that several names could give."""
        return [
            f"read {next(iter(self._read[figure]))!r}, and not {next(iter(others))!r}"
            for figure, others in self._passed_over.items()
            if others and self._read[figure]
        ]


def doubts_of_latencies(seconds: Array, lack_unit: bool) -> list[str]:
    positive = seconds[seconds > 0]
    if not len(positive):
        return []
    typical = float(np.median(positive))
    if lack_unit and typical >= 1:
        return [
            "the latencies are in seconds. If they are milliseconds, add _ms to their name, or divide them "
            "by 1,000"
        ]
    least, most = PLAUSIBLE_LATENCIES
    return [] if least <= typical <= most else [f"a typical link takes {typical:g} seconds: check the unit"]


def doubts_of_rates(bytes_a_second: Array) -> list[str]:
    least, most = PLAUSIBLE_RATES
    if (bytes_a_second < least).any():
        return [
            f"a link carries only {np.nanmin(bytes_a_second):g} bytes a second. If that is in Mbit/s, add "
            "_mbps to its name"
        ]
    finite = bytes_a_second[np.isfinite(bytes_a_second)]
    return (
        [f"a link carries {finite.max():g} bytes a second: check the unit"] if (finite > most).any() else []
    )
