"""Runs one method until every node is within an accuracy of the reference, and tunes its step."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter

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


def race(method: Method, course: Course, cap: int, bar: ProgressBar) -> Outcome:
    network, step = method.network, method.step
    size = float(np.linalg.norm(course.reference)) or method.problem.first_move or 1.0
    outcome = Outcome(
        method.name, Status.MAX_ITER, tau=method.tau, lam=method.lam, weights=network.facts.weights
    )
    seconds = waited = 0.0
    deadline, first = perf_counter() + (course.time_limit or math.inf), None
    while outcome.status == Status.MAX_ITER and outcome.iterations < cap:
        squares, costs = [], []
        for _ in range(min(STRETCH, cap - outcome.iterations)):
            began, before = perf_counter(), network.waited
            step()
            seconds, waited = seconds + perf_counter() - began, waited + network.waited - before
            gap, ledger = method.x - course.reference, network.ledger
            squares.append(dots(gap, gap).max())
            costs.append(
                (
                    ledger.exchanges,
                    ledger.messages,
                    ledger.bytes,
                    ledger.setup_exchanges,
                    ledger.setup_messages,
                    ledger.setup_bytes,
                    seconds,
                    waited,
                )
            )
        wishes = [course.alarm.raised, perf_counter() > deadline]
        *worst, interrupted, late = network.max([*np.nan_to_num(squares, nan=np.inf, posinf=np.inf), *wishes])
        errors = np.sqrt(worst) / size
        first = first or max(1.0, float(errors[0]))
        ends = np.flatnonzero((errors <= course.accuracy) | ~(errors < BLOWN_UP * first))
        for error, cost in zip(errors[: ends[0] + 1] if len(ends) else errors, costs, strict=False):
            outcome.iterations += 1
            if not outcome.curve or outcome.iterations >= CURVE_GROWTH * outcome.curve[-1][0]:
                outcome.curve.append((outcome.iterations, cost[0] + cost[3], cost[2] + cost[5], float(error)))
        outcome.error, outcome.seconds, outcome.compute_seconds = float(error), cost[6], cost[6] - cost[7]
        outcome.exchanges, outcome.messages, outcome.bytes = (cost[i] + cost[i + 3] for i in range(3))
        outcome.setup_exchanges, outcome.setup_bytes = cost[3], cost[5]
        if len(ends):
            outcome.status = Status.CONVERGED if error <= course.accuracy else Status.DIVERGED
        elif interrupted or late:
            outcome.status = Status.INTERRUPTED if interrupted else Status.TIME_LIMIT
        digits = math.log(error) / math.log(course.accuracy) if 0 < error < 1 and course.accuracy < 1 else 0
        bar.update(
            max(digits, outcome.iterations / cap), f"iteration {outcome.iterations:,}, error {error:.1e}"
        )
    if outcome.curve and outcome.curve[-1][0] < outcome.iterations:
        outcome.curve.append((outcome.iterations, outcome.exchanges, outcome.bytes, outcome.error))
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
