"""The table of options behind `solve`, `compare`, their commands, and studies."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, get_args

from consensus.errors import InputError
from consensus.formats import schedules
from consensus.formats.graphs import READERS, GraphSource, load_graph
from consensus.formats.weights import parse_weights
from consensus.methods import METHODS, Method
from consensus.methods.spec import MethodSpec, configured, parse_method
from consensus.methods.statistics import MetricKind, Stopping
from consensus.methods.traits import traits_of
from consensus.mpi.watchdog import STALL_TIMEOUT
from consensus.network.conditions import compression
from consensus.network.conditions import faults as fault
from consensus.network.conditions.pace import parse_speeds
from consensus.options import check, option, require_number, rows
from consensus.topology.graph import Graph
from consensus.topology.partition import Partition
from consensus.topology.weights import WEIGHTS

if TYPE_CHECKING:
    from consensus.formats.text import Hints


DEFAULT_ITERATIONS = 100_000
#: Counts up to this are exact as floats, and fit NumPy's integers.
LARGEST_COUNT = 10**15
#: The options that one method may have for itself, as in nids(lam=1.3).
PER_METHOD = (
    "tau",
    "lam",
    "gamma",
    "beta",
    "metric",
    "weights",
    "max_iter",
    "time_limit",
    "seed",
    "compress",
    "faults",
    "schedule",
    "asynchronous",
    "batch",
)
#: The options that make a network other than perfect.
CONDITIONS = ("compress", "faults", "schedule", "directed", "asynchronous")
METHOD_HELP = f"{', '.join(METHODS)}, or FILE.py:CLASS; with settings, as in 'nids(lam=1.3)'"
OnFailure = Literal["abort", "drop", "adopt"]
ALL = "solve compare linear"


@dataclass(frozen=True)
class Options:
    """The settings of a run."""

    # fmt: off
    graph_format: str | None = option(
        None, "text", f"overrides detection: {', '.join(READERS)}", "graph", "solve compare graph design",
        metavar="FORMAT")
    graph_columns: Sequence[str | int] = option(
        (), "columns", "an edge list's two ends, and its weight: names, or numbers from 0", "graph",
        "solve compare graph design", metavar="COL")
    graph_header: bool | None = option(
        None, "switch", "whether an edge list begins with names or counts", "graph",
        "solve compare graph design")
    graph_separator: str | None = option(
        None, "text", "one character, tab or space (default: detected)", "graph",
        "solve compare graph design",
        metavar="SEP")
    weights: str | None = option(
        None, "text", f"{', '.join(WEIGHTS)}, or a mixing matrix or its file (default: unit for the paper's "
        "methods, else metropolis)", "graph", "solve compare graph", metavar="W")
    largest_component: bool = option(
        False, "switch", "keep only the largest connected part", "graph", "solve compare graph")
    directed: bool = option(
        False, "switch", "keep the directions of the edges", "graph", "solve compare graph")

    method: MethodSpec | None = option(
        None, "text", f"{METHOD_HELP} (default: preconditioned; push-pull on a directed graph; "
        "edgewise on any other imperfect network; "
        "primal if a step is given)", "method", "solve design",
        metavar="M")
    tau: float | None = option(
        None, "positive", "the primal step; in Python also a function of the iteration (default: from the "
        "problem's scale)", "method", f"{ALL} design", metavar="T")
    lam: float | None = option(
        None, "positive", "tau times the dual step (default: near its bound)", "method", f"{ALL} design",
        metavar="L")
    gamma: float | None = option(
        None, "positive", "the modulus of strong convexity, for the accelerated methods", "method", ALL,
        metavar="G")
    beta: float | None = option(
        None, "nonnegative", "the Lipschitz constant of the gradient of h", "method", ALL, flag=False)
    metric: MetricKind | None = option(
        None, get_args(MetricKind), "for preconditioned and edgewise (default: from the spectrum)", "method",
        "solve compare design")
    seed: int = option(
        0, "count", "for all that is drawn at random", "method", "solve compare graph design")
    start: object = option(
        None, "text", "carry on from an earlier result, or from a checkpoint's folder; the graph and the "
        "functions may differ", "method", metavar="DIR")

    batch: int | None = option(
        None, "count", "the rows that a node draws for each gradient (default: all)", "learning",
        "solve compare design", metavar="ROWS")
    local_steps: int | None = option(
        None, "count", "gradient steps between two rounds, for dsgd, fedavg and scaffold", "learning",
        "solve compare design", metavar="K")
    convex: bool = option(
        True, "switch", "whether the functions are; if not, a run ends at a stationary point", "learning")

    compress: object = option(
        None, "text", f"the messages' encoding: {', '.join(compression.FORMS)}, or FILE.py:CLASS", "network",
        "solve compare design",
        metavar="CODEC")
    faults: object = option(
        None, "words", f"what befalls them: any of {', '.join(fault.FORMS)}, or a function that alters "
        "them (FILE.py:FUNCTION)", "network", "solve compare design", metavar="FAULT")
    schedule: object = option(
        None, "words", f"which edges are up in each round: {', '.join(schedules.FORMS)}, several graphs, a "
        "file of `round node node` lines, or a function of the round (FILE.py:FUNCTION)", "network",
        "solve compare graph", metavar="S")
    schedule_columns: Sequence[str | int] = option(
        (), "columns", "a schedule file's two ends and its time, or an interval's start and end: names, or "
        "numbers from 0", "network", "solve compare graph", metavar="COL")
    asynchronous: bool = option(
        False, "switch", "no rank waits for another; one process simulates that", "network")
    speeds: object = option(
        None, "words", "in that simulation, each node's steps per unit of time (default: 1)", "network",
        metavar="V")

    tol: float = option(
        1e-8, "nonnegative", "relative; 0 runs to the iteration limit", "stopping", "solve linear",
        metavar="E")
    accuracy: float = option(
        1e-6, "positive", "relative, at every node", "stopping", "compare design", metavar="E")
    among: Sequence[Any] = option(
        (), "columns", "measure only these nodes, against the solution of their own problem", "stopping",
        "compare", metavar="NODE")
    tune: bool = option(
        False, "switch", "search each method's tau, lam and numeric settings for the fewest overall rounds",
        "method", "compare")
    max_iter: int | None = option(
        None, "count", f"the iteration limit (default: {DEFAULT_ITERATIONS})", "stopping", f"{ALL} design",
        metavar="K")
    time_limit: float | None = option(
        None, "nonnegative", "stop iterating after this long", "stopping", ALL, metavar="SECONDS")
    stopping: Stopping = option(
        "global", get_args(Stopping), "neighbours sends the test along with the messages", "stopping",
        "solve")

    partition: Partition | None = option(
        None, "text", "the rank of each node; as a flag, a file of `node rank` lines. Or `hosts`, which "
        "keeps neighbours on one host", "ranks",
        metavar="FILE")
    checkpoint: str | os.PathLike[str] | None = option(
        None, "text", "save at intervals, at the end, and on SIGUSR1, SIGTERM or Ctrl-C", "ranks", "solve",
        metavar="DIR")
    checkpoint_every: float = option(
        600.0, "nonnegative", "between saves", "ranks", "solve", metavar="SECONDS")
    resume: bool = option(
        False, "switch", "continue from the checkpoint, or start afresh if there is none", "ranks", "solve")
    stall_timeout: float = option(
        STALL_TIMEOUT, "nonnegative", "name a rank that is silent for this long; 0 never does", "ranks",
        metavar="SECONDS")
    abort_on_stall: bool = option(False, "switch", "then also end the job", "ranks")
    on_failure: OnFailure = option(
        "abort", get_args(OnFailure), "when a rank dies: end the job, go on without its nodes, or rebuild "
        "them", "ranks", "solve")
    gather: bool = option(
        True, "switch", "whether to put a coupled answer together; if not, each rank has only its parts",
        "output", "solve", flag=False)
    profile: bool = option(False, "switch", "measure where the time goes, phase by phase", "output", "solve")
    trace: str | os.PathLike[str] | None = option(
        None, "text", "write each rank's timeline to this file, which Perfetto opens", "output", "solve",
        metavar="FILE")
    progress: bool = option(
        True, "switch", "show a bar on a terminal, or else a line now and then", "output", f"{ALL} design",
        flag=False)
    # fmt: on
    #: Whether no method was named, so that the problem may call for another than the usual one.
    leaves_choice: bool = False

    def __post_init__(self) -> None:
        if callable(rule := self.tau):
            from consensus.methods.step_rule import StepRule

            object.__setattr__(self, "tau", StepRule(rule))
        check(self)
        for name in ("batch", "local_steps"):
            require_number(name, getattr(self, name), whole=True)
            if (getattr(self, name) or 0) > LARGEST_COUNT:
                raise InputError(
                    f"{name} must be at most {LARGEST_COUNT:.0e}: take a smaller one, or leave it out"
                )
        if self.resume and self.checkpoint is None:
            raise InputError(
                "resume needs the checkpoint's folder: add --checkpoint DIR (checkpoint= in Python)"
            )
        if self.tune and self.tau is not None and self.method is None:
            raise InputError("--tune searches for tau: leave out one of --tune and --tau")

    @property
    def for_problem(self) -> tuple[int, float | None, float | None, MetricKind | None, Stopping]:
        return int(self.seed), self.gamma, self.beta, self.metric, self.stopping

    @property
    def learning(self) -> dict[str, Any]:
        """Those of these options that are set."""
        given = {name: int(own) for name in ("batch", "local_steps") if (own := getattr(self, name))}
        return given | ({} if self.convex else {"convex": False})

    @property
    def shows_epochs(self) -> bool:
        return bool(self.learning) or hasattr(self.method, "local_steps")

    @property
    def faults_of_messages(self) -> fault.Faults | None:
        faults = fault.parse_faults(self.faults)
        return faults and faults.of_messages

    @property
    def has_steps(self) -> bool:
        return self.tau is not None or self.lam is not None

    def with_method(self, method: MethodSpec | None = None, folder: Path | None = None) -> Options:
        """Return the options for one method, whose own settings win. Its file is sought in `folder`."""
        spec = method or self.method or self.usual_methods[0]
        chosen, settings = parse_method(spec, PER_METHOD, folder)
        if (
            self.local_steps
            and hasattr(chosen, "local_steps")
            and "local_steps" not in traits_of(chosen).fixed
        ):
            chosen = configured(chosen, chosen.name, {"local_steps": int(self.local_steps)})
        options = replace(
            self,
            method=chosen,
            leaves_choice=not method and (self.leaves_choice or not self.method),
            **settings,
        )
        return replace(
            options,
            weights=parse_weights(options.weights, folder) or chosen.weights,
            compress=compression.parse_codec(options.compress, folder),
            faults=fault.parse_faults(options.faults, folder),
            schedule=schedules.parse_schedule(options.schedule, folder),
            speeds=parse_speeds(options.speeds),
            start=(folder or Path()) / options.start if isinstance(options.start, str) else options.start,
        )

    def unused(self) -> list[str]:
        """Return a note for each option that is set, and that has no effect without another."""
        needs = {"speeds": "asynchronous", "checkpoint_every": "checkpoint", "schedule_columns": "schedule"}
        table = rows(Options)
        return [
            f"{name} has no effect without {other}: add that, or leave it out"
            for name, other in needs.items()
            if getattr(self, name) not in (table[name].default, []) and not getattr(self, other)
        ]

    @property
    def usual_methods(self) -> tuple[str, list[str]]:
        """The default method on this network, and the methods that `compare` runs by default."""
        if self.directed:
            return "push-pull", ["push-pull", "push-diging"]
        if self.local_steps or (self.batch and not self.convex):
            return "dsgd", ["dsgd", "fedavg", "scaffold"]
        if not self.convex:
            return "adaptive-tracking", ["dsgd", "gradient-tracking", "adaptive-tracking"]
        if self.batch and not self.asynchronous:
            default = replace(self, batch=None, tau=None, lam=None).usual_methods[0]
            return "gt-saga" if self.has_steps else default, ["dsgd", "gt-saga", default]
        if self.asynchronous:
            return "edgewise", ["relaxed-admm", "edgewise"]
        if not _is_none(self.schedule):
            return "edgewise", ["gradient-tracking", "relaxed-admm", "edgewise"]
        perfect = _is_none(self.compress) and self.faults_of_messages is None
        default = "primal" if self.has_steps else "preconditioned" if perfect else "edgewise"
        return default, ["primal", "pdhg", default]

    @property
    def conditions(self) -> dict[str, Any]:
        """What `with_method` found of an imperfect network, in plain words."""
        given = {name: value for name in CONDITIONS if (value := getattr(self, name))}
        return {name: value if value is True else str(value) for name, value in given.items()}

    @property
    def method_class(self) -> type[Method]:
        """The method that `with_method` chose."""
        assert isinstance(self.method, type)
        return self.method

    @property
    def hints(self) -> Hints:
        from consensus.formats.text import Hints

        return Hints(self.graph_separator, self.graph_header, columns=listed_columns(self.graph_columns))

    def load(self, graph: GraphSource) -> Graph:
        return load_graph(
            graph,
            weighted=self.weights == "given",
            file_format=self.graph_format,
            hints=self.hints,
            directed=self.directed,
        )

    def shared(self) -> dict[str, str]:
        """Return the options that every rank must have alike."""
        private = (
            "progress",
            "partition",
            "largest_component",
            *(n for n in rows(Options) if n.startswith("graph_")),
        )
        names = ("method", *rows(Options))  # the method first, as others' defaults follow from it
        values = {name: getattr(self, name) for name in names if name not in private}
        values["method"] = getattr(self.method, "name", None)
        values["start"] = self.start is not None
        return {
            name: str(float(v) if isinstance(v, Real) and not hasattr(v, "at") else v)
            for name, v in values.items()
        }


def listed_columns(given: Sequence[str | int]) -> Sequence[str | int]:
    """Return the columns, of which one word may list several with commas between them."""
    named = [given] if isinstance(given, str) else given
    return str(named[0]).split(",") if len(named) == 1 else named


def _is_none(value: object) -> bool:
    return value is None or (isinstance(value, str | list) and str(value) in ("none", "['none']"))
