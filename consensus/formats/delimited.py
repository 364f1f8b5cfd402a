"""Splits delimited text into rows of cells, leaving out titles, comments and empty rows."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from consensus.formats.numbers import is_missing, looks_numeric
from consensus.formats.text import Source

SEPARATORS = ("\t", ";", ",", "|")
SAMPLE_ROWS = 200
#: `#` and `%` start a comment only at the start of a word, and #N/A is a spreadsheet's empty cell.
COMMENT = re.compile(r"\s*(?:#(?![A-Z/0]+[!?]|N/A)|%)")
_WORDS = re.compile(r'"([^"]*)"(?!\S)|(\{.*\}(?!\S))|(#.*)|(\S+)')


@dataclass
class Row:
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        """The number of cells up to the last one that is not empty."""
        return next((i for i in range(len(self.cells), 0, -1) if self.cells[i - 1]), 0)


def _cells(text: str, separator: str | None) -> Iterator[Row]:
    if separator is None:
        for number, line in enumerate(io.StringIO(text), 1):
            if COMMENT.match(line) or not any(mark in line for mark in '"{#'):
                yield Row(number, line.split())
            else:
                words = _WORDS.findall(line)
                yield Row(number, [q or d or c or w for q, d, c, w in words if not COMMENT.match(c)])
        return
    # A quote in a comment must not swallow the lines that follow it.
    lines = (line.replace('"', "") if COMMENT.match(line) else line for line in io.StringIO(text))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for cells in reader:
        yield Row(reader.line_num, [cell.strip() for cell in cells])


def find_separator(source: Source) -> str | None:
    """The separator that gives most rows one width; None for runs of spaces."""
    lines = (line for line in io.StringIO(source.text[: 2**22]) if line.strip() and not COMMENT.match(line))
    sample = [re.sub(r"(?<=\s)(\{.*\}|#\s.*)\s*$", "", line) for line in islice(lines, SAMPLE_ROWS)]
    scores = {}
    for separator in SEPARATORS:
        with source.parsing("delimited text"):
            rows = [row for row in _cells("\n".join(sample), separator) if row.cells]
        widths = Counter(len(row.cells) for row in rows if row.filled > 1)
        if widths and widths.total() >= sum(row.filled > 0 for row in rows) / 2:
            scores[separator] = max(widths.values())
    best = max(scores, key=scores.__getitem__, default=None)
    # Tabs that pad a table, rather than part its cells, leave rows of many widths.
    if best == "\t" and scores[best] < max(Counter(len(line.split()) for line in sample).values()) - 1:
        return None
    return best


def is_text(cell: str) -> bool:
    return not is_missing(cell) and not looks_numeric(cell)


@dataclass
class Sheet:
    separator: str | None
    rows: list[Row]
    width: int
    #: The cells of a comment that stands where a header would.
    commented_header: list[str] | None


def read_sheet(source: Source, limit: int | None = None, *, remarks: bool = False) -> Sheet:
    """The first `limit` rows, or all of them. With `remarks`, a # between spaces ends a line."""
    separator, text = find_separator(source), source.text
    if remarks and separator is not None and "# " in text:
        text = re.sub(r'(?m)(?<=\S)[ \t]+# [^"\n]*$', "", text)
    with source.parsing("delimited text"):
        rows = list(islice((row for row in _cells(text, separator) if any(row.cells)), limit))
    plain = [row for row in rows if not COMMENT.match(row.cells[0])]
    if not plain:
        raise source.error("the file holds only comments. Check the path")
    _drop_blank_columns(source, rows, [row for row in rows[:SAMPLE_ROWS] if not COMMENT.match(row.cells[0])])
    widths = Counter(row.filled for row in plain[:SAMPLE_ROWS])
    width = max(widths, key=lambda size: (size > 1, widths[size], size))

    def is_title(row: Row) -> bool:
        words = [cell for cell in row.cells if cell]
        short = len(words) == 1 or len(row.cells) < width - 1 or 2 * len(words) < width
        return width > 1 and short and is_text(words[0]) and (len(words) == 1 or is_text(words[1]))

    first = next((row for row in plain if not is_title(row)), plain[0])
    top = next(i for i, row in enumerate(rows) if row is first)
    header = None
    if top and COMMENT.match(rows[top - 1].cells[0]):
        above = [rows[top - 1].cells[0].lstrip("#% "), *rows[top - 1].cells[1:]]
        above = above[1:] if separator is None and not above[0] else above
        header = above[:width] if Row(0, above).filled == width else None
    body = [r for r in rows[top:] if not COMMENT.match(r.cells[0]) or _is_data(r, width, separator)]
    return Sheet(separator, body, width, header)


def _drop_blank_columns(source: Source, rows: list[Row], sample: list[Row]) -> None:
    """A column with neither a name nor a value is a spreadsheet's margin."""
    used = {i for row in sample if sum(map(bool, row.cells)) > 1 for i, cell in enumerate(row.cells) if cell}
    blank = set(range(max(used, default=0))) - used
    for row in rows if blank else ():
        if sum(map(bool, row.cells)) > 1 and not COMMENT.match(row.cells[0]):
            if any(row.cells[i] for i in blank if i < len(row.cells)):
                raise source.error("a column that was empty so far has a value. Add a header", row.line)
            row.cells = [cell for i, cell in enumerate(row.cells) if i not in blank]


def _is_data(row: Row, width: int, separator: str | None) -> bool:
    """Whether a full row only happens to begin with a comment's mark, like the name #12."""
    return separator is not None and row.filled == width and re.match(r"[#%]\w", row.cells[0]) is not None
