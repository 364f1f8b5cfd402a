"""Finds an edge list's header, and the columns that hold the two ends, the weight and the time."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from consensus.errors import InputError
from consensus.formats.cells import Row
from consensus.formats.delimited import Sheet
from consensus.formats.ends import LEAST_OVERLAP, ends_by_content, ends_with_roles, holds_nodes
from consensus.formats.numbers import as_number, is_text, looks_numeric
from consensus.formats.separators import overlap
from consensus.formats.tables import find_column
from consensus.formats.text import Source
from consensus.formats.time_columns import Timing, counts_upwards, evident_timing, words_of

#: Words that name the two ends, in the order in which they are trusted.
ENDS = (
    (
        "source src from origin orig sender caller fbus fnode",
        "target tgt dst dest destination to receiver recipient callee tbus tnode",
    ),
    ("start tail parent head f", "end head child tail t"),
    ("u i", "v j"),
    ("a", "b z"),
    ("0", "1"),
    ("1", "2"),
)
#: Words that may stand beside those, and differ between the two names.
NODE_WORDS = frozenset(["node", "vertex", "id", "name", "index", "idx", "bus", "host"])
WEIGHT_NAMES = ("weight", "weights", "w", "value")
IsNode = Callable[[str], bool]
#: Only the first columns are tried as ends when no name tells.
SEARCHED = 6
#: The layout is judged on this many rows, in which the nodes of a large trace recur often enough.
LAYOUT_ROWS = 1000


class Layout(NamedTuple):
    #: The rows above the first edge.
    skipped: int
    names: list[str]
    tail: int
    head: int
    weight: int | None
    timing: Timing


def named_ends(names: Sequence[str]) -> list[tuple[int, int]]:
    """The pairs of columns whose names differ only as from and to do; of the most trusted kind there is."""
    words = [[w for w in words_of(name) if w not in NODE_WORDS] for name in names]
    for tails, heads in ((set(first.split()), set(second.split())) for first, second in ENDS):
        at_tail = [(i, [w for w in own if w not in tails]) for i, own in enumerate(words) if tails & set(own)]
        at_head = [(j, [w for w in own if w not in heads]) for j, own in enumerate(words) if heads & set(own)]
        pairs = [
            (len(a), i, j) for (i, a), (j, b) in itertools.product(at_tail, at_head) if i != j and a == b
        ]
        if pairs:
            return [(i, j) for _, i, j in sorted(pairs)]
    return []


def _column(rows: Sequence[Row], position: int) -> list[str]:
    return [row.cells[position] if position < len(row.cells) else "" for row in rows]


def _stem(cell: str) -> str:
    return re.sub(r"\d+", "0", cell)


def _is_connected(rows: Sequence[Row]) -> bool:
    import networkx as nx

    return bool(
        nx.is_connected(nx.Graph([tuple(row.cells[:2]) for row in rows if row.filled > 1] or [("", "")]))
    )


def _heads(row: Row, later: Sequence[Row]) -> bool:
    """Whether the row below this one looks more like the header."""
    below = later[0]
    return sum(map(bool, row.cells)) < below.filled or (
        len(later) > 1
        and not any(map(looks_numeric, below.cells))
        and any(map(looks_numeric, later[1].cells))
    )


def _is_header(source: Source, row: Row, later: Sequence[Row]) -> bool | None:
    """None for a row of words that may be a title, with the header below it."""
    cells = row.cells[: row.filled]
    if not later:
        return any(
            cells[i].isalpha() and len(cells[i]) > 1
            for i, _ in named_ends([c.split()[0] if c else c for c in cells])
        )
    shift = int(len(cells) == later[0].filled - 1)
    columns = [_column(later, i + shift) for i in range(min(len(cells), 4 * SEARCHED))]
    values = {cell for column in columns for cell in column}
    over_numbers = [
        is_text(c) and not any(map(is_text, own[:200])) for c, own in zip(cells, columns, strict=False)
    ]
    if cells == ["", *map(str, range(len(cells) - 1))] or (not cells[0] and all(columns[0])):
        return True  # the index of pandas has no name
    if cells == list(map(str, range(len(cells)))) and all(
        map(is_text, columns[0] + columns[-1 + (len(cells) > 1) * 2])
    ):
        return not {"0", "1"} & {*columns[0], *columns[1 % len(columns)]}
    if len(cells) < 2 or any(looks_numeric(cell) or cell in values for cell in cells[:2]):
        return False
    ends_are_below = named_ends(later[0].cells) and not named_ends(cells)
    if ends_are_below and not values & {*cells} - {""} and _heads(row, later):
        return None
    if any(number and any(own) for number, own in zip(over_numbers, columns, strict=False)):
        return True
    if _stem(cells[0]) in map(_stem, values) and _stem(cells[0]) != cells[0]:
        return False  # host1 host2 above host3 host4
    if named_ends(cells) and max(map(len, cells)) > 1:
        return True
    # As an edge, the row would be a component by itself.
    alone = len(later) > 1 and _is_connected(later)
    taken, cure = (
        ("a header", "--no-graph-header keeps it") if alone else ("an edge", "--graph-header skips it")
    )
    source.warnings.append(
        f"took line {row.line}, {' '.join(cells[:2])}, whose names never recur, as {taken}: {cure}"
    )
    return alone


def _ends_by_name(source: Source, rows: Sequence[Row], names: list[str]) -> tuple[int, int] | None:
    pairs = [
        pair for pair in named_ends(names) if not rows or all(holds_nodes(_column(rows, i)) for i in pair)
    ]
    for rival in pairs[1:2]:
        source.warnings.append(f"the ends could also be --graph-columns {names[rival[0]]} {names[rival[1]]}")
    return pairs[0] if pairs else None


def _ends_and_time(
    source: Source, columns: list[list[str]], timing: Timing, ends: tuple[int, int] | None, is_node: IsNode
) -> tuple[int, int, Timing]:
    """For a schedule: the reading whose ends are nodes of the graph, and whose times count upwards."""
    known = [3 * sum(map(is_node, column)) >= 2 * len(column) for column in columns]  # a few may be misspelt
    free = [i for i in range(len(columns)) if i not in timing and i not in (ends or ())]
    times = [timing.start] if timing.start is not None else [i for i in free if looks_numeric(columns[i][0])]

    def judged(time: int) -> tuple[tuple[bool, ...], int, int, int]:
        rest = [i for i in free if i != time]
        tail, head, *_ = ends or [i for i in rest if known[i]][:2] * (sum(known[i] for i in rest) > 1) or rest
        apart = all(a != b for a, b in zip(columns[tail], columns[head], strict=True))
        varies = len(set(columns[time])) > 1
        return (known[tail] and known[head], varies, apart, counts_upwards(columns[time])), time, tail, head

    if len(free) + 2 * bool(ends) + (timing.start is not None) < 3:
        raise source.error("a contact is `round node node`, with a number for the round. Mend the file")
    ranked = sorted(map(judged, times or free[:1]), key=lambda found: found[0], reverse=True)
    (best, time, tail, head), *others = ranked
    for merits, other, *pair in others[:1]:
        if merits == best or (merits[0] and other < time < 3):
            source.warnings.append(f"it could also be --schedule-columns {pair[0]} {pair[1]} {other}")
    for first in (time - 1, time) if timing == Timing() else ():
        if {first, first + 1} <= set(times) - {tail, head} and _are_intervals(*columns[first : first + 2]):
            source.warnings.append(
                f"took intervals; for moments give --schedule-columns {tail} {head} {time}"
            )
            return tail, head, Timing(first, first + 1)
    return tail, head, timing._replace(start=time)


def _are_intervals(starts: list[str], ends: list[str]) -> bool:
    """Whether each end follows its start, and their ranges overlap."""
    pairs = [(as_number(a, ".") or 0, as_number(b, ".") or 0) for a, b in zip(starts, ends, strict=True)]
    return all(a <= b for a, b in pairs) and min(b for _, b in pairs) <= 2 * max(a for a, _ in pairs) > 2


def find_layout(source: Source, sheet: Sheet, rows: list[Row], is_node: IsNode | None = None) -> Layout:
    """`rows` are all of the sheet's if its nodes have names, since a name may recur anywhere.

    A schedule must have times, and `is_node` tells the nodes of its graph.
    """
    headed, skipped = source.hints.header, 0
    while headed is None:
        headed = _is_header(source, rows[skipped], rows[skipped + 1 :])
        skipped += headed is None
    body = rows[skipped + headed :][:LAYOUT_ROWS]
    if not body:
        raise source.error("there are no two columns of nodes under the header. Check the file")
    width = max(sheet.width, body[0].filled)
    names = rows[skipped].cells[:width] if headed else sheet.commented_header or []
    names = ["", *names] if headed and len(names) == width - 1 and all(map(is_text, names)) else names
    if len(names) < width or not (headed or named_ends(names)) or all(map(looks_numeric, names)):
        names = names + [""] * (width - len(names)) if headed and any(map(is_text, names)) else []
    columns, skipped = [_column(body, i) for i in range(min(width, 4 * SEARCHED))], skipped + headed
    if source.hints.columns:
        known = names or list(map(str, range(width)))
        if is_node is None:
            return Layout(skipped, names, *_given_columns(source, known), Timing())
        tail, head, *when = _given_times(source, known)
        state = evident_timing([], columns, (tail, head)).state
        return Layout(skipped, names, tail, head, None, Timing(*when)._replace(state=state))
    # Start and end may name the nodes or an interval, so other names for the nodes go first.
    plain = ["" if {"start", "end"} & set(words_of(name)) else name for name in names]
    has_interval = plain != names and _has_interval(names, plain, columns)
    ends = _ends_by_name(source, body, plain if has_interval else names)
    if ends is None and has_interval:
        ends = next(itertools.pairwise(i for i, name in enumerate(plain) if name), None)
    timing = evident_timing(names, columns, ends or ())
    if re.match(r"%\s*(sym|asym|bip)\b", source.head) and width > 3:  # KONECT has `node node weight time`
        ends, timing = (0, 1), Timing(3)
    ends = ends or ends_with_roles(columns, timing)
    if is_node is not None:
        tail, head, timing = _ends_and_time(source, columns, timing, ends, is_node)
        return Layout(skipped, names, tail, head, None, timing)
    tail, head = ends or ends_by_content(source, columns[:SEARCHED], names, timing)
    lowered = [name.lower() if i not in (tail, head) else "" for i, name in enumerate(names)]
    weight = next((lowered.index(name) for name in WEIGHT_NAMES if name in lowered), None)
    if weight is None and (not headed or not any(map(is_text, names))):
        weight = max(tail, head) + 1
    return Layout(skipped, names, tail, head, weight, timing)


def _has_interval(names: list[str], plain: list[str], columns: list[list[str]]) -> bool:
    timed = any(set(words_of(name)) & {"time", "date"} for name in set(names) - set(plain))
    others = [column for name, column in zip(plain, columns, strict=False) if name]
    return timed or bool(named_ends(plain)) or (len(others) > 1 and overlap(*others[:2]) >= LEAST_OVERLAP)


def _given_times(source: Source, names: list[str]) -> list[int]:
    found = [find_column(names, name, source) for name in source.hints.columns]
    if len(found) not in (3, 4) or len(set(found)) < len(found):
        raise InputError("--schedule-columns takes the two ends and the time, and may add an interval's end")
    return found


def _given_columns(source: Source, names: list[str]) -> tuple[int, int, int | None]:
    found = [find_column(names, name, source) for name in source.hints.columns]
    if len(found) not in (2, 3) or len(set(found)) < len(found):
        raise InputError("--graph-columns takes two different columns for the ends, and may add the weight's")
    lowered = [name.lower() if i not in found else "" for i, name in enumerate(names)]
    weights = [*found[2:], *(lowered.index(name) for name in WEIGHT_NAMES if name in lowered)]
    return found[0], found[1], weights[0] if weights else None
