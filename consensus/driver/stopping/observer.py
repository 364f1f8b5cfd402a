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
from consensus.driver.options import DEFAULT_ITERATIONS
from consensus.driver.result import Record, Status
from consensus.driver.setup.scores import Figures
from consensus.driver.stopping.criterion import FIRST_PROBE, LEAST_SIZE, Criterion, Evidence, Reading
from consensus.driver.stopping.forecast import Forecast
from consensus.driver.stopping.motion import WINDOW_SHARE, Motion
from consensus.driver.stopping.optimality import Optimality
from consensus.errors import log, plural
from consensus.methods.base import hooks
from consensus.methods.traits import traits_of
from consensus.network.ledger import Communication
from consensus.profiling import STOPPING

HISTORY_LENGTH = 500
#: After this many looks at the motion, they come half as often.
LONG_RUN = 20
#: An edge that a schedule leaves out for some rounds may seem to rest for a few times as long.
SILENCES = 4
#: On its way to zero, x moves by at least this share of its size in a window.
SHRINKING = 1e-3
#: A run is told to be slow once it has lasted this many times as long as a probe waits.
SLOW_RUN = 25
#: A warm start is tested after 1, 2, 4, … iterations, for as long as its residual is within this many
#: tolerances, and until the usual looks take over.
NEARLY = 30.0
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
        self._problem = criterion.problem
        self._began = network.iteration
        self._by_neighbours = method.problem.stopping != "global"
        self._sweep = hooks(method).iterations_per_sweep()
        self._look_every = self._sweep * traits_of(method).look_every
        self._gathering = gathering(network, counted=True, by_neighbours=self._by_neighbours)
        hop_time, schedule = network.conditions.hop_time, network.conditions.schedule.facts
        silence = SILENCES * max(schedule.lull, schedule.foreseen)
        self._patience = round(max(FIRST_PROBE * self._sweep * hop_time, silence))
        time_constant, length = criterion.scales_of_motion() if criterion.tol else (0.0, 0.0)
        self._motion = Motion(criterion.tol, time_constant * hop_time, length)
        self.history: list[Any] = []
        #: The test behind the verdict, once there is one.
        self.optimality: Optimality | None = None
        #: x at the end of the last window, and how the sum of its rows here moved during that window.
        self._anchor = np.array(criterion.rows, dtype=float)
        self._anchored_at = 0
        self._drift = np.zeros(self._anchor.shape[1])
        self._told_slow = False
        #: Whether the next call of `observe` is for a look.
        self._looks = True
        self._may_be_there = (self._problem.start is not None or self._began > 0) and criterion.tol > 0
        self._forecast = Forecast(criterion.tol)
        if not (criterion.tol and criterion.trusts_forecasts and self._gathering.can_ride):
            self._forecast.attempts = 0
        #: Whether the method knows its own rate, which then stands in for that of the motion.
        self._knows_rate = hooks(method).iterations_to_shrink(1.0) is not None
        self._ask_method(0, 1.0)
        if method.problem.warm_start is not None:
            self._gathering.centre = method.problem.warm_start.mean

    def begin_at(self, iteration: int) -> None:
        """Count from the slowest rank's iteration, where ranks are out of step."""
        self._began = iteration

    def due(self, iteration: int) -> int:
        others = [own.due for own in self._underway[:1]] + [self._forecast.due or math.inf]
        wanted = min(self._next_look(iteration), max(self._began + min(others), iteration + 1))
        self._looks = wanted == self._next_look(iteration)
        return int(wanted)

    def _next_look(self, iteration: int) -> int:
        done = iteration - self._began
        earliest = max(done + 1, math.ceil(self._anchored_at / (1 - WINDOW_SHARE)))
        every = self._look_every * (1 if earliest <= LONG_RUN * self._look_every else 2)
        wanted = math.ceil(earliest / every) * every
        if self._may_be_there and done < self._look_every:
            wanted = max(self._sweep, 2 * done)
        elif self._forecast.attempts and not self._knows_rate and self._network.conditions.codec is None:
            early = (int(share * self._look_every) for share in EARLY_LOOKS)
            wanted = next((own for own in early if own > done), wanted)
        test = self._forecast.due
        if test is not None and wanted <= test < wanted + self._delay(iteration):
            wanted = test + 1  # it would not be back before the test
        return self._gathering.due(iteration, self._began + wanted)

    def observe(self, loop: Loop) -> Status | None:
        status = self._look(loop) if self._looks else None
        now = loop.iteration - self._began
        while not status and self._underway and self._underway[0].due <= now:
            arrived = self._underway.pop(0)
            self._wait_for(arrived.arrival)
            status = self._judge(arrived.reading, now)
        is_due = self._forecast.due is not None and self._forecast.due <= now
        return status or (self._as_foretold(now) if is_due else None)

    def _wait_for(self, arrival: int) -> None:
        self._network.channel.wait_for(max(arrival, self.ready_at))

    def _delay(self, iteration: int) -> int:
        """Return the iterations that a look rides on; none if those have no rounds, or if it is urgent."""
        pace = self._network.ledger.exchanges // max(iteration, 1)
        rides = self._gathering.can_ride and pace > 0 and not self._may_be_there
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
        if self._knows_rate and self._forecast.attempts:
            factor = max(1.0, residual / self.criterion.tol)
            more = hooks(self._method).iterations_to_shrink(factor) if factor < math.inf else None
            self._forecast.due = None if more is None else now + max(1, more)

    def _as_foretold(self, now: int) -> Status | None:
        self._wait_for(0)
        found = self.criterion.measure()
        if found.residual <= self.criterion.tol:
            self.optimality = found
            return self.criterion.solved
        self._forecast.failed(found.residual, now)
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
        (self._anchor, self._drift), self._anchored_at = self._seen, iteration
        reading = Reading(iteration, span, self.criterion.spread(maxima), change, size, maxima.unevenness)
        self._record(replace(reading, iteration=maxima.iteration), maxima.sent, loop)
        loop.error = max(reading.spread, change) / (size or math.nan)
        return reading

    def _judge(self, reading: Reading, now: int) -> Status | None:
        if not self._knows_rate:
            self._forecast.take(reading, now)
        status = self._status(reading)
        self.criterion.after_look()
        return status

    def _status(self, reading: Reading) -> Status | None:
        iteration, span, change, size = reading.iteration, reading.span, reading.change, reading.size
        still = self._motion.is_still(iteration, span, change, size)
        status = self._at_zero(reading) or self._at_start(reading) or self._at_rest(reading, still)
        if status := status or self._probe(reading, still) or self._at_floor(iteration):
            return status
        vanishing = self._motion.is_vanishing(size) and change >= SHRINKING * size
        if not vanishing and self._motion.outgrew_rounding(iteration, change, size):
            self.criterion.shed_rounding()
        self._tell_if_slow(reading)
        return None

    def _record(self, reading: Reading, sent: Communication, loop: Loop) -> None:
        self.history.append(self.criterion.record(reading, sent, loop.seconds, self._score()))
        if len(self.history) > HISTORY_LENGTH:
            self.history = self.history[::2]

    def _tell_if_slow(self, reading: Reading) -> None:
        if (
            self._told_slow
            or not self.criterion.tol
            or reading.iteration < SLOW_RUN * FIRST_PROBE * self._sweep
        ):
            return
        left = self._motion.iterations_left(reading.iteration, reading.size)
        self._told_slow = left > DEFAULT_ITERATIONS * self._sweep
        if self._told_slow and self._network.nodes[0] == 0:
            log.warning(
                "%s is slow here: after %s, %s. %s",
                self._method.name,
                plural(reading.iteration, "iteration"),
                f"it needs about {left:.0e} more" if left < math.inf else "its steps no longer shrink",
                "Standardize the data (--standardize), or raise tol" if self._problem.convex else "Raise tol",
            )

    def _at_zero(self, reading: Reading) -> Status | None:
        if self._motion.is_vanishing(reading.size) and not self.criterion.tests_in_motion:
            found = self.criterion.at_zero()
            if found.residual <= self.criterion.tol:
                self.optimality, self.criterion.evidence.at_zero = found, True
                return self.criterion.solved
        return None

    def _at_start(self, reading: Reading) -> Status | None:
        """Test a run that may have begun at a solution, and so has no motion to wait for."""
        criterion, early = self.criterion, reading.iteration < self._look_every
        moved = max(reading.change / reading.span, reading.spread)
        if not (self._may_be_there and moved <= NEARLY * self._motion.goal(reading.size)):
            self._may_be_there = False
            return None
        found = criterion.measure()
        self._may_be_there = early and found.residual <= NEARLY * criterion.tol
        if found.residual > criterion.tol:
            return None
        self.optimality = found
        return criterion.solved

    def _agreed(self, reading: Reading) -> bool:
        return self.criterion.evidence.contradictory or reading.spread <= self._motion.goal(reading.size)

    def _in_motion(self, reading: Reading) -> Status | None:
        """Test a point that still moves slowly, for a criterion that does not wait for rest."""
        criterion = self.criterion
        size = max(reading.size, LEAST_SIZE * self._motion.peak)
        if not (criterion.tests_in_motion and reading.change / reading.span <= 10 * criterion.tol * size):
            return None
        found = criterion.measure()
        self.optimality = found if found.residual <= criterion.tol else None
        return criterion.solved if self.optimality else None

    def _at_rest(self, reading: Reading, still: bool) -> Status | None:
        criterion, rest = self.criterion, self.criterion.evidence.rest
        agreed = self._agreed(reading)
        if not still:
            criterion.evidence.rest = None
            return self._in_motion(reading) if criterion.tol else None
        if not (agreed or rest is None or reading.iteration >= 2 * rest[0]):
            return None
        found = criterion.measure()
        stalled = criterion.has_stalled(reading.iteration, found, self._patience)
        may_search = agreed and not criterion.smooth and (stalled or (rest is None and found.dual is None))
        if may_search and found.residual > criterion.tol:
            found = criterion.measure(thorough=True)
        if found.residual > criterion.tol and not stalled:
            return None
        self.optimality = found
        return (
            criterion.solved
            if found.residual <= criterion.tol
            else self._without_solution() or Status.STALLED
        )

    def _probe(self, reading: Reading, still: bool) -> Status | None:
        """Seek a certificate at doubling intervals, once the run is long or x rests outside its sets."""
        evidence, iteration = self.criterion.evidence, reading.iteration
        if not self.criterion.tol or self._by_neighbours or iteration < evidence.next_probe:
            return None
        if self._forecast.ends_soon(iteration) and not still:
            return None
        stuck = still or self._motion.is_stuck(reading.change, reading.spread, reading.size)
        is_urgent = (stuck and evidence.feasible is None) or self._motion.is_exploding()
        if iteration < self._patience and not is_urgent:
            return None
        evidence.next_probe = 2 * iteration
        return self._without_solution()

    def _at_floor(self, iteration: int) -> Status | None:
        """Read the residual at doubling intervals, since under noise x never rests."""
        criterion, floor = self.criterion, self.criterion.evidence.floor
        due = 2 * floor[-1][0] if floor else max(self._patience, self._motion.time_constant)
        if not (hooks(self._method).has_lasting_noise() and criterion.tol and iteration >= due):
            return None
        found = criterion.measure()
        if found.residual > criterion.tol and not criterion.is_at_floor(iteration, found):
            return None
        self.optimality = found
        return criterion.solved if found.residual <= criterion.tol else Status.STALLED

    def _without_solution(self) -> Status | None:
        return self.criterion.without_solution(self._drift)

    def conclusion(self, status: Status, x: Array | None) -> tuple[Status, Optimality]:
        """Return the final status and residual. A run at its limit gets one more probe."""
        self._wait_for(0)
        if status in (Status.MAX_ITER, Status.TIME_LIMIT) and self.criterion.tol and self._anchored_at:
            status = self._without_solution() or status
        if status in (Status.INFEASIBLE, Status.UNBOUNDED):
            return status, Optimality(math.inf)
        return status, self.optimality or self.criterion.measure(mean=x)

    def state(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Return the figures, and the arrays with a row per node."""
        motion, found = self._motion, self.optimality
        figures = {
            "began": self._began,
            "anchored_at": self._anchored_at,
            "forecast": asdict(self._forecast),
            "ready at": self.ready_at,
            "underway": [[asdict(own.reading), own.arrival, own.due] for own in self._underway],
            "may be there": self._may_be_there,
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
        if "forecast" in figures and figures["forecast"]["tol"] == self._forecast.tol:
            self._forecast = Forecast(**figures["forecast"])
        self.ready_at = figures.get("ready at", 0)
        self._underway = [Underway(Reading(**own), *times) for own, *times in figures.get("underway", ())]
        self._may_be_there = figures.get("may be there", False)
        self._gathering.centre = np.array(figures.get("centre", 0.0))
        self._motion = replace(self._motion, **figures["convergence"])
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
        return verdict and self._without_solution()
