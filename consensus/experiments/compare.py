"""`consensus.compare`: what each method pays to reach the same accuracy."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import numpy as np

from consensus.arrays import Array, as_floats
from consensus.driver.inputs import Inputs, prepare
from consensus.driver.loop import iteration_cap
from consensus.driver.options import Options, require_number
from consensus.driver.progress import ProgressBar
from consensus.driver.result import Status
from consensus.driver.signals import listening
from consensus.driver.site import Site
from consensus.driver.solve import start
from consensus.errors import InputError, unknown
from consensus.experiments import race as racing
from consensus.experiments.model import Model
from consensus.experiments.race import Course, Outcome
from consensus.experiments.reference import by_consensus, centralized
from consensus.methods import Method, find_method
from consensus.network.team import join

Methods = Sequence[str | type[Method]]


@dataclass(frozen=True, eq=False)
class Comparison:
    """One `Outcome` per method, in order; index it by the method's name."""

    outcomes: list[Outcome]
    reference: Array
    accuracy: float
    #: True on one rank only, which is the one to print.
    leads: bool

    def __iter__(self) -> Iterator[Outcome]:
        return iter(self.outcomes)

    def __getitem__(self, method: str) -> Outcome:
        return {outcome.method: outcome for outcome in self.outcomes}[method]


@dataclass(frozen=True)
class Contest:
    """What to compare, and under which rules."""

    options: Options
    methods: Methods | None = None
    accuracy: float = 1e-6
    tune: bool = False

    def __post_init__(self) -> None:
        require_number("accuracy", self.accuracy)
        if self.tune and self.options.tau is not None:
            raise InputError("--tune searches for tau: leave out one of --tune and --tau")
        if not self.entrants:
            raise InputError("there is no method to compare: name at least one")

    @property
    def entrants(self) -> list[type[Method]]:
        stepped = self.options.tau is not None or self.options.lam is not None
        usual = ["primal", "pdhg", *([] if stepped else ["preconditioned"])]
        named = self.methods.split(",") if isinstance(self.methods, str) else self.methods
        return list(dict.fromkeys(map(find_method, usual if named is None else named)))

    def shared(self) -> dict[str, Any]:
        names = [method.name for method in self.entrants]
        return self.options.shared() | {"methods": names, "accuracy": self.accuracy, "tune": self.tune}


def compare(
    graph: Any,
    functions: Any,
    methods: Methods | None = None,
    *,
    accuracy: float = 1e-6,
    tune: bool = False,
    reference: Any = None,
    dim: int | None = None,
    x0: Any = None,
    h: Any = None,
    comm: Any = None,
    partition: Any = None,
    largest_component: bool = False,
    **options: Any,
) -> Comparison:
    """Run each method until every node is within `accuracy` (relative) of the solution.

    `options` are those of `solve` that shape a method: tau, lam, max_iter, time_limit, weights, gamma,
    beta, metric, seed and progress.
    """
    with join(comm) as team:
        with team.together():
            for name in options.keys() - set(METHOD_OPTIONS):
                raise unknown("option of compare", name, METHOD_OPTIONS)
            contest = Contest(Options(**options), methods, accuracy, tune)
        team.require_same(contest.shared())
        weighted = contest.options.weights == "given"
        site = Site(team, graph, weighted=weighted, partition=partition, largest_component=largest_component)
        inputs = prepare(site, functions, h, dim, x0)
        with team.together():
            solution = None if reference is None else as_floats(reference, "reference")
            if solution is not None and solution.shape != (inputs.g.dim,):
                raise InputError(
                    f"reference has shape {solution.shape}: give one vector of {inputs.g.dim} numbers"
                )
        return hold(
            contest, site, inputs, by_consensus(site, inputs, accuracy) if solution is None else solution
        )


METHOD_OPTIONS = (
    "tau",
    "lam",
    "max_iter",
    "time_limit",
    "weights",
    "gamma",
    "beta",
    "metric",
    "seed",
    "progress",
)


def reference_for(model: Model, site: Site, accuracy: float) -> Array:
    if model.spec.sharded:
        return by_consensus(site, model.inputs, accuracy)
    return site.team.from_leader(lambda: centralized(model.whole_problem() or [], model.inputs.g.dim))


def hold(contest: Contest, site: Site, inputs: Inputs, reference: Array) -> Comparison:
    outcomes: list[Outcome] = []
    with listening(take_over=False) as alarm, np.errstate(all="ignore"):
        course = Course(reference, contest.accuracy, contest.options.time_limit, alarm)
        for method in contest.entrants:
            outcomes.append(
                _enter(replace(contest.options, method=method), contest.tune, site, inputs, course)
            )
            if outcomes[-1].status == Status.INTERRUPTED:
                break
    if all(outcome.reason for outcome in outcomes):
        raise site.team.shared(InputError(outcomes[0].reason))
    return Comparison(outcomes, reference, contest.accuracy, site.team.leads)


def _enter(options: Options, tune: bool, site: Site, inputs: Inputs, course: Course) -> Outcome:
    name = options.method_class.name

    def attempt(tau: float | None, cap: int | None) -> Outcome:
        with closing(site.network(options.weighting)) as network:
            began = perf_counter()
            try:
                method = start(network, inputs.fresh(), replace(options, tau=tau))
            except InputError as error:
                if not error.shared_by:
                    raise
                return Outcome(name, "refused", tau=tau, reason=str(error))
            setup_seconds = perf_counter() - began
            outcome = racing.race(method, course, iteration_cap(method, cap), bar)
            outcome.setup_seconds = setup_seconds
            return outcome

    with ProgressBar(name, options.progress and site.team.leads) as bar:
        default = attempt(options.tau, options.max_iter)
        if not tune or default.reason or not options.method_class.tunable:
            return default
        return racing.tune(attempt, default, options.max_iter)
