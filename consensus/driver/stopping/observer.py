"""The observer that reads the iterates' motion, and asks for a verdict when that calls for one."""

from __future__ import annotations

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from consensus.arrays import Array
from consensus.driver.inputs import Inputs
from consensus.driver.loop import Loop, Observer, Request
from consensus.driver.result import Record, Status
from consensus.driver.stopping.meters import Meter, Reading
from consensus.driver.stopping.motion import WINDOW_SHARE, Motion
from consensus.driver.stopping.optimality import Optimality
from consensus.driver.stopping.verdict import FIRST_PROBE, Evidence, Verdicts
from consensus.methods import Method
from consensus.network.base import Network
from consensus.network.ledger import Communication

HISTORY_LENGTH = 500


def _longest_silence(network: Network) -> float:
    """Rounds at rest that a schedule could explain. A function's edges are reviewed at doubling intervals."""
    facts = network.timetable and network.timetable.facts
    return 4 * max(facts.lull, facts.foreseen) if facts else 0.0


class StoppingTest(Observer):
    def __init__(self, method: Method, tol: float, inputs: Inputs) -> None:
        self._inputs = inputs
        self._method, self._problem, self._network = method, method.problem, method.network
        self._meter, self.verdicts, self._sweep = (
            Meter(method),
            Verdicts(method.problem, tol),
            method._sweep(),
        )
        slowness = self._network.slowness
        self._patience = round(max(FIRST_PROBE * self._sweep * slowness, _longest_silence(self._network)))
        expected = (method.time_constant() * slowness, method.problem.first_move) if tol else (0.0, 0.0)
        self._motion = Motion(self.verdicts.tol, *expected)
        self.history: list[Record] = []
        #: The test behind the verdict, once there is one.
        self.optimality: Optimality | None = None
        self._anchored_at = 0

    def due(self, iteration: int) -> int:
        if self._network.channel.flood is not None:
            return iteration + 1
        every = self._sweep * (25 if iteration < 500 * self._sweep else 50)
        return (iteration // every + 1) * every

    def observe(self, loop: Loop) -> Status | None:
        reading = self._meter.read(loop.iteration, self._closes_window(loop.iteration), loop.request())
        return None if reading is None else self._judge(loop, reading)

    def _judge(self, loop: Loop, reading: Reading) -> Status | None:
        loop.agreed = max(loop.agreed, Request(int(reading.request)))
        if not math.isfinite(reading.size):
            return Status.DIVERGED
        if not self._closes_window(reading.iteration):
            return None
        span, self._anchored_at = reading.iteration - self._anchored_at, reading.iteration
        self._record(reading, span, loop.seconds)
        loop.error = max(reading.spread, reading.change) / (reading.size or math.nan)
        still = self._motion.is_still(reading.iteration, span, reading.change, reading.size)
        status = self._at_zero(reading) or self._at_rest(reading, still) or self._probe(reading, still)
        status = status or self._at_floor(reading.iteration)
        vanishing = self._motion.is_vanishing(reading.size) and reading.size <= 1e3 * reading.change
        if (
            not status
            and not vanishing
            and self._motion.outgrew_rounding(reading.iteration, reading.change, reading.size)
        ):
            with self._network.setup():
                self._method.shed_rounding()
        return status

    def _closes_window(self, iteration: int) -> bool:
        return iteration - self._anchored_at >= WINDOW_SHARE * iteration

    def _at_zero(self, reading: Reading) -> Status | None:
        if self._motion.is_vanishing(reading.size):
            found = self.verdicts.at_zero(self._method.x, reading.size)
            if found.residual <= self.verdicts.tol:
                self.optimality, self.verdicts.evidence.at_zero = found, True
                return Status.CONVERGED
        return None

    def _at_rest(self, reading: Reading, still: bool) -> Status | None:
        verdicts, rows, rest = self.verdicts, self._method.x, self.verdicts.evidence.rest
        agreed = reading.spread <= self._motion.goal(reading.size)
        if not still:
            verdicts.evidence.rest = None
        if not still or not (agreed or rest is None or reading.iteration >= 2 * rest[0]):
            return None
        found = verdicts.measure(rows, thorough=False)
        stalled = verdicts.has_stalled(reading.iteration, found, self._patience)
        if agreed and found.residual > verdicts.tol and (stalled or (rest is None and found.dual is None)):
            found = verdicts.measure(rows, thorough=True)
        if found.residual > verdicts.tol and not stalled:
            return None
        self.optimality = found
        return (
            Status.CONVERGED if found.residual <= verdicts.tol else self._without_solution() or Status.STALLED
        )

    def _probe(self, reading: Reading, still: bool) -> Status | None:
        """At doubling intervals, once the run is long or x is at rest with constraints unmet."""
        evidence, iteration = self.verdicts.evidence, reading.iteration
        if not self.verdicts.tol or self._meter.by_neighbours or iteration < evidence.next_probe:
            return None
        stuck = still or self._motion.is_stuck(reading.change, reading.spread, reading.size)
        if (iteration < self._patience or self._network.runs_free) and not (
            stuck and evidence.feasible is None
        ):
            return None
        evidence.next_probe = 2 * iteration
        return self._without_solution()

    def _at_floor(self, iteration: int) -> Status | None:
        """Under noise or plain rounding x never rests, so the residual is read at doubling intervals."""
        verdicts, floor = self.verdicts, self.verdicts.evidence.floor
        due = 2 * floor[-1][0] if floor else max(self._patience, self._motion.time_constant)
        if not (self._network.blurs and verdicts.tol and iteration >= due):
            return None
        found = verdicts.measure(self._method.x, thorough=False)
        if found.residual > verdicts.tol and not verdicts.is_at_floor(iteration, found):
            return None
        self.optimality = found
        return Status.CONVERGED if found.residual <= verdicts.tol else Status.STALLED

    def _without_solution(self) -> Status | None:
        x = self._problem.mean(self._method.x)
        return self.verdicts.without_solution(x, [self._problem.mean(self._meter.drift), x])

    def conclusion(self, status: Status) -> tuple[Status, Optimality]:
        """The last word on finite iterates. A run that reached its limit gets one more probe."""
        if status in (Status.MAX_ITER, Status.TIME_LIMIT) and self.verdicts.tol and self._anchored_at:
            status = self._without_solution() or status
        if status in (Status.INFEASIBLE, Status.UNBOUNDED):
            return status, Optimality(math.inf)
        return status, self.optimality or self.verdicts.measure(self._method.x, thorough=False)

    def _sent(self) -> Communication:
        self._network.channel.settle()
        return self._network.ledger

    def _score(self) -> float | None:
        """Measuring is no cost of the method, so this reduction stays out of the ledger."""
        if self._inputs.score is None or self._network.runs_free:
            return None
        total = self._network.transport.reduce(self._method.x.sum(axis=0, dtype=float), "sum")
        return self._inputs.score_of(total / self._network.facts.nodes)

    def _record(self, reading: Reading, span: int, seconds: float) -> None:
        sent, speed = self._sent(), reading.change / span
        self.history.append(
            Record(
                reading.iteration,
                reading.spread,
                speed,
                sent.total_exchanges,
                sent.total_bytes,
                seconds,
                self._score(),
            )
        )
        if len(self.history) > HISTORY_LENGTH:
            self.history = self.history[::2]

    def state(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """The figures, and the arrays with a row per node."""
        motion, found = self._motion, self.optimality
        figures = {
            "anchored_at": self._anchored_at,
            "evidence": asdict(self.verdicts.evidence),
            "convergence": {"peak": motion.peak, "passes": motion.passes, "windows": motion.windows},
            "history": [asdict(record) for record in self.history],
            "optimality": found and found.residual,
        }
        dual = {} if found is None or found.dual is None else {"dual": found.dual}
        return figures, {"anchor": self._meter.anchor, **dual}

    def restore(
        self, figures: dict[str, Any], rows: dict[str, Array], verdict: Status | None
    ) -> Status | None:
        """Returns the earlier `verdict`, if it holds. One of format 1 has yet to pass the test."""
        self._anchored_at, self._meter.anchor = figures["anchored_at"], rows["anchor"]
        self._motion = replace(self._motion, **figures["convergence"])
        self.history = [Record(**record) for record in figures["history"]]
        if "evidence" in figures:
            self.verdicts.evidence = Evidence(**figures["evidence"])
            self.verdicts.evidence.at_zero &= verdict is not None
            if verdict and figures["optimality"] is not None:
                self.optimality = Optimality(figures["optimality"], rows.get("dual"))
            return verdict
        if verdict is Status.CONVERGED:
            with np.errstate(all="ignore"):
                found = self.verdicts.measure(self._method.x, thorough=True)
            self.optimality = found if found.residual <= self.verdicts.tol else None
            return verdict if self.optimality else None
        return verdict and self._without_solution()
