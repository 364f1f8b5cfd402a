"""A study's problem as a user's function `name(graph, seed)`, written as file.py:name."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from consensus.driver.options import Options
from consensus.driver.setup.inputs import Inputs
from consensus.driver.setup.placement import Placement
from consensus.driver.setup.posing import listed, pose
from consensus.errors import InputError, unknown, users_traceback
from consensus.experiments.reference import References, given_solution
from consensus.loading import load_module

#: What the function may return by name, in place of the functions alone.
KEYWORDS = ("functions", "h", "dim", "x0", "score", "node_score", "reference", "coupling")


def load_maker(text: str, folder: Path) -> tuple[Callable[..., Any], str]:
    """The function, and its file."""
    place, _, name = text.rpartition(":")
    if not place:
        raise InputError(f"functions must name a file and a function in it, as in {text}:make")
    module = load_module(place, folder, "functions")
    if not callable(maker := getattr(module, name, None)):
        raise unknown(
            f"function in {place}", name, [n for n, v in vars(module).items() if inspect.isfunction(v)]
        )
    return maker, module.__file__ or ""


def parameters_of(maker: Callable[..., Any]) -> list[str] | None:
    """Its keywords after the graph and the seed; None if it takes any."""
    found = list(inspect.signature(maker).parameters.values())
    return None if any(p.kind is p.VAR_KEYWORD for p in found) else [p.name for p in found[2:]]


def require_callable_with(text: str, folder: Path, parameters: Mapping[str, object]) -> None:
    try:
        inspect.signature(load_maker(text, folder)[0]).bind("graph", "seed", **parameters)
    except TypeError as error:
        raise InputError(
            f"{text} cannot be called ({error}): let it take a graph, a seed and the study's keys"
        ) from None


def own_problem(
    placement: Placement, model: Mapping[str, Any], folder: Path, options: Options
) -> tuple[Inputs, References]:
    """The problem and its solution."""
    graph = placement.team.from_leader(lambda: placement.whole.to_networkx())
    with placement.team.together():
        maker = load_maker(model["functions"], folder)[0]
        try:
            made = maker(graph, model["seed"], **model["parameters"])
        except Exception as error:
            raise InputError(
                f"{model['functions']} raised {type(error).__name__}: {error}{users_traceback(error)}"
            ) from None
        given = dict(made) if isinstance(made, Mapping) and "functions" in made else {"functions": made}
        for name in given.keys() - set(KEYWORDS):
            raise unknown(f"keyword from {model['functions']}", name, KEYWORDS)
    reference = given.pop("reference", None)
    if not (couplings := listed(given.get("coupling"))) or any(own.spans for own in couplings):
        placement.team.from_leader(lambda: placement.whole.require_connected())
    inputs = pose(placement, **given, options=options)
    return inputs, References(last=given_solution(placement, reference))
