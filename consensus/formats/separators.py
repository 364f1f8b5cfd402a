"""Chooses the separator under which a sample of lines makes the most sense."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

from consensus.errors import InputError
from consensus.formats.cells import COMMENT, SPACES, Row, split_rows
from consensus.formats.numbers import is_text, looks_numeric
from consensus.formats.text import Source

SAMPLE_ROWS = 200
#: In the order in which they win a tie: the rarer inside a cell, the earlier.
NAMES = {"\t": "tab", ";": "semicolon", ",": "comma", "|": "bar", SPACES: "space"}
#: So many cells of each row show whether the separator fits.
JUDGED_CELLS = 30


class Fit(NamedTuple):
    """Compared in this order."""

    #: The share of rows of one width, less that of cells left unsplit, plus the signs of a header or a graph.
    evidence: float
    #: Whether it yields numbers, or just a pair of names.
    usable: bool


def name_of(separator: str) -> str:
    return NAMES.get(separator, separator)


def overlap(first: Sequence[str], second: Sequence[str]) -> float:
    """The share of values that occur in both columns, as nodes do at the two ends of edges."""
    a, b = set(first) - {""}, set(second) - {""}
    return len(a & b) / max(1, len(a | b))


def _is_unsplit(cell: str, separator: str) -> bool:
    """Whether a cell shows that another separator is the true one."""
    if separator == SPACES and cell[-1:] in (",", ";", "|"):
        return True
    if looks_numeric(cell) and " " in cell:
        return separator == ","  # as in 1 200,5, which may be two numbers
    if not is_text(cell) or cell.endswith((")", "]", "}")):
        return False
    return sum(map(looks_numeric, re.split(r"[\s;,|]+", cell))) > 1


def _fit(rows: list[Row], separator: str, of_graph: bool) -> Fit | None:
    widths = Counter(len(row.cells) for row in rows if row.filled > 1)
    if not widths or widths.total() < len(rows) / 2:
        return None
    width = max(widths, key=lambda size: (widths[size], size))
    cells = [cell for row in rows for cell in row.cells[:JUDGED_CELLS]]
    numeric = any(map(looks_numeric, cells))
    evidence = widths[width] / len(rows) - sum(_is_unsplit(cell, separator) for cell in cells) / len(cells)
    if numeric and len(rows[0].cells) == width and not any(map(looks_numeric, rows[0].cells)):
        evidence += 0.5 * widths[width] / len(rows)
    if of_graph:
        columns = list(zip(*(row.cells[:5] for row in rows if len(row.cells) == width), strict=True))
        evidence += max(map(overlap, columns, columns[1:]))
    return Fit(round(evidence, 6), numeric or separator == "\t" or (of_graph and width == 2))


def _named(text: str, flag: str) -> str:
    spellings = {name: mark for mark, name in NAMES.items()} | {"\\t": "\t", "spaces": SPACES}
    separator = spellings.get(text.lower(), text)
    if len(separator) != 1 or separator in '"\r\n':
        raise InputError(f"{flag} must be one character, or one of {', '.join(NAMES.values())}, not {text!r}")
    return separator


def find_separator(source: Source, of_graph: bool) -> str:
    flag = "--graph-separator" if of_graph else "--separator"
    if source.hints.separator is not None:
        return _named(source.hints.separator, flag)
    lines = (line for line in io.StringIO(source.head) if line.strip() and not COMMENT.match(line))
    sample = "".join(re.sub(r"(?<=\s)(\{.*\}|#\s.*)", "", line) for line in islice(lines, SAMPLE_ROWS))
    fits, readings = {}, {}
    for separator in (mark for mark in NAMES if mark in sample or mark == SPACES):
        try:
            rows = [row for row in split_rows(sample, separator) if row.filled]
        except csv.Error:  # under the wrong separator, a long line is one overlong cell
            continue
        if fit := _fit(rows, separator, of_graph):
            fits[separator], readings[separator] = fit, [row.cells for row in rows]
    tabbed = {len(cells) for cells in readings.get("\t", ())}
    if len(tabbed) == 1 and min(tabbed) > 2:  # the spaces lie inside its cells, as in a date
        fits.pop(SPACES, None)
    best = max(fits, key=fits.__getitem__, default=SPACES)
    for other, fit in fits.items():
        if fit == fits[best] and readings[other] != readings[best] and best != "\t":
            source.warnings.append(
                f"it could also be split at each {name_of(other)}: {flag} {name_of(other)}"
            )
    return best
