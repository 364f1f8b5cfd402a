"""Reads a study file into cases, refusing whatever is wrong with it before anything runs."""

from __future__ import annotations

import glob
import hashlib
import itertools
import json
import math
import re
import tomllib
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

import consensus
from consensus.driver.options import Options
from consensus.errors import InputError, unknown
from consensus.experiments.compare import Contest
from consensus.experiments.cost import Link, chosen_link
from consensus.experiments.model import ModelSpec
from consensus.formats.graphs import names_a_file
from consensus.formats.text import Source
from consensus.limits import check_limit
from consensus.methods import find_method
from consensus.topology.generators import with_seed

NUMBER, COLUMN = (int, float), (str, int)
PROBLEM_KEYS: dict[str, Any] = {
    **dict.fromkeys(("data", "loss", "split", "data_format", "decimal"), str),
    **dict.fromkeys(("l1", "l2", "huber_delta"), NUMBER),
    **dict.fromkeys(
        ("intercept", "no_intercept", "standardize", "drop_incomplete", "one_hot", "header"), bool
    ),
    **dict.fromkeys(("target", "split_by", "drop"), COLUMN),
    "seed": int,
}
AXES: dict[str, Any] = {
    "graphs": str,
    "methods": str,
    "weights": str,
    "splits": str,
    "seeds": int,
    "tune": bool,
}
METHOD_KEYS: dict[str, Any] = {
    **dict.fromkeys(("tau", "lam", "gamma", "max_iter", "time_limit"), NUMBER),
    "metric": str,
}
SWEEP_KEYS: dict[str, Any] = {
    **AXES,
    **METHOD_KEYS,
    **dict.fromkeys(("accuracy", "latency", "bandwidth"), NUMBER),
    **dict.fromkeys(("link", "graph_format"), str),
    "largest_component": bool,
}
KINDS = {str: "text", bool: "true or false", int: "a whole number", NUMBER: "a number", COLUMN: "a column"}


@dataclass(frozen=True)
class Case:
    """Everything that one row of the results depends on."""

    graph: str  # as the study file writes it
    source: str  # the spec with its seed, or the file's path
    model: dict[str, Any]
    options: dict[str, Any]
    accuracy: float
    tune: bool
    largest_component: bool
    graph_format: str | None
    real_ranks: int | None

    def contest(self) -> Contest:
        options = Options(**self.options, progress=False)
        return Contest(options, [options.method_class], self.accuracy, self.tune)

    def key(self) -> str:
        """Changes with the parameters and the files' content, but not with where the files lie."""
        inputs: dict[str, Any] = asdict(self) | {
            "version": consensus.__version__,
            "source": _content(self.source),
        }
        inputs["model"]["data"] = _content(self.model["data"])
        return hashlib.sha256(json.dumps(inputs, sort_keys=True).encode()).hexdigest()[:20]


@cache
def _content(name: str) -> str:
    paths = sorted(glob.glob(glob.escape(name).replace("{node}", "*")))
    digest = hashlib.sha256()
    for path in filter(Path.is_file, map(Path, paths)):
        with path.open("rb") as file:
            digest.update(path.name.encode() + hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest() if paths else name


@dataclass(frozen=True)
class Plan:
    title: str
    tables: dict[str, Any]
    cases: list[Case]
    keys: list[str]
    link: Link | None  # None: measure it


def _table(tables: Mapping[str, Any], name: str, allowed: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(tables.get(name), Mapping):
        raise InputError(f"the table [{name}] is missing: add it")
    table = {key.replace("-", "_"): value for key, value in tables[name].items()}
    for key, value in table.items():
        if key not in allowed:
            home = "problem" if key in PROBLEM_KEYS else "sweep" if key in SWEEP_KEYS else None
            if home and f"{key}s" not in allowed:
                raise InputError(f"{key} belongs in [{home}]: move it there")
            raise unknown(f"key in [{name}]", key, allowed)
        listed = key in AXES or key == "drop"
        values = list(value) if listed and isinstance(value, list | tuple) else [value]
        for one in values:
            if not isinstance(one, allowed[key]) or isinstance(one, bool) != (allowed[key] is bool):
                raise InputError(f"{key} must be {KINDS[allowed[key]]}, not {one!r}")
        if not values and key != "drop":
            raise InputError(f"{key} is empty: list at least one")
        table[key] = list(dict.fromkeys(values)) if listed else value
    return table


def _expanded(pattern: str) -> list[str]:
    """ring:{8,16} stands for ring:8 and ring:16."""
    choices = [
        part.split(",") if i % 2 else [part] for i, part in enumerate(re.split(r"\{([^{}]*)\}", pattern))
    ]
    check_limit("study cases", math.prod(map(len, choices)), pattern)
    return [
        "".join(part.strip() if len(parts) > 1 else part for part in parts)
        for parts in itertools.product(*choices)
    ]


def read_plan(plan: str | PathLike[str] | Mapping[str, Any], real_ranks: int | None) -> Plan:
    if isinstance(plan, Mapping):
        return _plan("Study", plan, Path.cwd(), real_ranks)
    source = Source(plan)
    try:
        tables = tomllib.loads(source.text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise source.error(f"this is not valid TOML ({error}). Mend that place") from None
    try:
        return _plan(source.path.stem, tables, source.path.absolute().parent, real_ranks)
    except InputError as error:
        raise source.error(str(error)) from None


def _plan(title: str, tables: Mapping[str, Any], folder: Path, real_ranks: int | None) -> Plan:
    for name in tables.keys() - {"problem", "sweep"}:
        raise unknown("table", name, ("problem", "sweep"))
    problem, sweep = _table(tables, "problem", PROBLEM_KEYS), _table(tables, "sweep", SWEEP_KEYS)
    if "data" not in problem or "graphs" not in sweep:
        raise InputError("a study needs data in [problem] and graphs in [sweep]: add them")
    if problem.pop("no_intercept", False):
        problem["intercept"] = False
    if not problem["data"].lower().startswith("sklearn:"):
        problem["data"] = str(folder / Path(problem["data"]).expanduser())
    shared = {key: sweep[key] for key in METHOD_KEYS if key in sweep}
    axes: list[list[Any]] = [
        list(dict.fromkeys(graph for pattern in sweep["graphs"] for graph in _expanded(pattern))),
        [method.name for method in Contest(Options(**shared), sweep.get("methods")).entrants],
        sweep.get("weights", [None]),
        sweep.get("splits", [problem.get("split", "contiguous")]),
        sweep.get("seeds", [problem.get("seed", 0)]),
        sweep.get("tune", [False]),
    ]
    check_limit("study cases", math.prod(map(len, axes)), "the sweep")
    cases = []
    for graph, method, weights, split, seed, tune in itertools.product(*axes):
        is_file = (folder / graph).is_file() or (
            names_a_file(graph) and bool(re.search(r"^[^:]*[./]", graph))
        )
        source = str(folder / Path(graph).expanduser()) if is_file else with_seed(graph, seed)
        model = asdict(ModelSpec(**problem | {"split": split, "seed": seed}))
        options = shared | {"method": method, "weights": weights or find_method(method).weights, "seed": seed}
        reading = sweep.get("largest_component", False), sweep.get("graph_format")
        cases.append(
            Case(graph, source, model, options, sweep.get("accuracy", 1e-6), tune, *reading, real_ranks)
        )
        cases[-1].contest()
    _content.cache_clear()
    link = chosen_link(sweep.get("link", "ethernet"), sweep.get("latency"), sweep.get("bandwidth"))
    return Plan(title, dict(tables), cases, [case.key() for case in cases], link)
