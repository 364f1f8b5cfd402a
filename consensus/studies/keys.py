"""The two tables of a study file, as a list of values for each key. Any key with several is swept."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from consensus.driver.options import Options
from consensus.errors import InputError, plural, unknown
from consensus.experiments.cost import LinkOptions
from consensus.experiments.model import ModelSpec
from consensus.experiments.synthetic import KNOBS, is_synthetic
from consensus.limits import check_limit
from consensus.options import Kind, rows
from consensus.studies.own_problem import load_maker, parameters_of

#: TOML tables, or the mappings that stand for them.
Tables = Mapping[str, Any]
Axes = dict[str, list[Any]]

PROBLEM_KEYS: dict[str, Kind] = {name: row.kind for name, row in rows(ModelSpec).items()}
PROBLEM_KEYS |= {"no_intercept": "switch", "functions": "text"}
SWEEP_KEYS: dict[str, Kind] = {"graph": "text", "method": "text", "ranks": "count"}
SWEEP_KEYS |= {
    name: row.kind
    for name, row in (rows(Options, "compare") | rows(LinkOptions)).items()
    if row.flag and name not in ("seed", "partition")
}
TABLES = ("problem", "sweep", "figures")
PLURALS = {f"{name}s": name for name in ("graph", "method", "split", "seed", "schedule")}
#: Marks the keywords of a user's function and the knobs of synthetic data, which may share an option's name.
OWN = "problem."
NUMBER, COLUMN = ((int, float), "a number"), ((str, int), "a column")
TYPES: dict[Kind, tuple[tuple[type, ...], str]] = {
    "text": ((str,), "text"),
    "words": ((str,), "text, or a list of texts that hold together"),
    "switch": ((bool,), "true or false"),
    **dict.fromkeys(("positive", "nonnegative", "count"), NUMBER),
    **dict.fromkeys(("column", "columns"), COLUMN),
}


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple)


def _values(key: str, given: Any, kind: Kind | None) -> list[Any]:
    """A list is a sweep; but of columns or speeds, a flat list is one value."""
    flat = kind == "columns" or key == "speeds"
    given = list(given.values()) if key == "method" and isinstance(given, Mapping) else given
    values = list(given) if _is_list(given) and (not flat or any(map(_is_list, given))) else [given]
    if not values:
        raise InputError(f"{key} is empty: list at least one")
    if key == "faults":
        values = ["+".join(map(str, one)) if _is_list(one) else one for one in values]
    for one in values if kind and key != "speeds" else ():
        types, noun = TYPES[kind or "text"]
        for part in one if _is_list(one) and kind in ("columns", "words") else [one]:
            if not isinstance(part, types) or isinstance(part, bool) != (bool in types):
                raise InputError(f"{key} must be {noun}, not {part!r}")
    if kind == "columns":
        values = [list(dict.fromkeys(one)) if _is_list(one) else [one] for one in values]
    if key in ("graph", "data"):
        values = [name for pattern in values for name in _expanded(pattern)]
    return list({repr(one): one for one in values}.values())


def _expanded(pattern: str) -> list[str]:
    """ring:{8,16} stands for ring:8 and ring:16."""
    parts = re.split(r"\{(?!node\})([^{}]*)\}", pattern)
    choices = [
        [word.strip() for word in part.split(",")] if i % 2 else [part] for i, part in enumerate(parts)
    ]
    check_limit("study cases", math.prod(map(len, choices)), pattern)
    return ["".join(words) for words in itertools.product(*choices)]


def _own_keys(given: Mapping[str, Any], folder: Path) -> list[str] | None:
    """Those that the problem adds; None if it takes any."""
    if "functions" in given:
        each = [
            parameters_of(load_maker(t, folder)[0]) for t in _values("functions", given["functions"], "text")
        ]
        return None if None in each else [name for names in each for name in names or ()]
    made = "data" in given and all(map(is_synthetic, _values("data", given["data"], "text")))
    return [knob for knob in KNOBS if knob != "seed"] * made


def read_axes(tables: Tables, folder: Path) -> Axes:
    for name in tables.keys() - set(TABLES):
        raise unknown("table", name, TABLES)
    for name in ("problem", "sweep"):
        if not isinstance(tables.get(name), Mapping):
            raise InputError(f"the table [{name}] is missing: add it")
    given = {**tables["problem"], **tables["sweep"]}
    own, axes = _own_keys(given, folder), Axes()
    fitting = {
        n: kind for n, kind in PROBLEM_KEYS.items() if "functions" not in given or n in ("functions", "seed")
    }
    for table, allowed in (("problem", fitting), ("sweep", fitting | SWEEP_KEYS)):
        for written, value in tables[table].items():
            key = written.replace("-", "_")
            if (name := PLURALS.get(key, key)) in allowed:
                axes[name] = _values(name, value, allowed[name])
            elif key in (own or ()) or (own is None and name not in SWEEP_KEYS):
                literal = table == "problem" and "functions" in given
                axes[OWN + key] = [value] if literal else _values(key, value, None)
            elif name in SWEEP_KEYS:
                raise InputError(f"{key} belongs in [sweep]: move it there")
            elif name in PROBLEM_KEYS:
                raise InputError(f"{key} is for a table of data: leave it out, or let your function take it")
            else:
                plurals = {single: plural for plural, single in PLURALS.items() if table == "sweep"}
                raise unknown(f"key in [{table}]", key, [*(plurals.get(n, n) for n in allowed), *(own or ())])
    if "graph" not in axes or not {"data", "functions"} & axes.keys():
        raise InputError("a study needs data or functions in [problem], and graphs in [sweep]: add them")
    return axes


def labels_of(tables: Tables) -> dict[str, str]:
    """Return the label of each method that has one. A table of methods has the labels as its keys."""
    given = tables["sweep"].get("methods", tables["sweep"].get("method"))
    labels = {str(text).strip(): label for label, text in given.items()} if isinstance(given, Mapping) else {}
    if isinstance(given, Mapping) and len(labels) < len(given):
        raise InputError("two labels in methods stand for the same method: leave one out")
    return labels


def words_for(key: str, value: object) -> str:
    """A swept value, as titles and tables name it."""
    text = (
        "+".join(map(str, value))
        if isinstance(value, list)
        else f"{value:g}"
        if isinstance(value, float)
        else str(value)
    )
    without = {"compress": "uncompressed", "faults": "no faults", "schedule": "fixed"}
    if key == "tune":
        return "tuned" if value else "untuned"
    if key in (*without, "split", "data", "functions", "loss", "link"):
        return without.get(key, text) if text == "none" else text
    if key == "ranks":
        return plural(int(str(value)), "rank")
    name = key.removeprefix(OWN)
    if isinstance(value, bool):
        return name if value else f"not {name}"
    return f"{text} weights" if key == "weights" else f"{name}={text}"
