"""The table [figures] of a study file, which says what the curves should show."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from consensus.errors import InputError, unknown
from consensus.network.ledger import OVERALL

COSTS = (*OVERALL, "bits", "iterations", "exchanges", "messages", "bytes", "epochs", "predicted_seconds")


@dataclass(frozen=True)
class Wishes:
    """Each quantity in `y` is drawn against each cost in `x`. What is left empty follows from the runs."""

    x: tuple[str, ...] = ()
    y: tuple[str, ...] = ()
    #: Whether all graphs and settings share one panel.
    together: bool = False


def read_wishes(table: Any) -> Wishes:
    if not isinstance(table, Mapping):
        raise InputError("figures must be a table: write it as [figures]")
    known = [own.name for own in fields(Wishes)]
    for key in table.keys() - set(known):
        raise unknown("key in [figures]", key, known)
    if not isinstance(together := table.get("together", False), bool):
        raise InputError(f"together must be true or false, not {together!r}")
    x, y = (_names(key, table.get(key, ())) for key in "xy")
    for cost in (cost for cost in x if cost not in COSTS):
        raise unknown("x", cost, COSTS)
    return Wishes(x, y, together)


def _names(key: str, given: Any) -> tuple[str, ...]:
    names = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not all(isinstance(name, str) and name for name in names):
        raise InputError(f"{key} in [figures] must be a name or a list of names, not {given!r}")
    return names
