"""CSV and its relatives, as named columns of numbers or of text."""

from __future__ import annotations

import io
import warnings
from dataclasses import dataclass

import numpy as np

from consensus.arrays import Array
from consensus.errors import InputError, log, unknown
from consensus.formats.delimited import SAMPLE_ROWS, Row, Sheet, is_text, read_sheet
from consensus.formats.numbers import as_number, decimal_mark, is_missing, looks_numeric
from consensus.formats.text import Source
from consensus.limits import check_limit


@dataclass
class Table:
    """A numeric column is a float array with NaN where a cell is missing. Any other column is an object
    array of floats, strings and NaN.
    """

    source: str
    names: list[str]
    columns: list[Array]
    #: The line in the file of each row, where it is known.
    lines: Array | None = None

    @classmethod
    def of_matrix(cls, source: object, matrix: Array, names: list[str] | None = None) -> Table:
        return cls(str(source), names or [str(i) for i in range(matrix.shape[1])], list(matrix.T))

    def place(self, row: int, column: int) -> str:
        line = "" if self.lines is None else f" (line {self.lines[row]})"
        return f"{self.source}, row {row + 1}{line}, column {self.names[column]!r}"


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


def _has_header(source: Source, sheet: Sheet) -> bool:
    first, rest = sheet.rows[0], sheet.rows[1:]
    cells = first.cells[: first.filled]
    below = [[row.cells[i] for row in rest if i < len(row.cells)] for i in range(len(cells))]
    numeric = [
        i for i, column in enumerate(below) if sum(map(looks_numeric, column)) > sum(map(is_text, column))
    ]
    words = [cells[i] for i in numeric if is_text(cells[i])]
    figures = [cells[i] for i in numeric if looks_numeric(cells[i])]
    if not numeric:
        return not any(map(looks_numeric, cells))
    if not words and len(figures) >= 3 and figures == [str(i) for i in range(len(figures))]:
        if not all(cell.lstrip("-").isdecimal() for i in numeric for cell in below[i]):
            log.warning(
                "%s: took the first row, 0 1 2 ..., as a header; --no-header keeps it as data", source
            )
            return True
    elif (
        words and figures and figures != [str(i) for i in range(len(figures))] and len(figures) >= len(words)
    ):
        raise source.error(
            f"the first row holds both text ({words[0]!r}) and numbers, so it may be a header or damaged "
            "data. Say which with --header or --no-header",
            first.line,
        )
    return bool(words)


def read_table(source: Source, header: bool | None = None, decimal: str | None = None) -> Table:
    sheet = read_sheet(source, SAMPLE_ROWS)
    headed = _has_header(source, sheet) if header is None else header
    first, body = sheet.rows[0], sheet.rows[int(headed) :]
    width = max(sheet.width, first.filled)
    given = first.cells[:width] if headed else sheet.commented_header or []
    if headed and len(given) == width - 1:  # R leaves the column of row names without a name
        labels = [row.cells[0] for row in body]
        if len(set(labels)) < len(labels) or any(
            looks_numeric(label) and not label.isdecimal() for label in labels
        ):
            raise source.error(f"the header has {width - 1} names for {width} columns. Name each", first.line)
        given = ["", *given]
    check_limit("features", width, source)
    names = [(given[i] if i < len(given) else "") or str(i) for i in range(width)]
    if len(sheet.rows) > SAMPLE_ROWS / 2 and decimal != ",":
        matrix = _all_numbers(source, sheet.separator, body[0].line - 1)
        if matrix is not None and matrix.shape[1] == width:
            return Table.of_matrix(source, matrix, names)
    body = read_sheet(source).rows[int(headed) :]
    check_limit("rows", len(body), source)
    for row in body:
        _require_width(source, row, width)
    columns = [[row.cells[i] for row in body] for i in range(width)]
    mark = decimal or decimal_mark(
        (cell for column in columns for cell in set(column)), sheet.separator, source
    )
    return Table(
        str(source), names, [_typed(column, mark) for column in columns], np.array([r.line for r in body])
    )


def _require_width(source: Source, row: Row, width: int) -> None:
    if not row.filled <= width <= len(row.cells):
        count = row.filled if row.filled > width else len(row.cells)
        raise source.error(
            f"this row has {count} cells where the others have {width}. Mend or delete it", row.line
        )


def _all_numbers(source: Source, separator: str | None, skip: int) -> Array | None:
    """The quick way, for a file with no quirk."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            matrix = np.loadtxt(
                io.StringIO(source.text), delimiter=separator, skiprows=skip, comments=None, ndmin=2
            )
    except ValueError:
        return None
    return matrix if np.isfinite(matrix).all() else None


def _typed(cells: list[str], decimal: str) -> Array:
    values: dict[str, float | str] = {}
    for cell in set(cells):
        number = np.nan if is_missing(cell) else as_number(cell, decimal)
        values[cell] = cell if number is None else number
    textual = any(isinstance(value, str) for value in values.values())
    return np.array([values[cell] for cell in cells], dtype=object if textual else float)
