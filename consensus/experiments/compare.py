"""`consensus.compare`: what each method pays to reach the same accuracy."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from consensus.driver.keywords import CompareKeywords, takes_options
from consensus.driver.loop import Limits
from consensus.driver.options import Options
from consensus.driver.placed import PlacedSolver
from consensus.driver.progress import ProgressBar
from consensus.driver.result import Status
from consensus.driver.setup.functions import Functions
from consensus.driver.setup.inputs import Inputs
from consensus.driver.setup.placement import Placement
from consensus.driver.setup.posing import Couplings, place, pose
from consensus.driver.setup.scores import NodeScore, Score
from consensus.driver.stage import Stage
from consensus.errors import InputError, log
from consensus.experiments.clocks import Clock, clock_for
from consensus.experiments.comparison import Comparison
from consensus.experiments.cost import LinkOptions
from consensus.experiments.measured_run import MeasuredRun, Refusal
from consensus.experiments.outcome import Outcome
from consensus.experiments.reference import References, given_solution
from consensus.experiments.tuning import STEPS, Choice, tune
from consensus.formats.graphs import GraphSource
from consensus.methods.needs import UnmetUnderWay
from consensus.methods.spec import MethodSpec, configured, split_list
from consensus.methods.traits import traits_of
from consensus.methods.unused import unused_settings
from consensus.mpi.signals import listening
from consensus.mpi.startup import Alarm
from consensus.mpi.team import Communicator, join
from consensus.mpi.topology import communicator_of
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
    node_score: NodeScore | None = None,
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
    with join(communicator_of(graph, comm)) as team:
        with team.together():
            runs = options_by_method(from_keywords(Options, "compare", options), methods)
            links = LinkOptions(link, latency, bandwidth)
        team.require_same(shared_by(runs))
        placement = place(team, graph, reading_for(runs), coupling, functions)
        inputs = pose(placement, functions, h, dim, x0, score, coupling, runs[0], node_score)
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
    unused: list[dict[str, str]] = []
    with listening(take_over=False) as alarm:
        for options in runs:
            unused.append({})
            outcomes.append(
                _run_one(options, placement, inputs, references, clock or Clock(), alarm, unused[-1])
            )
            if outcomes[-1].status == Status.INTERRUPTED:
                break
    if all(outcome.reason for outcome in outcomes):
        raise placement.team.shared(InputError(outcomes[0].reason))
    if placement.team.leads:
        _tell_of_unused(runs, unused)
    reference = (
        placement.team.first_given(references.latest) if runs[0].convex else np.full(inputs.size, np.nan)
    )
    learns = any(run.shows_epochs for run in runs)
    return Comparison(outcomes, reference, runs[0].accuracy, placement.team.leads, learns=learns)


def _tell_of_unused(runs: Sequence[Options], unused: Sequence[dict[str, str]]) -> None:
    """Give the notes on settings without effect, unless another method heeds the same value."""
    for options, notes in zip(runs, unused, strict=False):
        for name, note in notes.items():
            value = getattr(options, name, None)
            others = zip(runs, unused, strict=False)
            if value is None or not any(
                getattr(run, name) == value and name not in own for run, own in others
            ):
                log.warning(note)


def _run_one(
    options: Options,
    placement: Placement,
    inputs: Inputs,
    references: References,
    clock: Clock,
    alarm: Alarm,
    unused: dict[str, str],
) -> Outcome:
    """Run one method, tuned if that is asked for. `unused` gets the settings that it does not heed."""
    name = options.method_class.name

    def attempt(changes: Choice, cap: int | None, with_curves: bool = False) -> Outcome:
        settings = {key: value for key, value in changes.items() if key not in STEPS}
        tau, lam = changes.get("tau", options.tau), changes.get("lam", options.lam)
        own = replace(
            options, method=configured(options.method_class, name, settings), tau=tau, lam=lam, max_iter=cap
        )
        earlier: list[Outcome] = []
        measured = partial(
            MeasuredRun, references=references, clock=clock, alarm=alarm, bar=bar, with_curves=with_curves
        )
        try:
            with closing(PlacedSolver(Stage(placement, inputs, own), measured)) as solver:
                if solver.run is not None:
                    unused.update(unused_settings(solver.run.method))
                ending, absent = solver.play(Limits.of(own), lambda outcome: outcome, earlier.append)
        except (Refusal, UnmetUnderWay) as refusal:
            if isinstance(refusal, UnmetUnderWay) and placement.team.size > 1:
                raise  # the other ranks may not know of it
            return Outcome(name, "refused", tau=tau, reason=str(refusal))
        assert ending.value is not None
        outcome = reduce(Outcome.followed_by, [*earlier, ending.value])
        if ending.edges is None:
            return outcome
        busiest = {name: getattr(ending.edges, name) for name in ("busiest_node", "busiest_bytes")}
        events = [(event.iteration, event.what) for event in ending.totals.events]
        return replace(
            outcome, status=ending.status, edges=ending.edges, absent=absent, events=events, **busiest
        )

    with ProgressBar(name, options.progress and placement.team.leads) as bar:
        default, method = attempt({}, options.max_iter, with_curves=True), options.method_class
        if default.reason or not (options.tune and method.tunable):
            return default
        # More local steps always save rounds, at the cost of epochs, so they are the user's to choose.
        fixed = [
            *traits_of(method).fixed,
            "local_steps",
            "participation",
            *(step for step in STEPS if getattr(options, step) is not None),
        ]
        best, chosen = tune(attempt, default, fixed, options.max_iter, traits_of(method).tried_from_zero)
        if best is default or best.status == Status.INTERRUPTED:
            return best
        return attempt(chosen, options.max_iter, with_curves=True)  # the search has left them out
