"""Numbers as people type them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal

from consensus.errors import InputError

MISSING = frozenset({"", "?", "na", "n/a", "#n/a", "nan", "-nan", "null", "<na>", ".", "-", "--"})
_EXPONENT = r"(?:[eE][+-]?[0-9]+)?"
_PLAIN = re.compile(rf"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+){_EXPONENT}|[+-]?inf(?:inity)?", re.IGNORECASE)
_WITH = {
    ".": re.compile(
        rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:,[0-9]{{3}})+)(?:\.[0-9]*)?|\.[0-9]+){_EXPONENT}"
    ),
    ",": re.compile(
        rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:\.[0-9]{{3}})+)(?:,[0-9]*)?|,[0-9]+){_EXPONENT}"
    ),
}
_WHOLE = re.compile(r"[+-]?[0-9]{1,30}(?:\.0*|\.[0-9]+[eE]\+[0-9]{1,2})?")
#: Thousands that are parted by spaces of any width, or by apostrophes.
_GAP = re.compile("[ \u00a0\u2009\u202f'\u2019]")
_GROUPED = re.compile(rf"[+-]?[1-9][0-9]{{0,2}}(?:{_GAP.pattern}[0-9]{{3}})+(?:[.,][0-9]*)?")


def _plain(cell: str) -> str:
    cell = cell.replace("\u2212", "-")
    return _GAP.sub("", cell) if _GROUPED.fullmatch(cell) else cell


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def looks_numeric(cell: str) -> bool:
    cell = _plain(cell)
    return any(pattern.fullmatch(cell) for pattern in (_PLAIN, *_WITH.values()))


def is_text(cell: str) -> bool:
    return not is_missing(cell) and not looks_numeric(cell)


def as_number(cell: str, decimal: str) -> float | None:
    cell = _plain(cell)
    if (decimal == "." or "." not in cell) and _PLAIN.fullmatch(cell):
        return float(cell)
    if not _WITH[decimal].fullmatch(cell):
        return None
    return float(cell.replace(",", "") if decimal == "." else cell.replace(".", "").replace(",", "."))


@dataclass
class Marks:
    """What some cells show of the decimal mark."""

    #: For each mark, a number that reads only under it.
    proof: dict[str, str] = field(default_factory=dict)
    #: For each mark, a number in which it could also part thousands, such as 1,234.
    doubt: dict[str, str] = field(default_factory=dict)

    def add(self, cells: Iterable[str]) -> Marks:
        for cell in cells:
            if "," in cell or "." in cell:
                marks = [mark for mark, form in _WITH.items() if form.fullmatch(_plain(cell))]
                if len(marks) == 1:
                    self.proof.setdefault(marks[0], cell)
                elif marks:
                    self.doubt.setdefault("," if "," in cell else ".", cell)
        return self

    @property
    def likeliest(self) -> str:
        return next(iter(self.proof), "," if "," in self.doubt else ".")

    def require_one(self, source: object) -> None:
        if len(self.proof) == 2:
            raise InputError(
                f"{source}: some numbers have a decimal point ({self.proof['.']}) and some a decimal comma "
                f"({self.proof[',']}). Save the file with one of them"
            )

    def settled(self, separator: str, source: object) -> str:
        """The one mark under which every number reads. Semicolons part cells where commas mark decimals."""
        self.require_one(source)
        if "," in self.doubt and not self.proof and separator != ";":
            raise InputError(
                f"{source}: the comma in {self.doubt[',']} could mark decimals or thousands. "
                "Say which with --decimal , or --decimal . or save it without thousands marks"
            )
        return self.likeliest


def cell_value(cell: str, decimal: str) -> float | str:
    """A number, NaN for a missing one, or else the text."""
    number = math.nan if is_missing(cell) else as_number(cell, decimal)
    return cell if number is None else number


def whole(cell: str) -> int | None:
    """The integer that a cell spells, also as 3.0 or 3.000e+00."""
    if not _WHOLE.fullmatch(cell):
        return None
    value = Decimal(cell)
    return int(value) if value == int(value) else None


def node_ids(names: Sequence[str]) -> Sequence[str | int]:
    """Integers if every name spells one, else the names."""
    numbers = {name: whole(name) for name in set(names)}
    if None in numbers.values():
        return names
    return [numbers[name] or 0 for name in names]
