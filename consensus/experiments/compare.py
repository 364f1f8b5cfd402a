"""`consensus.compare`: what each method pays to reach the same accuracy."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from time import perf_counter
from typing import Any, Unpack

from numpy.typing import ArrayLike

from consensus.arrays import Array
from consensus.driver.inputs import Functions, Inputs, Score
from consensus.driver.keywords import CompareKeywords, takes_options
from consensus.driver.loop import Loop
from consensus.driver.observers import Progress
from consensus.driver.options import Options
from consensus.driver.placement import Placement
from consensus.driver.posing import Couplings, place, pose
from consensus.driver.progress import ProgressBar
from consensus.driver.result import Status
from consensus.driver.run import start
from consensus.errors import InputError
from consensus.experiments.accuracy import Accuracy
from consensus.experiments.comparison import Comparison
from consensus.experiments.outcome import Outcome
from consensus.experiments.reference import solution_of
from consensus.experiments.tuning import STEPS, Choice, tune
from consensus.formats.graphs import GraphSource
from consensus.methods.spec import MethodSpec, configured, split_list
from consensus.mpi.signals import listening
from consensus.mpi.startup import Alarm
from consensus.mpi.team import Communicator, join
from consensus.options import from_keywords

Methods = str | Sequence[MethodSpec]


@takes_options("compare")
def compare(
    graph: GraphSource | None,
    functions: Functions,
    methods: Methods | None = None,
    *,
    reference: ArrayLike | None = None,
    coupling: Couplings = None,
    dim: Any = None,
    x0: Any = None,
    h: Functions | None = None,
    score: Score | None = None,
    comm: Communicator = None,
    **options: Unpack[CompareKeywords],
) -> Comparison:
    """Run each method until every node is within `accuracy` of the solution. Returns a `Comparison`.

    >>> comparison = consensus.compare("ring:4", consensus.synthetic("regression", 4), ["primal", "pdhg"])
    >>> [outcome.exchanges // outcome.iterations for outcome in comparison]
    [1, 2]

    methods: each as the `method` of `solve` (default: primal, pdhg and the default method, as far as
        they take the network)
    reference: the solution, laid out as a result's x (default: from a much tighter run of the default method)
    """
    with join(comm) as team:
        with team.together():
            runs = options_by_method(from_keywords(Options, "compare", options), methods)
        team.require_same(shared_by(runs))
        placement = place(team, graph, reading_for(runs), coupling, functions)
        inputs = pose(placement, functions, h, dim, x0, score, coupling)
        return run_all(runs, placement, inputs, solution_of(placement, inputs, reference, runs[0].accuracy))


def options_by_method(options: Options, methods: Methods | None, folder: Path | None = None) -> list[Options]:
    """The options of each method's run, in order and without repeats."""
    if methods is None:
        methods = options.usual_methods[1]
    named = split_list(methods) if isinstance(methods, str) else methods
    runs = [options.with_method(method, folder) for method in dict.fromkeys(named)]
    if not runs:
        raise InputError("there is no method to compare: name at least one")
    return list({run.method: run for run in runs}.values())


def shared_by(runs: Sequence[Options]) -> dict[str, str]:
    return runs[0].shared() | {"methods": str([run.method_class.name for run in runs])}


def reading_for(runs: Sequence[Options]) -> Options:
    """Options under which the graph is read so that it serves every run."""
    return next((run for run in runs if run.weights == "given"), runs[0])


def run_all(runs: Sequence[Options], placement: Placement, inputs: Inputs, reference: Array) -> Comparison:
    outcomes: list[Outcome] = []
    with listening(take_over=False) as alarm:
        for options in runs:
            outcomes.append(_run_one(options, placement, inputs, reference, alarm))
            if outcomes[-1].status == Status.INTERRUPTED:
                break
    if all(outcome.reason for outcome in outcomes):
        raise placement.team.shared(InputError(outcomes[0].reason))
    return Comparison(outcomes, reference, runs[0].accuracy, placement.team.leads)


def _run_one(
    options: Options, placement: Placement, inputs: Inputs, reference: Array, alarm: Alarm
) -> Outcome:
    name = options.method_class.name

    def attempt(changes: Choice, cap: int | None) -> Outcome:
        settings = {key: value for key, value in changes.items() if key not in STEPS}
        tau, lam = changes.get("tau", options.tau), changes.get("lam", options.lam)
        own = replace(
            options, method=configured(options.method_class, name, settings), tau=tau, lam=lam, max_iter=cap
        )
        with closing(placement.network_for(options)) as network:
            began = perf_counter()
            try:
                method = start(network, inputs.fresh(), own)
            except InputError as error:
                if not error.shared_by:
                    raise
                return Outcome(name, "refused", tau=tau, reason=str(error))
            setup_seconds = perf_counter() - began
            accuracy = Accuracy(placement.team, method, inputs, reference.ravel(), options.accuracy)
            Loop(method, own, [accuracy, Progress(bar, options.accuracy)], alarm).run()
            return replace(accuracy.outcome, setup_seconds=setup_seconds)

    with ProgressBar(name, options.progress and placement.team.leads) as bar:
        default, method = attempt({}, options.max_iter), options.method_class
        if default.reason or not (options.tune and method.tunable):
            return default
        fixed = [*method._fixed, *(step for step in STEPS if getattr(options, step) is not None)]
        return tune(attempt, default, fixed, options.max_iter)
