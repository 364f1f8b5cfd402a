"""The columns of an edge list that say when an edge is up, as far as their names or their cells show."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from consensus.formats.numbers import as_number
from consensus.formats.times import is_moment

#: In the order in which they are trusted. A single letter may also name an end.
TIME_WORDS = (
    *("round", "time", "timestamp", "ts", "datetime", "unixtime", "step", "iteration", "slot", "epoch"),
    *("date", "day", "frame", "tick", "t", "k"),
)
START_WORDS = frozenset(("start", "onset", "begin", "first", "since", "up", "from", "started"))
END_WORDS = frozenset(("end", "terminus", "offset", "stop", "finish", "last", "until", "down", "to", "ended"))
#: Whether an event brings an edge up.
STATES = {
    **dict.fromkeys(("up", "on", "add", "connect", "connected", "start"), True),
    **dict.fromkeys(("down", "off", "remove", "disconnect", "disconnected", "end"), False),
}
#: The share of a column of times that must be numbers. The reader then names the others.
LEAST_READABLE = 0.9


class Timing(NamedTuple):
    start: int | None = None
    #: Where a line is an interval.
    end: int | None = None
    #: Where a line is an event that brings its edge up or down.
    state: int | None = None


def words_of(name: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+|[^\W\da-zA-Z_]+", name)]


def evident_timing(names: Sequence[str], columns: Sequence[Sequence[str]], ends: Sequence[int]) -> Timing:
    """`ends` are the columns that are known to hold nodes."""
    free = [i for i in range(len(columns)) if i not in ends]
    words = {i: set(words_of(names[i])) for i in free if names[i:]}
    # Other words may stand among them, which the reader then names.
    state = next(
        (i for i in free if {STATES.get(cell.lower()) for cell in columns[i]} - {None} == {True, False}), None
    )
    moments = [i for i in free if i != state and all(map(is_moment, columns[i][:5]))]
    starts, stops = ([i for i in words if words[i] & kind] for kind in (START_WORDS, END_WORDS))
    if starts and stops and (ends or starts[0] in moments or words[starts[0]] & {*TIME_WORDS, "onset"}):
        return Timing(starts[0], stops[0], state)
    if len(moments) == 2 and not names and (":" in columns[moments[0]][0]) == (":" in columns[moments[1]][0]):
        return Timing(moments[0], moments[1], state)
    named = [i for word in TIME_WORDS if ends or word[1:] for i in words if word in words[i]]
    return Timing(next(iter(named + moments), None), None, state)


def counts_upwards(column: Sequence[str]) -> bool:
    """Tell whether a column rises, as the times of a trace do. A few cells may be spoilt."""
    for decimal in ".,":
        known = [number for cell in column if (number := as_number(cell, decimal)) is not None]
        if len(known) >= LEAST_READABLE * len(column) and known == sorted(known) and len(set(known)) > 1:
            return True
    return False
