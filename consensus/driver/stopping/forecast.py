"""Foretells the iteration at which a run will be within its tolerance, so that it is tested just then."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from consensus.driver.stopping.criterion import Reading

#: The tests that may fail before the run is left to come to rest. Each costs a few reductions.
ATTEMPTS = 3
#: The forecast aims this far below the tolerance, since the error wobbles on its way down.
MARGIN = 2.0
#: The rate is read off this many windows.
WINDOWS = 3
#: A run that is foretold to end within this many times its length needs no search for a certificate.
SOON = 3.0


@dataclass
class Forecast:
    """Assumes that the error goes on shrinking by a constant factor in each iteration."""

    tol: float
    attempts: int = ATTEMPTS
    #: The iteration at which to test, if there is one.
    due: int | None = None
    #: The iteration at which each of the last windows began, and how far x moved in it. For
    #: `take_spread`, the iteration and the spread of the last reading.
    windows: list[list[float]] = field(default_factory=list)
    #: The iterations in which the error shrinks e times.
    decay: float = math.inf
    #: No test is worth making before this iteration, as the last one has shown.
    earliest: float = 0.0

    def take(self, reading: Reading, now: int) -> None:
        """Revise the forecast by a window that has become known at the iteration `now`."""
        began = reading.iteration - reading.span
        self.windows = [*self.windows[1 - WINDOWS :], [began, reading.change]]
        first, before = self.windows[0]
        self.due = None
        if not (self.attempts and reading.size and reading.change < before):
            return
        self.decay = (began - first) / math.log(before / reading.change) if reading.change else 0.0
        share = math.exp(-reading.span / self.decay) if self.decay else 0.0
        if share < 1:
            to_go = max(reading.change * share / (1 - share), reading.spread / 2)
            self._aim_by(reading.unevenness * to_go / reading.size, reading, now)

    def take_spread(self, reading: Reading, now: int) -> None:
        """Revise the forecast of a method whose nodes each solve the whole problem, as they have heard it.

        They differ by about their error. That shows it a window sooner than their motion does.
        """
        then, spread = self.windows[-1] if self.windows else (0, 0.0)
        self.windows = [[reading.iteration, reading.spread]]
        self.due = None
        if self.attempts and reading.size and 0 < reading.spread < spread:
            self.decay = (reading.iteration - then) / math.log(spread / reading.spread)
            self._aim_by(reading.spread / reading.size, reading, now)

    def failed(self, residual: float, now: int) -> None:
        """Note a test that has not passed."""
        self.attempts -= 1
        self.due = None
        self.earliest = min(now + max(1.0, self._needed(residual)), SOON * now)
        if self.attempts:
            self._aim(self.earliest, now)

    def ends_soon(self, now: int) -> bool:
        return self.due is not None and self.due <= SOON * now

    def _needed(self, error: float) -> float:
        excess = MARGIN * error / self.tol
        return self.decay * math.log(excess) if excess > 1 and self.decay else 0.0

    def _aim_by(self, error: float, reading: Reading, now: int) -> None:
        needed = self._needed(error)
        if needed <= reading.iteration:  # the rate says nothing of a stretch longer than the run so far
            self._aim(reading.iteration + needed, now)

    def _aim(self, iteration: float, now: int) -> None:
        wanted = max(iteration, self.earliest, now)
        self.due = math.ceil(wanted) if math.isfinite(wanted) else None
