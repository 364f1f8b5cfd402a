"""The keywords of the public functions, for editors and for help(). The options' table defines them."""

from __future__ import annotations

import inspect
import os
import textwrap
from collections.abc import Callable, Hashable, Sequence
from typing import Literal, TypedDict, TypeVar

from consensus.arrays import Array
from consensus.driver.options import OnFailure, Options
from consensus.driver.result import Result
from consensus.methods.statistics import MetricKind, Stopping
from consensus.options import Option, rows
from consensus.topology.partition import Partition
from consensus.topology.weights import Weights

F = TypeVar("F", bound=Callable[..., object])

#: The arguments that `solve` and `compare` share.
PROBLEM = {
    "graph": "a networkx graph, an adjacency matrix, a file, or a spec such as ring:8, grid:4x4 or karate; "
    "or an MPI communicator with a topology, whose ranks are the nodes. Ranks but the first may give None",
    "functions": "a sequence in node order; a mapping by node; a callable node -> function, called only on "
    "the node's own rank; or one function, stacked or shared. None is a relay. Take them from "
    "consensus.functions, or give any object with __call__(x), and prox(x, tau) or grad(x)",
    "coupling": "one of consensus.couplings, or a list of them, where the nodes have variables of their own "
    "(default: all agree on one x). Under Shared the graph may be None",
    "dim": "the length or shape of x, if neither a function nor x0 tells it; under a coupling, also by node",
    "x0": "one starting point, or one per node (default: 0)",
    "h": "smooth terms, given like the functions",
    "score": "a function of x, such as an accuracy on other rows, to record along the run. It returns a "
    "number, or a dict of numbers",
    "node_score": "the same of a node's label and its own x. The score is then a dict, which also has the "
    "nodes' `node_mean`, `node_min` and `node_max`",
    "comm": "an mpi4py intracommunicator (default: all ranks under a launcher, else this process)",
}


class _StepKeywords(TypedDict, total=False):
    lam: float | None
    gamma: float | None
    beta: float | None
    tol: float
    max_iter: int | None
    time_limit: float | None
    progress: bool


class LinearKeywords(_StepKeywords, total=False):
    """The options of `solve_linear`."""

    tau: float | None


class _NetworkKeywords(TypedDict, total=False):
    tau: float | Callable[[int], float] | None
    graph_format: str | None
    graph_columns: Sequence[str | int]
    graph_header: bool | None
    graph_separator: str | None
    weights: Weights | str | os.PathLike[str] | Array | None
    largest_component: bool
    directed: bool
    metric: MetricKind | None
    seed: int
    batch: int | None
    local_steps: int | None
    convex: bool
    start: Result | str | os.PathLike[str] | None
    compress: Literal["float32", "float16", "bits:2", "qsgd:4", "sign", "top:10", "random:10"] | object
    faults: Literal["loss:0.1", "burst:0.1,length=5", "sleep:0.1", "delay:1", "noise:1e-3"] | object
    schedule: Literal["matchings", "gossip", "random:0.5", "one-peer"] | object
    schedule_columns: Sequence[str | int]
    asynchronous: bool
    speeds: object
    partition: Partition | Literal["hosts"] | None
    stall_timeout: float
    abort_on_stall: bool


class SolveKeywords(_StepKeywords, _NetworkKeywords, total=False):
    """The options of `solve` and `Solver`."""

    stopping: Stopping
    checkpoint: str | os.PathLike[str] | None
    checkpoint_every: float
    resume: bool
    on_failure: OnFailure
    gather: bool
    profile: bool
    trace: str | os.PathLike[str] | None


class CompareKeywords(_NetworkKeywords, total=False):
    """The options of `compare`."""

    lam: float | None
    gamma: float | None
    beta: float | None
    accuracy: float
    among: Sequence[Hashable]
    tune: bool
    max_iter: int | None
    time_limit: float | None
    progress: bool


def _explained(row: Option) -> str:
    choices = f"{', '.join(row.choices)}; " if row.choices else ""
    shown = row.default not in (None, ()) and "default" not in row.help
    return choices + row.help + f" (default: {row.default})" * shown


def takes_options(command: Literal["solve", "compare", "linear"]) -> Callable[[F], F]:
    """Show a function's `**options` by name in its signature, and explain its arguments under help()."""

    def document(function: F) -> F:
        signature = inspect.signature(function)
        table = rows(Options, command)
        own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        added = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=row.default)
            for name, row in table.items()
            if name not in signature.parameters
        ]
        function.__signature__ = signature.replace(parameters=[*own, *added])  # type: ignore[attr-defined]

        def lines(texts: dict[str, str]) -> str:
            return "".join(
                textwrap.fill(f"{name}: {text}", 105, subsequent_indent="    ") + "\n"
                for name, text in texts.items()
            )

        summary, _, particular = inspect.cleandoc(function.__doc__ or "").rpartition("\n\n")
        shared = lines({} if command == "linear" else PROBLEM)
        options = lines({name: _explained(row) for name, row in table.items()})
        function.__doc__ = f"{summary}\n\n{shared}{particular}\n\n{options}"
        return function

    return document
