"""The observer that reads the iterates' motion, and asks for a verdict when that calls for one."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np

from consensus.arrays import Array, norms
from consensus.driver.gathering import Maxima, gathering
from consensus.driver.loop import Loop, Observer
from consensus.driver.result import Record, Status
from consensus.driver.setup.scores import Figures
from consensus.driver.stopping.criterion import Criterion, Evidence, Reading
from consensus.driver.stopping.forecast import Forecast
from consensus.driver.stopping.judge import Judge
from consensus.driver.stopping.motion import WINDOW_SHARE
from consensus.driver.stopping.optimality import Optimality
from consensus.methods.base import hooks
from consensus.methods.traits import traits_of
from consensus.network.ledger import Communication
from consensus.profiling import STOPPING

HISTORY_LENGTH = 500
#: After this many looks at the motion, they come half as often.
LONG_RUN = 20
#: The first looks come at these shares of the usual gap, for runs that are over sooner.
EARLY_LOOKS = (0.25, 0.5, 0.75, 1.0, 1.5)


class Underway(NamedTuple):
    """A look whose figures are still travelling along the tree."""

    reading: Reading
    #: The overall round in which they arrive, and the iteration after which they are judged.
    arrival: int
    due: int


class StoppingTest(Observer):
    """Watches the motion, and asks the criterion when that suggests a verdict.

    Iterations are counted here from the one at which the test began, since a solver may be solved again.
    """

    phase = STOPPING

    def __init__(self, criterion: Criterion, score: Callable[[], Figures | None] = lambda: None) -> None:
        method = self._method = criterion.method
        network = self._network = method.network
        #: The overall round in which the statistics of the problem reach all nodes.
        self.ready_at = 0
        self._underway: list[Underway] = []
        self.criterion = criterion
        self.tol = criterion.asked_tol
        self._score = score
        self._began = network.iteration
        self._judge = Judge(criterion)
        self._gathering = gathering(network, counted=True, by_neighbours=self._judge.by_neighbours)
        self.history: list[Any] = []
        #: x at the end of the last window.
        self._anchor = np.array(criterion.rows, dtype=float)
        self._anchored_at = 0
        #: Whether the next call of `observe` is for a look.
        self._looks = True
        if not (criterion.tol and criterion.trusts_forecasts and self._gathering.can_ride):
            self._judge.forecast.attempts = 0
        #: Whether the method knows its own rate, which then stands in for that of the motion.
        self._knows_rate = hooks(method).iterations_to_shrink(1.0) is not None
        self._ask_method(0, 1.0)
        if method.problem.warm_start is not None:
            self._gathering.centre = method.problem.warm_start.mean

    @property
    def optimality(self) -> Optimality | None:
        """The test behind the verdict, once there is one."""
        return self._judge.optimality

    @optimality.setter
    def optimality(self, found: Optimality | None) -> None:
        self._judge.optimality = found

    def begin_at(self, iteration: int) -> None:
        """Count from the slowest rank's iteration, where ranks are out of step."""
        self._began = iteration

    def due(self, iteration: int) -> int:
        others = [own.due for own in self._underway[:1]] + [self._judge.forecast.due or math.inf]
        wanted = min(self._next_look(iteration), max(self._began + min(others), iteration + 1))
        self._looks = wanted == self._next_look(iteration)
        return int(wanted)

    def _next_look(self, iteration: int) -> int:
        done = iteration - self._began
        earliest = max(done + 1, math.ceil(self._anchored_at / (1 - WINDOW_SHARE)))
        every = self._judge.look_every * (1 if earliest <= LONG_RUN * self._judge.look_every else 2)
        wanted = math.ceil(earliest / every) * every
        if self._judge.may_be_there and done < self._judge.look_every:
            wanted = max(self._judge.sweep, 2 * done)
        elif (
            self._judge.forecast.attempts and not self._knows_rate and self._network.conditions.codec is None
        ):
            early = (int(share * self._judge.look_every) for share in EARLY_LOOKS)
            wanted = next((own for own in early if own > done), wanted)
        test = self._judge.forecast.due
        if test is not None and wanted <= test < wanted + self._delay(iteration):
            wanted = test + 1  # it would not be back before the test
        return self._gathering.due(iteration, self._began + wanted)

    def observe(self, loop: Loop) -> Status | None:
        status = self._look(loop) if self._looks else None
        now = loop.iteration - self._began
        while not status and self._underway and self._underway[0].due <= now:
            arrived = self._underway.pop(0)
            self._wait_for(arrived.arrival)
            status = self._weigh(arrived.reading, now)
        is_due = self._judge.forecast.due is not None and self._judge.forecast.due <= now
        return status or (self._as_foretold(now) if is_due else None)

    def _wait_for(self, arrival: int) -> None:
        self._network.channel.wait_for(max(arrival, self.ready_at))

    def _delay(self, iteration: int) -> int:
        """Return the iterations that a look rides on; none if those have no rounds, or if it is urgent."""
        pace = self._network.ledger.exchanges // max(iteration, 1)
        rides = self._gathering.can_ride and pace > 0 and not self._judge.may_be_there
        return math.ceil(self._network.facts.reduction.rounds / pace) if rides else 0

    def _look(self, loop: Loop) -> Status | None:
        """Send the figures on their way."""
        network = self._network
        delay = self._delay(loop.iteration)

        def note(maxima: Maxima) -> Status | None:
            if not math.isfinite(maxima.values[1]):
                return Status.DIVERGED
            if reading := self._reading(loop, maxima):
                due = loop.iteration - self._began + delay
                self._underway.append(Underway(reading, ride.arrival if ride else 0, due))
            return None

        with network.channel.riding() if delay else nullcontext() as ride:
            return self._gathering.watch(loop, self._figures, note)

    def _ask_method(self, now: int, residual: float) -> None:
        if self._knows_rate and self._judge.forecast.attempts:
            factor = max(1.0, residual / self.criterion.tol)
            more = hooks(self._method).iterations_to_shrink(factor) if factor < math.inf else None
            self._judge.forecast.due = None if more is None else now + max(1, more)

    def _as_foretold(self, now: int) -> Status | None:
        self._wait_for(0)
        found = self.criterion.measure()
        if found.residual <= self.criterion.tol:
            self.optimality = found
            return self.criterion.solved
        self._judge.forecast.failed(found.residual, now)
        self._ask_method(now, found.residual)
        return None

    def _figures(self) -> tuple[Array, Array]:
        rows = self.criterion.rows
        move = rows - self._anchor
        change = norms(move)
        drift = move.sum(axis=0)
        move[...] = rows
        self._seen = move, drift
        return self.criterion.to_gather(np.column_stack([change, norms(move)]))

    def _reading(self, loop: Loop, maxima: Maxima) -> Reading | None:
        """End the window, unless it is still too short."""
        change, size = maxima.values[:2].tolist()
        iteration = maxima.iteration - self._began
        span = iteration - self._anchored_at
        if span < max(self._gathering.least_span, int(WINDOW_SHARE * iteration)):
            return None
        (self._anchor, self._judge.drift), self._anchored_at = self._seen, iteration
        reading = Reading(iteration, span, self.criterion.spread(maxima), change, size, maxima.unevenness)
        self._record(replace(reading, iteration=maxima.iteration), maxima.sent, loop)
        loop.error = max(reading.spread, change) / (size or math.nan)
        return reading

    def _weigh(self, reading: Reading, now: int) -> Status | None:
        forecast = self._judge.forecast
        if not self._knows_rate:
            # Lost messages make the spread jump about.
            by_spread = traits_of(self._method).sums_hessians and self._network.conditions.are_perfect
            (forecast.take_spread if by_spread and reading.spread else forecast.take)(reading, now)
        status = self._judge.status(reading)
        self.criterion.after_look()
        return status

    def _record(self, reading: Reading, sent: Communication, loop: Loop) -> None:
        self.history.append(self.criterion.record(reading, sent, loop.seconds, self._score()))
        if len(self.history) > HISTORY_LENGTH:
            self.history = self.history[::2]

    def conclusion(self, status: Status, x: Array | None) -> tuple[Status, Optimality]:
        """Return the final status and residual. A run at its limit gets one more probe."""
        self._wait_for(0)
        if status in (Status.MAX_ITER, Status.TIME_LIMIT) and self.criterion.tol and self._anchored_at:
            status = self._judge.without_solution() or status
        if status in (Status.INFEASIBLE, Status.UNBOUNDED):
            return status, Optimality(math.inf)
        return status, self.optimality or self.criterion.measure(mean=x)

    def state(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Return the figures, and the arrays with a row per node."""
        motion, found = self._judge.motion, self.optimality
        figures = {
            "began": self._began,
            "anchored_at": self._anchored_at,
            "forecast": asdict(self._judge.forecast),
            "ready at": self.ready_at,
            "underway": [[asdict(own.reading), own.arrival, own.due] for own in self._underway],
            "may be there": self._judge.may_be_there,
            "centre": np.asarray(self._gathering.centre).tolist(),
            "evidence": asdict(self.criterion.evidence),
            "convergence": {"peak": motion.peak, "passes": motion.passes, "windows": motion.windows},
            "history": [asdict(record) for record in self.history],
            "optimality": found and found.residual,
            "of the answer": found and found.of_answer,
            "tested": None if found is None or found.x is None else found.x.tolist(),
        }
        dual = {} if found is None or found.dual is None else {"dual": found.dual}
        return figures, {"anchor": self._anchor, **dual}

    def restore(
        self, figures: dict[str, Any], rows: dict[str, Array], verdict: Status | None
    ) -> Status | None:
        """Take up a saved state, and return its `verdict` if that holds. One of format 1 is tested."""
        self._anchored_at, self._anchor = figures["anchored_at"], rows["anchor"]
        self._began = figures.get("began", 0)
        if "forecast" in figures and figures["forecast"]["tol"] == self._judge.forecast.tol:
            self._judge.forecast = Forecast(**figures["forecast"])
        self.ready_at = figures.get("ready at", 0)
        self._underway = [Underway(Reading(**own), *times) for own, *times in figures.get("underway", ())]
        self._judge.may_be_there = figures.get("may be there", False)
        self._gathering.centre = np.array(figures.get("centre", 0.0))
        self._judge.motion = replace(self._judge.motion, **figures["convergence"])
        self.history = [Record(**record) for record in figures["history"]]
        self.criterion.after_look()
        if "evidence" in figures:
            self.criterion.evidence = Evidence(**figures["evidence"])
            self.criterion.evidence.at_zero &= verdict is not None
            if verdict and figures["optimality"] is not None:
                self.optimality = Optimality(
                    figures["optimality"],
                    rows.get("dual"),
                    x=np.array(figures["tested"]) if figures.get("tested") else None,
                    of_answer=figures.get("of the answer"),
                )
            return verdict
        if verdict is Status.CONVERGED:
            with np.errstate(all="ignore"):
                found = self.criterion.measure(thorough=True)
            self.optimality = found if found.residual <= self.criterion.tol else None
            return verdict if self.optimality else None
        return verdict and self._judge.without_solution()
