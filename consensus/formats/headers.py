"""Tells whether a table's first row holds names or data."""

from __future__ import annotations

import math
from collections import Counter
from typing import NamedTuple

from consensus.formats.delimited import Sheet
from consensus.formats.numbers import is_text, looks_numeric, whole
from consensus.formats.text import Source

#: The chance that a column's name is also one of its values, as in a column y of y and n.
NAME_RECURS = 0.05


class FirstRow(NamedTuple):
    is_header: bool
    #: Set if the other reading is plausible too: what the row looks like.
    doubt: str = ""

    @property
    def warning(self) -> str:
        taken, other = (
            ("a header", "--no-header keeps it as data") if self.is_header else ("data", "--header")
        )
        cure = other if self.is_header else f"{other} takes it as names"
        return f"took the first row, {self.doubt}, as {taken}: {cure}"


def _counts_up(cells: list[str]) -> bool:
    """Whether the cells are numbers for columns: 0 1 2, or years."""
    numbers = [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 10]
    return len(cells) > 1 and numbers[:1] != [] and numbers == [numbers[0] + i for i in range(len(cells))]


def _chance_of_new(column: list[str]) -> float:
    """Good and Turing's estimate: the share of the values that occur once."""
    return (list(Counter(column).values()).count(1) + 0.5) / (len(column) + 1)


def judge_first_row(source: Source, sheet: Sheet) -> FirstRow:
    first, rest = sheet.rows[0], sheet.rows[1:]
    cells = first.cells[: first.filled]
    shift = int(len(first.cells) == sheet.width - 1)  # R gives its row names no name
    below = [[r.cells[i + shift] for r in rest if i + shift < len(r.cells)] for i in range(len(cells))]
    numeric = [i for i, own in enumerate(below) if sum(map(looks_numeric, own)) > sum(map(is_text, own))]
    textual = [i for i in range(len(cells)) if i not in numeric and cells[i]]
    recurring = sum(cells[i] in below[i] for i in textual)
    if not rest:
        return FirstRow(not any(map(looks_numeric, cells)))
    if not numeric:
        new = [_chance_of_new(below[i]) for i in textual if cells[i] not in below[i]]
        return FirstRow(math.prod(new) <= NAME_RECURS**recurring, "which like the others is all text")
    words = [cells[i] for i in numeric if is_text(cells[i])]
    figures = [i for i in numeric if looks_numeric(cells[i])]
    numbered = _counts_up([cells[i] for i in figures])
    if words and len(figures) >= len(words) and not numbered:
        raise source.error(
            f"the first row holds both text ({words[0]!r}) and numbers, so it may be a header or damaged "
            "data. Say which with --header or --no-header, or start each name with a letter",
            first.line,
        )
    indexed = not cells[0] and all(row.cells[0] for row in rest)
    if words or (numbered and (indexed or shift)):
        return FirstRow(True)
    if numbered and not recurring and (len(figures) > 2 or textual or cells[0] == "0"):
        fractions = any(whole(cell) is None or "." in cell for i in figures for cell in below[i] if cell)
        return FirstRow(fractions, f"{' '.join(cells[:3])} ...")
    if any(len(set(below[i])) <= len(rest) / 10 and cells[i] not in below[i] for i in textual):
        return FirstRow(False, "whose text occurs nowhere else")
    return FirstRow(False)
