"""Times as people write them: numbers, clock times and dates."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime

from consensus.formats.numbers import whole
from consensus.formats.text import Source

_CLOCK = re.compile(
    r"(?i)(?:^|[ T,]+)(\d{1,3}):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)?(?: ?(?:z|utc|gmt))?$"
)
#: The spellings of a date, once its parts are joined by spaces. These two can be confused.
DAY_FIRST, MONTH_FIRST = ("%d %m %Y", "%d %m %y"), ("%m %d %Y", "%m %d %y")
CLEAR = ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y", "%a %d %b %Y", "%Y %b %d")


def _number(cell: str) -> float | None:
    with suppress(ValueError):
        value = float(cell.replace(",", ".") if whole(cell) is None else cell)
        return value if math.isfinite(value) else None
    return None


def _moment(cell: str, forms: Sequence[str]) -> float | None:
    """A date or a clock time, in seconds."""
    with suppress(ValueError):
        moment = datetime.fromisoformat(cell)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    seconds = 0.0
    if clock := _CLOCK.search(cell):
        hour = int(clock[1]) % 12 + 12 * (clock[4].lower() == "pm") if clock[4] else int(clock[1])
        seconds = 3600 * hour + 60 * int(clock[2]) + float((clock[3] or "0").replace(",", "."))
        if not (cell := cell[: clock.start()]):
            return seconds
    for form in (*CLEAR, *forms):
        with suppress(ValueError):
            day = datetime.strptime(re.sub(r"[-/., ]+", " ", cell), form)
            return day.replace(tzinfo=UTC).timestamp() + seconds
    return None


def is_moment(cell: str) -> bool:
    return _number(cell) is None and _moment(cell, DAY_FIRST + MONTH_FIRST) is not None


def is_time(cell: str) -> bool:
    return _number(cell) is not None or is_moment(cell)


def read_times(source: Source, cells: Sequence[str], lines: Sequence[int]) -> list[float]:
    """Day and month may be in either order, if only one fits or both put the times in the same order."""
    distinct, readings = list(dict.fromkeys(cells)), []
    for forms in (DAY_FIRST, MONTH_FIRST):
        found = {cell: _moment(cell, forms) if (n := _number(cell)) is None else n for cell in distinct}
        known = {cell: time for cell, time in found.items() if time is not None}
        readings += [known] * (len(known) == len(distinct))
    if not readings:
        odd = next((cell for cell in distinct if not is_time(cell)), None)
        odd = next(cell for cell in distinct if found[cell] is None) if odd is None else odd
        raise source.error(
            f"{odd!r} is no time like the others. Give a number for the round, or a date as 2024-03-01",
            lines[cells.index(odd)],
        )
    for first, last in zip(*(sorted(distinct, key=readings[k].__getitem__) for k in (0, -1)), strict=True):
        if first != last:
            raise source.error(
                f"{first} and {last} could have the day or the month first, and their order depends on that. "
                "Write dates as 2024-03-01",
                lines[cells.index(first)],
            )
    return [readings[0][cell] for cell in cells]
