"""Numbers as people type them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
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


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def looks_numeric(cell: str) -> bool:
    cell = cell.replace("\u2212", "-")
    return any(pattern.fullmatch(cell) for pattern in (_PLAIN, *_WITH.values()))


def as_number(cell: str, decimal: str) -> float | None:
    cell = cell.replace("\u2212", "-")
    if decimal == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    if not _WITH[decimal].fullmatch(cell):
        return None
    return float(cell.replace(",", "") if decimal == "." else cell.replace(".", "").replace(",", "."))


def decimal_mark(cells: Iterable[str], separator: str | None, source: object) -> str:
    """The one mark under which every number reads; 1,234 by itself could be either."""
    proof: dict[str, str] = {}
    doubtful = None
    for cell in cells:
        if "," in cell or "." in cell:
            marks = [
                mark for mark, pattern in _WITH.items() if pattern.fullmatch(cell.replace("\u2212", "-"))
            ]
            if len(marks) == 1:
                proof.setdefault(marks[0], cell)
            elif marks and "," in cell:
                doubtful = cell
    if len(proof) == 2:
        raise InputError(
            f"{source}: some numbers have a decimal point ({proof['.']}) and some a decimal comma "
            f"({proof[',']}). Save the file with one of them"
        )
    if doubtful and not proof and separator != ";":
        raise InputError(
            f"{source}: the comma in {doubtful} could mark decimals or thousands. "
            "Say which with --decimal , or --decimal ."
        )
    return next(iter(proof), "," if doubtful else ".")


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
