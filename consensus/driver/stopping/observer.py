"""The observer that reads the iterates' motion, and asks for a verdict when that calls for one."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from consensus.arrays import Array, norms
from consensus.driver.gathering import Maxima, gathering
from consensus.driver.loop import Loop, Observer
from consensus.driver.options import DEFAULT_ITERATIONS
from consensus.driver.result import Record, Status
from consensus.driver.stopping.motion import WINDOW_SHARE, Motion
from consensus.driver.stopping.optimality import Optimality
from consensus.driver.stopping.verdict import FIRST_PROBE, Evidence, Verdicts
from consensus.errors import log, plural
from consensus.methods import Method
from consensus.network.ledger import Communication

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
#: A method that foretells its error is tested when that should be within the tolerance, this often at most.
FORECASTS = 3


@dataclass(frozen=True)
class Reading:
    """Maxima over all nodes, at the end of a window."""

    iteration: int
    span: int
    spread: float
    change: float
    size: float


class StoppingTest(Observer):
    def __init__(
        self, method: Method, verdicts: Verdicts, score: Callable[[], float | None] = lambda: None
    ) -> None:
        self._method, self.verdicts, self._score = method, verdicts, score
        self._problem, self._network = verdicts.problem, method.network
        self._by_neighbours, self._sweep = method.problem.stopping != "global", method._sweep()
        self._gathering = gathering(self._network, counted=True, by_neighbours=self._by_neighbours)
        hop_time, schedule = self._network.conditions.hop_time, self._network.conditions.schedule.facts
        silence = SILENCES * max(schedule.lull, schedule.foreseen)
        self._patience = round(max(FIRST_PROBE * self._sweep * hop_time, silence))
        time_constant, length = self._expected() if verdicts.tol else (0.0, 0.0)
        self._motion = Motion(verdicts.tol, time_constant * hop_time, length)
        self.history: list[Any] = []
        #: The test behind the verdict, once there is one.
        self.optimality: Optimality | None = None
        #: x at the end of the last window, and how the sum of its rows here moved during that window.
        self._anchor, self._anchored_at = np.array(self._rows, dtype=float), 0
        self._drift = np.zeros((1, self._anchor.shape[1]))
        self._told_slow = False
        self._may_be_there = self._problem.start is not None and verdicts.tol > 0
        #: The tests that are left to a method that foretells its error, and the iteration of the next.
        self._forecasts = 0 if self._by_neighbours else FORECASTS
        self._forecast = self._foretold(0, 1.0)
        if method.problem.warmth is not None:
            self._gathering.centre = method.problem.warmth.mean

    @property
    def _rows(self) -> Array:
        return self._method.x

    def _expected(self) -> tuple[float, float]:
        """The time constant of the slowest error, and a length that scales with the problem."""
        return self._time_constant(), self._problem.first_move

    def _time_constant(self) -> float:
        return self._method.time_constant()

    def due(self, iteration: int) -> int:
        earliest = max(iteration + 1, math.ceil(self._anchored_at / (1 - WINDOW_SHARE)))
        every = self._sweep * self._method._look_every
        if self._may_be_there and iteration < every:
            return self._gathering.due(iteration, max(self._sweep, 2 * iteration))
        every *= 1 if earliest <= LONG_RUN * every else 2
        return self._gathering.due(iteration, self._forecast or math.ceil(earliest / every) * every)

    def _foretold(self, iteration: int, residual: float) -> int | None:
        tol, more = self.verdicts.tol, None
        if tol and self._forecasts and residual < math.inf:
            more = self._method._iterations_to_shrink(residual / tol)
        return None if more is None else iteration + max(1, more)

    def _as_foretold(self, loop: Loop) -> Status | None:
        found = self.verdicts.measure(self._rows, thorough=False)
        self._forecasts -= 1
        self._forecast = self._foretold(loop.iteration, found.residual)
        self.optimality = found if found.residual <= self.verdicts.tol else None
        return self.verdicts.solved if self.optimality else None

    def observe(self, loop: Loop) -> Status | None:
        status = self._gathering.watch(loop, self._figures, lambda maxima: self._judge(loop, maxima))
        return status or (self._as_foretold(loop) if loop.iteration == self._forecast else None)

    def _figures(self) -> tuple[Array, Array]:
        move = self._rows - self._anchor
        change, drift = norms(move), move.sum(axis=0, keepdims=True)
        move[...] = self._rows
        self._seen = move, drift
        return np.column_stack([change, norms(move)]), move

    def _spread(self, maxima: Maxima) -> float:
        return maxima.spread

    def _judge(self, loop: Loop, maxima: Maxima) -> Status | None:
        (change, size), iteration = maxima.values.tolist(), maxima.iteration
        if not math.isfinite(size):
            return Status.DIVERGED
        if (span := iteration - self._anchored_at) < max(
            self._gathering.least_span, int(WINDOW_SHARE * iteration)
        ):
            return None
        (self._anchor, self._drift), self._anchored_at = self._seen, iteration
        reading = Reading(iteration, span, self._spread(maxima), change, size)
        self.history.append(self._record(reading, maxima.sent, loop.seconds))
        if len(self.history) > HISTORY_LENGTH:
            self.history = self.history[::2]
        loop.error = max(reading.spread, change) / (size or math.nan)
        still = self._motion.is_still(iteration, span, change, size)
        status = self._at_zero(reading) or self._at_start(reading) or self._at_rest(reading, still)
        if status := status or self._probe(reading, still) or self._at_floor(iteration):
            return status
        vanishing = self._motion.is_vanishing(size) and change >= SHRINKING * size
        if not vanishing and self._motion.outgrew_rounding(iteration, change, size):
            self._shed_rounding()
        self._tell_if_slow(reading)
        return None

    def _shed_rounding(self) -> None:
        with self._network.setup():
            self._method.shed_rounding()

    def _tell_if_slow(self, reading: Reading) -> None:
        if (
            self._told_slow
            or not self.verdicts.tol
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
        if self._motion.is_vanishing(reading.size):
            found = self.verdicts.at_zero(self._rows, reading.size)
            if found.residual <= self.verdicts.tol:
                self.optimality, self.verdicts.evidence.at_zero = found, True
                return self.verdicts.solved
        return None

    def _at_start(self, reading: Reading) -> Status | None:
        """The run may have begun at a solution, and then has no motion to wait for."""
        verdicts, early = self.verdicts, reading.iteration < self._sweep * self._method._look_every
        moved = max(reading.change / reading.span, reading.spread)
        if not (self._may_be_there and moved <= NEARLY * self._motion.goal(reading.size)):
            self._may_be_there = False
            return None
        found = verdicts.measure(self._rows, thorough=False)
        self._may_be_there = early and found.residual <= NEARLY * verdicts.tol
        if found.residual > verdicts.tol:
            return None
        self.optimality = found
        return verdicts.solved

    def _agreed(self, reading: Reading) -> bool:
        return reading.spread <= self._motion.goal(reading.size)

    def _at_rest(self, reading: Reading, still: bool) -> Status | None:
        verdicts, rows, rest = self.verdicts, self._rows, self.verdicts.evidence.rest
        agreed = self._agreed(reading)
        if not still:
            verdicts.evidence.rest = None
        if not still or not (agreed or rest is None or reading.iteration >= 2 * rest[0]):
            return None
        found = verdicts.measure(rows, thorough=False)
        stalled = verdicts.has_stalled(reading.iteration, found, self._patience)
        may_search = agreed and not verdicts.smooth and (stalled or (rest is None and found.dual is None))
        if may_search and found.residual > verdicts.tol:
            found = verdicts.measure(rows, thorough=True)
        if found.residual > verdicts.tol and not stalled:
            return None
        self.optimality = found
        return (
            verdicts.solved if found.residual <= verdicts.tol else self._without_solution() or Status.STALLED
        )

    def _probe(self, reading: Reading, still: bool) -> Status | None:
        """At doubling intervals, once the run is long or x is at rest with constraints unmet."""
        evidence, iteration = self.verdicts.evidence, reading.iteration
        if not self.verdicts.tol or self._by_neighbours or iteration < evidence.next_probe:
            return None
        stuck = still or self._motion.is_stuck(reading.change, reading.spread, reading.size)
        if iteration < self._patience and not (stuck and evidence.feasible is None):
            return None
        evidence.next_probe = 2 * iteration
        return self._without_solution()

    def _at_floor(self, iteration: int) -> Status | None:
        """Under noise or plain rounding x never rests, so the residual is read at doubling intervals."""
        verdicts, floor = self.verdicts, self.verdicts.evidence.floor
        due = 2 * floor[-1][0] if floor else max(self._patience, self._motion.time_constant)
        if not (self._method._is_blurred and verdicts.tol and iteration >= due):
            return None
        found = verdicts.measure(self._method.x, thorough=False)
        if found.residual > verdicts.tol and not verdicts.is_at_floor(iteration, found):
            return None
        self.optimality = found
        return verdicts.solved if found.residual <= verdicts.tol else Status.STALLED

    def _without_solution(self) -> Status | None:
        if self.verdicts.evidence.feasible and not self._problem.kinds.may_fall:
            return None
        sums = self._network.sum([self._rows.sum(axis=0), self._drift[0]])
        x, drift = sums / self._network.facts.nodes
        return self.verdicts.without_solution(x, [drift, x])

    def conclusion(self, status: Status, x: Array) -> tuple[Status, Optimality]:
        """The last word on finite iterates with the mean x. A run at its limit gets one more probe."""
        if status in (Status.MAX_ITER, Status.TIME_LIMIT) and self.verdicts.tol and self._anchored_at:
            status = self._without_solution() or status
        if status in (Status.INFEASIBLE, Status.UNBOUNDED):
            return status, Optimality(math.inf)
        return status, self.optimality or self.verdicts.measure(self._rows, thorough=False, mean=x)

    def answer(self) -> Array:
        """The point that the verdict was on, if there is one."""
        tested = self.optimality.x if self.optimality else None
        return (self._problem.mean(self._rows) if tested is None else tested) * (
            not self.verdicts.evidence.at_zero
        )

    def _record(self, reading: Reading, sent: Communication, seconds: float) -> object:
        motion = reading.iteration, reading.spread, reading.change / reading.span
        return Record(
            *motion,
            sent.total_exchanges,
            sent.total_bytes,
            seconds,
            self._score(),
            sent.overall_rounds,
            sent.overall_bytes,
        )

    def state(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """The figures, and the arrays with a row per node."""
        motion, found = self._motion, self.optimality
        figures = {
            "anchored_at": self._anchored_at,
            "forecasts": [self._forecasts, self._forecast],
            "may be there": self._may_be_there,
            "centre": np.asarray(self._gathering.centre).tolist(),
            "evidence": asdict(self.verdicts.evidence),
            "convergence": {"peak": motion.peak, "passes": motion.passes, "windows": motion.windows},
            "history": [asdict(record) for record in self.history],
            "optimality": found and found.residual,
            "tested": None if found is None or found.x is None else found.x.tolist(),
        }
        dual = {} if found is None or found.dual is None else {"dual": found.dual}
        return figures, {"anchor": self._anchor, **dual}

    def restore(
        self, figures: dict[str, Any], rows: dict[str, Array], verdict: Status | None
    ) -> Status | None:
        """Returns the earlier `verdict`, if it holds. One of format 1 has yet to pass the test."""
        self._anchored_at, self._anchor = figures["anchored_at"], rows["anchor"]
        self._forecasts, self._forecast = figures.get("forecasts", (0, None))
        self._may_be_there = figures.get("may be there", False)
        self._gathering.centre = np.array(figures.get("centre", 0.0))
        self._motion = replace(self._motion, **figures["convergence"])
        self.history = [Record(**record) for record in figures["history"]]
        if "evidence" in figures:
            self.verdicts.evidence = Evidence(**figures["evidence"])
            self.verdicts.evidence.at_zero &= verdict is not None
            if verdict and figures["optimality"] is not None:
                self.optimality = Optimality(
                    figures["optimality"],
                    rows.get("dual"),
                    x=np.array(figures["tested"]) if figures.get("tested") else None,
                )
            return verdict
        if verdict is Status.CONVERGED:
            with np.errstate(all="ignore"):
                found = self.verdicts.measure(self._method.x, thorough=True)
            self.optimality = found if found.residual <= self.verdicts.tol else None
            return verdict if self.optimality else None
        return verdict and self._without_solution()
