"""Decides from a look at the motion whether to test a run, and what the test means."""

from __future__ import annotations

import math

import numpy as np

from consensus.driver.options import DEFAULT_ITERATIONS
from consensus.driver.result import Status
from consensus.driver.stopping.criterion import FIRST_PROBE, LEAST_SIZE, Criterion, Reading
from consensus.driver.stopping.forecast import Forecast
from consensus.driver.stopping.motion import Motion
from consensus.driver.stopping.optimality import Optimality
from consensus.errors import log, plural
from consensus.methods.base import hooks
from consensus.methods.traits import traits_of

#: An edge that a schedule leaves out for some rounds may seem to rest for a few times as long.
SILENCES = 4
#: On its way to zero, x moves by at least this share of its size in a window.
SHRINKING = 1e-3
#: A run is told to be slow once it has lasted this many times as long as a probe waits.
SLOW_RUN = 25
#: A warm start is tested after 1, 2, 4, … iterations, for as long as its residual is within this many
#: tolerances, and until the usual looks take over.
NEARLY = 30.0


class Judge:
    """Turns readings of the motion into a status. It asks the criterion only where that may settle one."""

    def __init__(self, criterion: Criterion) -> None:
        method = self._method = criterion.method
        network = self._network = method.network
        self.criterion = criterion
        self._problem = criterion.problem
        self.by_neighbours = method.problem.stopping != "global"
        self.sweep = hooks(method).iterations_per_sweep()
        self.look_every = self.sweep * traits_of(method).look_every
        hop_time, schedule = network.conditions.hop_time, network.conditions.schedule.facts
        silence = SILENCES * max(schedule.lull, schedule.foreseen)
        self._patience = round(max(FIRST_PROBE * self.sweep * hop_time, silence))
        time_constant, length = criterion.scales_of_motion() if criterion.tol else (0.0, 0.0)
        self.motion = Motion(criterion.tol, time_constant * hop_time, length)
        self.forecast = Forecast(criterion.tol)
        #: The test behind the verdict, once there is one.
        self.optimality: Optimality | None = None
        #: How the sum of the rows here moved during the last window.
        self.drift = np.zeros(criterion.rows.shape[1])
        #: Whether the run may have begun at a solution.
        self.may_be_there = (self._problem.start is not None or network.iteration > 0) and criterion.tol > 0
        self._told_slow = False

    def status(self, reading: Reading) -> Status | None:
        iteration, span, change, size = reading.iteration, reading.span, reading.change, reading.size
        still = self.motion.is_still(iteration, span, change, size)
        status = self._at_zero(reading) or self._at_start(reading) or self._at_rest(reading, still)
        if status := status or self._probe(reading, still) or self._at_floor(iteration):
            return status
        vanishing = self.motion.is_vanishing(size) and change >= SHRINKING * size
        if not vanishing and self.motion.outgrew_rounding(iteration, change, size):
            self.criterion.shed_rounding()
        self._tell_if_slow(reading)
        return None

    def _tell_if_slow(self, reading: Reading) -> None:
        if (
            self._told_slow
            or not self.criterion.tol
            or reading.iteration < SLOW_RUN * FIRST_PROBE * self.sweep
        ):
            return
        left = self.motion.iterations_left(reading.iteration, reading.size)
        self._told_slow = left > DEFAULT_ITERATIONS * self.sweep
        if self._told_slow and self._network.nodes[0] == 0:
            log.warning(
                "%s is slow here: after %s, %s. %s",
                self._method.name,
                plural(reading.iteration, "iteration"),
                f"it needs about {left:.0e} more" if left < math.inf else "its steps no longer shrink",
                "Standardize the data (--standardize), or raise tol" if self._problem.convex else "Raise tol",
            )

    def _at_zero(self, reading: Reading) -> Status | None:
        if self.motion.is_vanishing(reading.size) and not self.criterion.tests_in_motion:
            found = self.criterion.at_zero()
            if found.residual <= self.criterion.tol:
                self.optimality, self.criterion.evidence.at_zero = found, True
                return self.criterion.solved
        return None

    def _at_start(self, reading: Reading) -> Status | None:
        """Test a run that may have begun at a solution, and so has no motion to wait for."""
        criterion, early = self.criterion, reading.iteration < self.look_every
        moved = max(reading.change / reading.span, reading.spread)
        if not (self.may_be_there and moved <= NEARLY * self.motion.goal(reading.size)):
            self.may_be_there = False
            return None
        found = criterion.measure()
        self.may_be_there = early and found.residual <= NEARLY * criterion.tol
        if found.residual > criterion.tol:
            return None
        self.optimality = found
        return criterion.solved

    def _agreed(self, reading: Reading) -> bool:
        return self.criterion.evidence.contradictory or reading.spread <= self.motion.goal(reading.size)

    def _in_motion(self, reading: Reading) -> Status | None:
        """Test a point that still moves slowly, for a criterion that does not wait for rest."""
        criterion = self.criterion
        size = max(reading.size, LEAST_SIZE * self.motion.peak)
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
            criterion.solved if found.residual <= criterion.tol else self.without_solution() or Status.STALLED
        )

    def _probe(self, reading: Reading, still: bool) -> Status | None:
        """Seek a certificate at doubling intervals, once the run is long or x rests outside its sets."""
        evidence, iteration = self.criterion.evidence, reading.iteration
        if not self.criterion.tol or self.by_neighbours or iteration < evidence.next_probe:
            return None
        if self.forecast.ends_soon(iteration) and not still:
            return None
        stuck = still or self.motion.is_stuck(reading.change, reading.spread, reading.size)
        is_urgent = (stuck and evidence.feasible is None) or self.motion.is_exploding()
        if iteration < self._patience and not is_urgent:
            return None
        evidence.next_probe = 2 * iteration
        return self.without_solution()

    def _at_floor(self, iteration: int) -> Status | None:
        """Read the residual at doubling intervals, since under noise x never rests."""
        criterion, floor = self.criterion, self.criterion.evidence.floor
        due = 2 * floor[-1][0] if floor else max(self._patience, self.motion.time_constant)
        if not (hooks(self._method).has_lasting_noise() and criterion.tol and iteration >= due):
            return None
        found = criterion.measure()
        if found.residual > criterion.tol and not criterion.is_at_floor(iteration, found):
            return None
        self.optimality = found
        return criterion.solved if found.residual <= criterion.tol else Status.STALLED

    def without_solution(self) -> Status | None:
        return self.criterion.without_solution(self.drift)
