"""A schedule as a file of contacts: moments, intervals, or events that bring an edge up and down."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from pathlib import Path

import numpy as np

from consensus.arrays import Array
from consensus.errors import InputError, plural
from consensus.formats.cells import Row
from consensus.formats.delimited import read_sheet
from consensus.formats.edge_layout import find_layout
from consensus.formats.ends import ARROWS
from consensus.formats.numbers import is_text
from consensus.formats.text import Hints, Source
from consensus.formats.time_columns import STATES
from consensus.formats.times import is_time, read_times
from consensus.limits import check_limit

#: Times that use less than this share of their range are a clock's readings, and no count of rounds.
LEAST_FILLED = 0.1


def read_contacts(
    path: Path, position: Callable[[Hashable], int], columns: Sequence[str | int] = ()
) -> tuple[Array, Array, Array]:
    """The round and the two ends of each contact. `position` finds a node in the graph."""

    def is_node(cell: str) -> bool:
        try:
            return position(cell) >= 0
        except InputError:
            return False

    source = Source(path)
    sheet = read_sheet(source, of_graph=True)
    rows = [Row(row.line, [cell for cell in row.cells if cell not in ARROWS]) for row in sheet.rows]
    check_limit("edges", len(rows), source)
    headed = all(is_text(cell) and not is_time(cell) for cell in rows[0].cells if cell)
    if headed and not rows[1:]:
        raise source.error("there are no contacts under the header. Add `round node node` lines")
    source.hints, sheet.width = Hints(header=headed, columns=columns), max(row.filled for row in rows)
    layout = find_layout(source, sheet, rows, is_node)
    rows, (start, end, state) = rows[layout.skipped :], layout.timing
    used = [i for i in (start, end, layout.tail, layout.head) if i is not None]
    pairs = []
    for row in rows:
        if not all(i < len(row.cells) and row.cells[i] for i in (*used, state) if i is not None):
            raise source.error(
                "a contact is `round node node`, with a number for the round. Mend it", row.line
            )
        try:
            pairs.append((position(row.cells[layout.tail]), position(row.cells[layout.head])))
        except InputError as error:
            raise source.error(f"{error}. --schedule-columns names the ends and the time", row.line) from None
    lines = [row.line for row in rows]
    cells = [row.cells[i] for i in used[:-2] for row in rows]
    times = _rounds(source, np.array(read_times(source, cells, lines * 2))).reshape(-1, len(rows))
    if state is not None:
        pairs, times = _intervals(source, rows, state, pairs, times[0])
    elif (backwards := np.flatnonzero(times[-1] < times[0])).size:
        raise source.error("this interval ends before it starts. Mend it", lines[backwards[0]])
    lengths = np.maximum(times[-1] - times[0], 1)
    check_limit("edges", int(lengths.sum()), source)
    rounds = np.repeat(times[0] - (lengths.cumsum() - lengths), lengths) + np.arange(lengths.sum())
    tails, heads = np.repeat(pairs, lengths, axis=0).T
    shown = ", ".join(repr(layout.names[i]) if layout.names[i:] else str(i) for i in used)
    source.facts += [
        f"contacts, {sheet.described}, with {'a' if headed else 'no'} header",
        f"{'round' if end is None else 'interval'} and ends in columns {shown}",
        *[f"up or down in column {state}"] * (state is not None),
        f"{plural(len(pairs), 'contact')} in {plural(int(rounds.max()) + 1, 'round')}",
    ]
    if loops := sum(tail == head for tail, head in pairs):
        source.warnings.append(f"dropped {plural(loops, 'self-loop')}")
    source.report()
    return rounds, tails, heads


def _intervals(
    source: Source, rows: list[Row], state: int, pairs: list[tuple[int, int]], times: Array
) -> tuple[list[tuple[int, int]], Array]:
    """From events. An edge that first goes down was up from the start. One left up stays so to the end."""
    since: dict[tuple[int, int], int] = {}
    found, seen = [], set[frozenset[int]]()
    for number in np.argsort(times, kind="stable").tolist():
        pair, row = pairs[number], rows[number]
        if (up := STATES.get(row.cells[state].lower())) is None:
            raise source.error(f"{row.cells[state]!r} is neither up nor down. Mend it", row.line)
        if up:
            since.setdefault(pair, times[number])
        elif (own := pair if pair in since else pair[::-1]) in since or frozenset(pair) not in seen:
            found.append((own if own in since else pair, since.pop(own, 0), times[number]))
        seen.add(frozenset(pair))
    found += [(pair, start, times.max() + 1) for pair, start in since.items()]
    return [pair for pair, _, _ in found], np.array([span for _, *span in found]).T


def _rounds(source: Source, times: Array) -> Array:
    distinct, order = np.unique(times, return_inverse=True)
    if (distinct % 1).any() or len(distinct) < LEAST_FILLED * (distinct[-1] - distinct[0] + 1):
        source.warnings.append("took each distinct time as one round, since the times do not count rounds")
        return order
    return np.asarray(times - distinct[0], dtype=int)
