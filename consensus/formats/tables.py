"""CSV and its relatives, as named columns of numbers or of text."""

from __future__ import annotations

import hashlib
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from consensus.arrays import Array
from consensus.errors import InputError, unknown
from consensus.formats import bulk
from consensus.formats.columns import Columns, require_width, typed
from consensus.formats.delimited import Sheet, read_sheet
from consensus.formats.headers import FirstRow, judge_first_row
from consensus.formats.numbers import Marks, looks_numeric
from consensus.formats.separators import SAMPLE_ROWS
from consensus.formats.text import Hints, Source
from consensus.limits import check_limit

#: Below this many characters, importing Arrow takes longer than parsing in Python.
BULK_SIZE = 100_000
#: What pandas calls an index that it has read back without knowing.
UNNAMED = ("", "Unnamed: 0")
#: A row of totals is sought in this many columns. It adds at least this many numbers, since fewer may match
#: by chance, and it may miss their sum by this share, since a spreadsheet rounds what it shows.
JUDGED_COLUMNS, FEWEST_ADDED, SHOWN_DIGITS = 50, 3, 1e-3


@dataclass(frozen=True)
class Clues:
    """What a shard tells the others of its spelling: no cell, only the hash of a doubtful first row."""

    source: str
    proven_mark: str | None = None
    needs_mark: bool = False
    first_row: str | None = None


@dataclass
class Table:
    """A numeric column is a float array with NaN where a cell is missing. Any other column is an object
    array of floats, strings and NaN.
    """

    source: Source
    names: list[str]
    columns: list[Array]
    #: The line in the file of a row, where it is known.
    line_of: Callable[[int], int] | None = None
    #: Whether column 0 has no name, as the index of pandas and the row names of R.
    has_index: bool = False
    marks: Marks = field(default_factory=Marks)
    separator: str = ""
    first_row: str | None = None

    @classmethod
    def of_matrix(cls, source: Source, matrix: Array, names: list[str] | None = None) -> Table:
        return cls(source, names or [str(i) for i in range(matrix.shape[1])], list(matrix.T))

    def place(self, row: int, column: int) -> str:
        line = "" if self.line_of is None else f" (line {self.line_of(row)})"
        return f"{self.source}, row {row + 1}{line}, column {self.names[column]!r}"

    @property
    def clues(self) -> Clues:
        proven = next(iter(self.marks.proof), None)
        return Clues(str(self.source), proven, bool(self.marks.doubt) and not proven, self.first_row)

    def require_mark(self) -> None:
        """Once no other file can settle the decimal mark: refuse, or name the other reading."""
        mark = self.marks.settled(self.separator, self.source)
        if self.marks.doubt and not self.marks.proof and self.separator == ";":
            other = ",."[mark == ","]
            self.source.warnings.append(
                f"took the mark in {self.marks.doubt[mark]} as decimal: --decimal {other} makes it thousands"
            )


def shared_hints(everyone: Sequence[Clues]) -> list[Hints]:
    """Return, for each shard, what the others settle for it."""
    proofs = {clues.proven_mark: clues.source for clues in reversed(everyone) if clues.proven_mark}
    first_rows = Counter(clues.first_row for clues in everyone)
    found = []
    for own in everyone:
        if own.needs_mark and len(proofs) > 1:
            raise InputError(
                f"{own.source} leaves its decimal mark open, and {proofs['.']} has a point where "
                f"{proofs[',']} has a comma. Save all shards with one mark"
            )
        header = None
        if own.first_row and len(everyone) > 1:
            alike = first_rows[own.first_row]
            header = True if alike == len(everyone) else False if alike == 1 else None
        found.append(Hints(header=header, decimal=next(iter(proofs), None) if own.needs_mark else None))
    return found


def find_column(names: list[str], wanted: str | int, source: object) -> int:
    """By name, in any letter case; else by number, from 0 or from -1 backwards."""
    text = str(wanted).strip()
    for normal in (str, str.casefold):
        matches = [i for i, name in enumerate(names) if normal(name) == normal(text)]
        if len(matches) > 1:
            raise InputError(f"{source}: columns {matches} are all named {text!r}. Give one by its number")
        if matches:
            return matches[0]
    if not text.removeprefix("-").isdecimal():
        raise InputError(f"{source}: {unknown('column', text, names)}")
    if not -len(names) <= int(text) < len(names):
        raise InputError(f"{source} has no column {text}: its columns are numbered 0 to {len(names) - 1}")
    return int(text) % len(names)


def _names(source: Source, sheet: Sheet, headed: bool) -> list[str]:
    first, width = sheet.rows[0], max(sheet.width, sheet.rows[0].filled)
    check_limit("features", width, source)
    given = first.cells[:width] if headed else sheet.commented_header or []
    if headed and len(given) == width - 1:  # R leaves the column of row names without a name
        labels = [row.cells[0] for row in sheet.rows[1:]]
        if len(set(labels)) < len(labels) or any(looks_numeric(x) and not x.isdecimal() for x in labels):
            raise source.error(f"the header has {width - 1} names for {width} columns. Name each", first.line)
        given = ["", *given]
    return [given[i] if i < len(given) else "" for i in range(width)]


def _in_python(source: Source, skipped: int, width: int, decimal: str | None) -> Columns:
    body = read_sheet(source).rows[skipped:]
    check_limit("rows", len(body), source)
    for row in body:
        require_width(source, row, width)
    cells = [[row.cells[i] for row in body] for i in range(width)]
    marks = Marks().add(cell for column in cells for cell in dict.fromkeys(column))
    lines = [row.line for row in body]
    return Columns([typed(column, decimal or marks.likeliest) for column in cells], marks, lines.__getitem__)


def _ends_in_totals(columns: list[Array]) -> bool:
    """Tell whether the last row is the sum of the others in most numeric columns."""
    numeric = [
        own
        for own in columns[:JUDGED_COLUMNS]
        if own.dtype.kind == "f" and len(own) > FEWEST_ADDED and np.nan_to_num(own[-1])
    ]
    sums = sum(
        math.isclose(np.nansum(own[:-1]), own[-1], rel_tol=SHOWN_DIGITS)
        and np.count_nonzero(own[:-1]) >= FEWEST_ADDED
        for own in numeric
    )
    return bool(2 * sums > len(numeric))


def read_table(source: Source) -> Table:
    sheet, hints = read_sheet(source, SAMPLE_ROWS), source.hints
    first = judge_first_row(source, sheet) if hints.header is None else FirstRow(hints.header)
    given, skipped = _names(source, sheet, first.is_header), int(first.is_header)
    large = len(source.head) > BULK_SIZE and len(sheet.rows) > skipped
    found = bulk.read_columns(source, sheet, skipped, len(given)) if large else None
    found = found or _in_python(source, skipped, len(given), hints.decimal)
    marks = Marks() if hints.decimal else found.marks
    marks.require_one(source)
    has_index = first.is_header and given[0] in UNNAMED and any(given[1:])
    names = [name or ("(index)" if has_index and i == 0 else str(i)) for i, name in enumerate(given)]
    header = "a header" if first.is_header else "a header in a comment" if any(given) else "no header"
    comma = ", decimal commas" if (hints.decimal or marks.likeliest) == "," else ""
    source.facts.append(f"a table, {sheet.described}, with {header}{comma}")
    source.warnings += [first.warning] if first.doubt else []
    if _ends_in_totals(found.columns):
        source.warnings.append(
            "the last row looks like the total of the others, and is read as data: delete it"
        )
    digest = hashlib.sha256(repr(sheet.rows[0].cells).encode()).hexdigest() if first.doubt else None
    return Table(source, names, found.columns, found.line_of, has_index, marks, sheet.separator, digest)
