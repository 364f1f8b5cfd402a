"""`consensus.compare`: what each method pays to reach the same accuracy."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import reduce
from pathlib import Path
from time import perf_counter
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from consensus.driver.change.course import Course
from consensus.driver.change.stage import Ending, Stage
from consensus.driver.inputs import Functions, Inputs, Score
from consensus.driver.keywords import CompareKeywords, takes_options
from consensus.driver.loop import Loop
from consensus.driver.observers import Progress
from consensus.driver.options import Options
from consensus.driver.placement import Placement
from consensus.driver.posing import Couplings, place, pose
from consensus.driver.progress import ProgressBar
from consensus.driver.result import Status
from consensus.errors import InputError
from consensus.experiments.accuracy import Accuracy, NearStationary
from consensus.experiments.clocks import Clock, clock_for
from consensus.experiments.comparison import Comparison
from consensus.experiments.cost import LinkOptions
from consensus.experiments.outcome import Outcome
from consensus.experiments.reference import References, given_solution
from consensus.experiments.tuning import STEPS, Choice, tune
from consensus.formats.graphs import GraphSource
from consensus.methods.handover import Handover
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
    link: GraphSource | None = None,
    latency: float | None = None,
    bandwidth: float | None = None,
    **options: Unpack[CompareKeywords],
) -> Comparison:
    """Run each method until every node is within `accuracy` of the solution. Returns a `Comparison`.

    >>> comparison = consensus.compare("ring:4", consensus.synthetic("regression", 4), ["primal", "pdhg"])
    >>> [outcome.exchanges // outcome.iterations for outcome in comparison]
    [1, 2]

    methods: each as the `method` of `solve` (default: primal, pdhg and the default method, as far as
        they take the network)
    reference: the solution, laid out as a result's x (default: from a much tighter run of the default method)
    link: gives each outcome `predicted_seconds`, with one node per rank. It is infiniband, ethernet, wan or
        measured; graph, for the `latency` and `bandwidth` of the graph's own edges; or another graph or
        file with such links, over which this one is routed
    latency, bandwidth: in seconds, and in bytes a second; in place of a preset's, or where a graph has none
    """
    with join(comm) as team:
        with team.together():
            runs = options_by_method(from_keywords(Options, "compare", options), methods)
            links = LinkOptions(link, latency, bandwidth)
        team.require_same(shared_by(runs))
        placement = place(team, graph, reading_for(runs), coupling, functions)
        inputs = pose(placement, functions, h, dim, x0, score, coupling, runs[0])
        references = References(last=given_solution(placement, reference))
        return run_all(runs, placement, inputs, references, clock_for(links, placement, graph, runs[0]))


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


def run_all(
    runs: Sequence[Options],
    placement: Placement,
    inputs: Inputs,
    references: References,
    clock: Clock | None = None,
) -> Comparison:
    outcomes: list[Outcome] = []
    with listening(take_over=False) as alarm:
        for options in runs:
            outcomes.append(_run_one(options, placement, inputs, references, clock or Clock(), alarm))
            if outcomes[-1].status == Status.INTERRUPTED:
                break
    if all(outcome.reason for outcome in outcomes):
        raise placement.team.shared(InputError(outcomes[0].reason))
    reference = (
        placement.team.first_given(references.latest) if runs[0].convex else np.full(inputs.size, np.nan)
    )
    learns = any(run.shows_epochs for run in runs)
    return Comparison(outcomes, reference, runs[0].accuracy, placement.team.leads, learns=learns)


def _run_one(
    options: Options, placement: Placement, inputs: Inputs, references: References, clock: Clock, alarm: Alarm
) -> Outcome:
    name = options.method_class.name

    def attempt(changes: Choice, cap: int | None) -> Outcome:
        settings = {key: value for key, value in changes.items() if key not in STEPS}
        tau, lam = changes.get("tau", options.tau), changes.get("lam", options.lam)
        own = replace(
            options, method=configured(options.method_class, name, settings), tau=tau, lam=lam, max_iter=cap
        )
        earlier: list[Outcome] = []

        def play(stage: Stage) -> Ending[Outcome]:
            return _play(stage, references, clock, alarm, bar)

        ending, absent = Course(placement, inputs, own).follow(play, lambda outcome: outcome, earlier.append)
        assert ending.value is not None
        outcome = reduce(Outcome.followed_by, [*earlier, ending.value])
        if ending.edges is None or outcome.reason:
            return outcome
        busiest = {name: getattr(ending.edges, name) for name in ("busiest_node", "busiest_bytes")}
        events = [(event.iteration, event.what) for event in ending.past.events]
        return replace(
            outcome, status=ending.status, edges=ending.edges, absent=absent, events=events, **busiest
        )

    with ProgressBar(name, options.progress and placement.team.leads) as bar:
        default, method = attempt({}, options.max_iter), options.method_class
        if default.reason or not (options.tune and method.tunable):
            return default
        # More local steps always save rounds, at the cost of epochs, so they are the user's to choose.
        fixed = [
            *method._fixed,
            "local_steps",
            *(step for step in STEPS if getattr(options, step) is not None),
        ]
        return tune(attempt, default, fixed, options.max_iter)


def _play(
    stage: Stage, references: References, clock: Clock, alarm: Alarm, bar: ProgressBar
) -> Ending[Outcome]:
    options, team = stage.options, stage.placement.team
    reference, goal = (
        references.of(stage) if options.convex else None,
        -1.0 if stage.waits else options.accuracy,
    )
    stage = replace(stage, inputs=stage.inputs.fresh())
    with ExitStack() as cleanup:
        try:
            network = cleanup.enter_context(closing(clock.network(stage)))
            began = perf_counter()
            method = stage.method(network)
            setup_seconds = perf_counter() - began
            watch = (
                NearStationary(team, method, stage.inputs, goal)
                if reference is None
                else Accuracy(team, method, stage.inputs, reference.ravel(), goal)
            )
            status = Loop(method, options, [watch, Progress(bar, options.accuracy)], alarm).run()
        except InputError as error:
            if not error.shared_by:
                raise
            refused = Outcome(options.method_class.name, "refused", tau=options.tau, reason=str(error))
            return Ending(Status.STALLED, stage.past, refused, Handover())
        outcome = replace(watch.outcome, setup_seconds=setup_seconds, edges=None)
        if (epochs := stage.epochs(np.array(watch.rows_read))) is not None and len(epochs):
            outcome = replace(outcome, epochs=float(epochs[-1]), curve_epochs=epochs.tolist())
        outcome = outcome if status is Status.DIVERGED else clock.timed(outcome, stage, network)
        handover = stage.handover(method) if stage.continues else Handover()
        return Ending(
            status, stage.spent(method, outcome.iterations, 0.0), outcome, handover, watch.outcome.edges
        )
