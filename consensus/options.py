"""Options are the fields of frozen dataclasses. Keywords, flags and study keys are all read off those."""

from __future__ import annotations

import math
import sys
from collections.abc import Collection, Mapping
from dataclasses import MISSING, Field, dataclass, field, fields
from numbers import Integral, Real
from typing import Any, ClassVar, Literal, Protocol, TypeVar

import numpy as np

from consensus.errors import InputError, unknown

#: The numbers are finite: `positive` is above 0, `nonnegative` at least 0, and a `count` is also whole.
Kind = Literal["positive", "nonnegative", "count", "switch", "text", "column", "columns", "words"]


class Table(Protocol):
    __dataclass_fields__: ClassVar[dict[str, Field[Any]]]


T = TypeVar("T", bound=Table)


@dataclass(frozen=True)
class Option:
    default: object
    kind: Kind
    help: str
    #: The heading in --help.
    group: str
    #: The commands that take it, and the Python functions of the same names.
    commands: Collection[str]
    choices: Collection[str] | None = None
    metavar: str | None = None
    #: False for an option that only Python can give.
    flag: bool = True


def option(
    default: object,
    kind: Kind | Collection[str],
    help: str,
    group: str,
    commands: str = "solve compare",
    *,
    metavar: str | None = None,
    flag: bool = True,
) -> Any:
    """One row of a table. `kind` may be the choices."""
    typed: tuple[Any, Any] = (kind, None) if isinstance(kind, str) else ("text", kind)
    row = Option(default, typed[0], help, group, commands.split(), typed[1], metavar, flag)
    return field(default=default, metadata={"option": row})


def required(help: str, group: str, metavar: str) -> Any:
    return option(MISSING, "text", help, group, metavar=metavar)


def rows(table: type[Table], command: str | None = None) -> dict[str, Option]:
    every: dict[str, Option] = {
        entry.name: entry.metadata["option"] for entry in fields(table) if entry.metadata
    }
    return {name: row for name, row in every.items() if command in (None, *row.commands)}


def pick(table: type[T], values: Mapping[str, object]) -> T:
    """Fill a table from the values that it has a row for. None means the default."""
    return table(**{name: values[name] for name in rows(table) if values.get(name) is not None})


def from_keywords(table: type[T], command: str, keywords: Mapping[str, object]) -> T:
    allowed = rows(table, command)
    for name in keywords.keys() - allowed.keys():
        raise unknown(f"option of {command}", name, allowed)
    return pick(table, keywords)


def check(values: Table) -> None:
    for name, row in rows(type(values)).items():
        value = getattr(values, name)
        if row.choices is not None and not (
            value is None or (isinstance(value, str) and value in row.choices)
        ):
            raise unknown(name, value, row.choices)
        if row.kind == "switch" and not (value is None or isinstance(value, Integral | np.bool_)):
            raise InputError(f"{name} must be True or False, not {value!r}")
        if row.kind in ("positive", "nonnegative", "count"):
            require_number(name, value, zero=row.kind != "positive", whole=row.kind == "count")


def require_number(name: str, value: object, *, zero: bool = False, whole: bool = False) -> None:
    """Refuse anything but None or a finite positive number."""
    if value is None:
        return
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    number = float(min(value, sys.float_info.max)) if is_number and value != math.inf else math.nan  # type: ignore[call-overload]
    if not 0 <= number < math.inf or (number == 0 and not zero) or (whole and not number.is_integer()):
        kind = f"a {'whole ' if whole else ''}number {'of at least' if zero else 'above'} 0"
        raise InputError(f"{name} must be {kind}, not {value!r}")
