"""`consensus methods`: all of it is read off the methods' own declarations."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from consensus.cli import output
from consensus.driver.options import PER_METHOD
from consensus.experiments import records
from consensus.methods import METHODS, Method
from consensus.methods.base import needs_of
from consensus.methods.coupled.tracking_admm import TrackingAdmm
from consensus.methods.needs import Need
from consensus.methods.spec import coupled_form, parse_method, settings_of
from consensus.mpi.team import join

PROBLEMS: dict[Need, str] = {
    "an average": "a plain mean",
    "smooth": "smooth",
    "strong convexity": "strongly convex",
    "shared nonsmooth terms": "the same nonsmooth terms at every node",
    "no h": "without h",
}
#: What a need rules out.
NETWORKS: dict[Need, str] = {
    "fixed graph": "changing",
    "two-way edges": "directed",
    "lockstep": "asynchronous",
}


def _described(method: type[Method]) -> dict[str, Any]:
    needs = needs_of(method)
    problems = [words for need, words in PROBLEMS.items() if need in needs] or ["any"]
    return {
        "name": method.name,
        "paper": method.paper,
        "settings": settings_of(method),
        "problems": ["a Resource of equations"] if issubclass(method, TrackingAdmm) else problems,
        "couplings": coupled_form(method) is not None,
        "networks": ["fixed", *(words for need, words in NETWORKS.items() if need not in needs)],
        "weights": method.weights,
        "exact": method.exact,
        "tunable": method.tunable,
    }


def main(arguments: Namespace) -> int:
    with join() as team:
        team.from_leader(lambda: _report(arguments))
    return 0


def _report(arguments: Namespace) -> None:
    methods = [_described(parse_method(name, PER_METHOD)[0]) for name in arguments.names or METHODS]
    if arguments.json:
        print(records.to_json({"methods": methods}))
        return
    rows = []
    for method in methods:
        steps = [
            "searched by --tune" if method["tunable"] else "untuned",
            *["not exact"] * (not method["exact"]),
        ]
        settings = [f"{name}={value}" for name, value in method["settings"].items()]
        rows += [
            [method["name"], "paper", method["paper"] or "-"],
            ["", "problems", ", ".join(method["problems"]) + "; takes couplings" * method["couplings"]],
            ["", "networks", ", ".join(method["networks"])],
            [
                "",
                "settings",
                ", ".join([*settings, f"weights={method['weights']}"]) + f"; {', '.join(steps)}",
            ],
        ]
    output.print_table(None, rows, text_columns=3)
    print("\nAll run under --compress and --faults. As in 'nids(lam=1.3)', a method may have its own")
    print(f"{', '.join(PER_METHOD)}.")
