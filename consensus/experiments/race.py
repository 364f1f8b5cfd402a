"""Runs one method until every node is within an accuracy of the reference, and tunes its step."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import count, islice
from time import perf_counter
from typing import NamedTuple

import numpy as np

from consensus.arrays import Array, dots
from consensus.driver.progress import ProgressBar
from consensus.driver.result import Status
from consensus.driver.signals import Alarm
from consensus.methods import Method

#: Errors are kept locally and reduced once per stretch, so the count is exact without a reduction each time.
STRETCH = 50
CURVE_GROWTH = 1.03
BLOWN_UP = 1e12
#: The search first covers this many doublings on each side of the default, and never more than the second.
GRID, WIDEST_GRID = 3, 24


@dataclass
class Outcome:
    """The cost of reaching the accuracy, set-up exchanges included; or of the whole run, if it fell short."""

    method: str
    status: str
    iterations: int = 0
    exchanges: int = 0
    messages: int = 0
    bytes: int = 0
    seconds: float = 0.0
    error: float = math.nan
    setup_exchanges: int = 0
    setup_bytes: int = 0
    setup_seconds: float = 0.0
    compute_seconds: float = 0.0
    tau: float | None = None
    lam: float | None = None
    weights: str | None = None
    #: Why the method could not take the problem, if its status is `refused`.
    reason: str | None = None
    #: Rows of iteration, exchanges, bytes and error.
    curve: list[tuple[int, int, int, float]] = field(default_factory=list, repr=False)

    @property
    def reached(self) -> bool:
        return self.status == Status.CONVERGED


@dataclass(frozen=True)
class Course:
    reference: Array
    accuracy: float
    time_limit: float | None
    alarm: Alarm


class _Cost(NamedTuple):
    """The totals after one iteration, under the names that they have in `Outcome`."""

    iterations: int
    exchanges: int
    messages: int
    bytes: int
    setup_exchanges: int
    setup_bytes: int
    seconds: float
    compute_seconds: float


def _steps(method: Method, reference: Array) -> Iterator[tuple[float, _Cost]]:
    """After each iteration: the largest squared distance from the reference here, and the cost so far."""
    network, seconds, waited = method.network, 0.0, 0.0
    for iteration in count(1):
        began, before = perf_counter(), network.waited
        method.step()
        seconds, waited = seconds + perf_counter() - began, waited + network.waited - before
        gap, sent = method.x - reference, network.ledger
        totals = sent.total_exchanges, sent.total_messages, sent.total_bytes
        cost = _Cost(iteration, *totals, sent.setup_exchanges, sent.setup_bytes, seconds, seconds - waited)
        yield dots(gap, gap).max(), cost


def race(method: Method, course: Course, cap: int, bar: ProgressBar) -> Outcome:
    network, steps = method.network, islice(_steps(method, course.reference), cap)
    size = float(np.linalg.norm(course.reference)) or method.problem.first_move or 1.0
    outcome = Outcome(
        method.name, Status.MAX_ITER, tau=method.tau, lam=method.lam, weights=network.facts.weights
    )
    deadline = perf_counter() + (math.inf if course.time_limit is None else course.time_limit)
    curve = outcome.curve
    while outcome.status == Status.MAX_ITER and (stretch := list(islice(steps, STRETCH))):
        squares, costs = zip(*stretch, strict=True)
        wishes = [course.alarm.raised, perf_counter() > deadline]
        *worst, interrupted, late = network.max([*np.where(np.isnan(squares), np.inf, squares), *wishes])
        if interrupted or late:
            outcome.status = Status.INTERRUPTED if interrupted else Status.TIME_LIMIT
        for error, cost in zip((np.sqrt(worst) / size).tolist(), costs, strict=True):
            if not curve or cost.iterations >= CURVE_GROWTH * curve[-1][0]:
                curve.append((cost.iterations, cost.exchanges, cost.bytes, error))
            if not course.accuracy < error < BLOWN_UP * max(1.0, curve[0][3]):
                outcome.status = Status.CONVERGED if error <= course.accuracy else Status.DIVERGED
                break
        outcome = replace(outcome, error=error, **cost._asdict())
        bar.update_error(error, course.accuracy, cost.iterations, cap)
    if curve and curve[-1][0] < outcome.iterations:
        curve.append((outcome.iterations, outcome.exchanges, outcome.bytes, outcome.error))
    return outcome


def tune(attempt: Callable[[float, int | None], Outcome], default: Outcome, cap: int | None) -> Outcome:
    """The best tau on a grid of doublings around the default, widened while the best lies near its edge.

    A run stops once it has used more iterations than the best so far.
    """
    assert default.tau is not None
    outcomes = {0: default}

    def merit(power: int) -> tuple[bool, float, int]:
        outcome = outcomes[power]
        failed = math.inf if outcome.status in (Status.DIVERGED, "refused") else outcome.error
        return not outcome.reached, outcome.exchanges if outcome.reached else failed, abs(power)

    while all(outcome.status != Status.INTERRUPTED for outcome in outcomes.values()):
        best = min(outcomes, key=merit)
        wanted = [best + 1, best - 1, *range(-GRID, GRID + 1), best + 2, best - 2]
        if math.isinf(merit(best)[1]):
            wanted.append(min(outcomes) - 1)
        power = next((p for p in wanted if p not in outcomes and abs(p) <= WIDEST_GRID), None)
        if power is None:
            return outcomes[best]
        outcomes[power] = attempt(
            default.tau * 2.0**power, outcomes[best].iterations if outcomes[best].reached else cap
        )
    return next(outcome for outcome in outcomes.values() if outcome.status == Status.INTERRUPTED)
