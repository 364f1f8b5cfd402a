"""Reads a study file into cases, refusing whatever is wrong with it before anything runs."""

from __future__ import annotations

import glob
import hashlib
import itertools
import json
import math
import re
import sys
import tomllib
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

from consensus.driver.checkpoints.reading import MANIFEST
from consensus.driver.options import CONDITIONS, Options
from consensus.errors import InputError
from consensus.experiments.compare import options_by_method
from consensus.experiments.cost import Link, LinkOptions
from consensus.experiments.model import ModelSpec
from consensus.experiments.synthetic import is_synthetic, parse_recipe
from consensus.formats.graphs import names_a_file
from consensus.formats.schedules import Schedule
from consensus.formats.text import Source
from consensus.limits import check_limit
from consensus.methods.spec import source_of
from consensus.network.conditions.compression import UsersCodec
from consensus.options import pick, require_number, rows
from consensus.studies.keys import OWN, Axes, Tables, labels_of, read_axes
from consensus.studies.own_problem import load_maker, require_callable_with
from consensus.studies.wishes import Wishes, read_wishes
from consensus.topology.generators import with_seed
from consensus.topology.weights import WeightMatrix

PlanSource = str | PathLike[str] | Tables
#: The axes that vary slowest, in this order. The first two and the seed are no setting of a panel.
ORDER = ("graph", "method", "weights", "split", "seed", "tune", "compress", "faults")
#: A case holds these options in fields of their own.
IN_CASE = ("accuracy", "tune", "largest_component", "graph_format")
#: The model's options that 0.1.0 lacked. Unless they are set, its cases keep their keys.
NEWER = ("separator", "holdout", "test", "edge_penalty")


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
    #: Where the file of a user's method is looked for.
    folder: str = "."
    #: The `LinkOptions`, where each link has its own speed. A preset changes no run, and is left out.
    links: dict[str, Any] | None = None

    def run_options(self) -> Options:
        shared = {name: value for name, value in self.options.items() if name != "method"}
        shared |= {name: getattr(self, name) for name in IN_CASE}
        options = Options(**shared, progress=False)
        return options.with_method(self.options["method"], Path(self.folder))

    def key(self, version: str | None = None) -> str:
        """Changes with the parameters and the files' content, but not with where the files lie.

        Format 1 had the `version` of consensus in its keys.
        """
        inputs: dict[str, Any] = asdict(self) | {"version": version, "source": _content(self.source)}
        model, folder, options = inputs["model"], Path(inputs.pop("folder")), self.run_options()
        if links := inputs.pop("links"):
            inputs["links"] = links | {"link": _content(links["link"])}
        if code := source_of(self.options["method"], folder):
            inputs["code"] = _content(str(code))
        if isinstance(codec := options.compress, UsersCodec):
            inputs["codec"] = _content(sys.modules[type(codec.own).__module__].__file__ or "")
        if alteration := getattr(options.faults, "alteration", None):
            inputs["fault"] = _content(sys.modules[alteration.__module__].__file__ or "")
        if isinstance(options.schedule, Schedule):
            inputs["schedule"] = list(map(_content, options.schedule.files()))
        if isinstance(options.weights, WeightMatrix):
            inputs["weights"] = str(options.weights)
        if isinstance(options.start, Path):
            inputs["start"] = _content(str(options.start / MANIFEST))
        if "functions" in model:
            inputs["functions"] = _content(load_maker(model["functions"], folder)[1])
        inputs["model"] = {
            name: _content(value) if name in ("data", "test") else value
            for name, value in model.items()
            if value or name not in NEWER
        }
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
    #: For each case: its link, or None to measure it; and its values of the keys that are swept.
    links: list[Link | None]
    swept: list[dict[str, Any]]
    #: By a method's name, what tables and figures call it.
    labels: dict[str, str]
    wishes: Wishes


def read_plan(plan: PlanSource, real_ranks: int | None) -> Plan:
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


def _plan(title: str, tables: Tables, folder: Path, real_ranks: int | None) -> Plan:
    axes = read_axes(tables, folder)
    axes["method"] = _methods(axes, folder)
    for count in axes.get("ranks", ()):
        require_number("ranks", count, whole=True)
    if "ranks" in axes and real_ranks is not None:
        raise InputError("the study sweeps ranks: leave out --real-ranks")
    axes = {key: axes[key] for key in ORDER if key in axes} | axes
    check_limit("study cases", math.prod(map(len, axes.values())), "the sweep")
    each = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    cases = [_case(values, folder, real_ranks) for values in each]
    swept = [key for key in axes if len(axes[key]) > 1 and key not in ("graph", "method", "seed")]
    _content.cache_clear()
    return Plan(
        title,
        dict(tables),
        cases,
        [case.key() for case in cases],
        [_link(values) for values in each],
        [{key: values[key] for key in swept} for values in each],
        {_methods({"method": [text]}, folder)[0]: label for text, label in labels_of(tables).items()},
        read_wishes(tables.get("figures", {})),
    )


def _link(values: dict[str, Any]) -> Link | None:
    asked = pick(LinkOptions, values)
    return Link(Path(asked.link).name, math.nan, math.nan) if asked.by_edge else asked.chosen()


def _links_by_edge(values: dict[str, Any], folder: Path) -> dict[str, Any] | None:
    asked = pick(LinkOptions, values)
    if not asked.by_edge:
        return None
    is_file = asked.link.lower() != "graph" and names_a_file(asked.link)
    return asdict(asked) | {"link": str(folder / Path(asked.link).expanduser()) if is_file else asked.link}


def _methods(axes: Axes, folder: Path) -> list[str]:
    """By default, those of `compare` on the least perfect network of the sweep."""
    given = {
        key: value
        for key in (*CONDITIONS, "tau", "lam", "batch", "local_steps", "convex")
        for value in axes.get(key, ())
        if (value is False if key == "convex" else value not in ("none", False))
    }
    named = axes.get("method") or Options(**given).usual_methods[1]
    return [run.method_class.name for run in options_by_method(Options(), named, folder)]


def _case(values: dict[str, Any], folder: Path, real_ranks: int | None) -> Case:
    graph, seed, method = values["graph"], values.get("seed", 0), values["method"]
    is_file = (folder / graph).is_file() or (names_a_file(graph) and bool(re.search(r"^[^:]*[./]", graph)))
    options = {
        key: value
        for key, value in values.items()
        if key in rows(Options) and not (key in CONDITIONS and value in ("none", False))
    }
    weights = Options(weights=options.get("weights")).with_method(method, folder).weights
    options |= {
        "seed": seed,
        "weights": options.get("weights") if isinstance(weights, WeightMatrix) else weights,
    }
    own = {name: options.pop(name, getattr(Options, name)) for name in IN_CASE}
    source = str(folder / Path(graph).expanduser()) if is_file else with_seed(graph, seed)
    return Case(
        graph,
        source,
        _model(values | {"seed": seed}, folder),
        options,
        **own,
        real_ranks=int(values["ranks"]) if "ranks" in values else real_ranks,
        folder=str(folder),
        links=_links_by_edge(values, folder),
    )


def _model(values: dict[str, Any], folder: Path) -> dict[str, Any]:
    own = {key.removeprefix(OWN): value for key, value in values.items() if key.startswith(OWN)}
    if "functions" in values:
        require_callable_with(values["functions"], folder, own)
        return {"functions": values["functions"], "parameters": own, "seed": values["seed"], "split": None}
    model = {key: value for key, value in values.items() if key in rows(ModelSpec)}
    model |= {"intercept": False} if values.get("no_intercept") else {}
    if is_synthetic(model["data"]):
        model["data"] += "".join(f",{knob}={value}" for knob, value in own.items())
        parse_recipe(model["data"], 1, 0)
    for name in ("data", "test"):
        if name in model and not (is_synthetic(model[name]) or model[name].lower().startswith("sklearn:")):
            model[name] = str(folder / Path(model[name]).expanduser())
    return asdict(ModelSpec(**model))
