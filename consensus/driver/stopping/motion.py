"""Decides from the iterates alone whether they have settled. No unit enters: every test is a ratio."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from consensus.arrays import EPSILON

#: A window spans this share of the iterations so far, so slow runs are judged over long stretches.
WINDOW_SHARE = 0.05
#: The rate of contraction is read off this many windows.
LOOKBACK = 4
#: The error along the slowest direction that the method expects may be this many times the tolerance.
SLOW_ALLOWANCE = 100
#: Iterates this far below the largest one, times the tolerance, may be on their way to zero.
ZERO = 1e-4
#: Sums of the nodes' forces round at about this share of `length`, so no finer goal can be met.
FINEST = 100 * EPSILON
#: A step this small changes a float only now and then, so a run that takes such steps may seem to rest.
UNSEEN_STEP = 0.01 * EPSILON
#: A running sum gains up to this much rounding in an iteration. Motion below that has no rate to read.
ROUNDING = 8 * EPSILON
#: Motion this far below the goal would need a thousand more windows to matter.
NEGLIGIBLE = 1e-3
#: Nodes that close their gap by less than this share in a window are worth a search for infeasibility.
STUCK = 1e-4
#: A speed that grows this many times in a window is worth a search for a ray, before it overflows.
EXPLOSION = 1e3


@dataclass
class Motion:
    """Small steps alone prove nothing, as a slow method takes them far from the solution. So the distance
    still to go is estimated, as the speed times the time in which the speed shrinks e times.
    """

    tol: float
    time_constant: float
    #: The size of the nodes' own solutions, whose rounding limits that of a much smaller common one.
    length: float = 0.0
    peak: float = 0.0
    passes: int = 0
    windows: list[list[float]] = field(default_factory=list)  # iteration, speed

    def goal(self, size: float) -> float:
        return max(self.tol * size, min(self.tol, FINEST) * self.length)

    def is_still(self, iteration: int, span: int, change: float, size: float) -> bool:
        """Take in a window of `span` iterations, over which x moved by `change`."""
        self.peak = max(self.peak, size)
        speed = change / span
        goal = self.goal(size)
        self.windows = [*self.windows[-LOOKBACK:], [iteration, speed]]
        # Steps too small to change a float would look like arrival.
        still = (
            change <= goal and max(speed, UNSEEN_STEP * size) * self.time_constant <= SLOW_ALLOWANCE * goal
        )
        if still and change > max(ROUNDING * iteration * max(size, self.length), NEGLIGIBLE * goal):
            then, faster = max(self.windows, key=lambda window: window[1])
            still = faster > speed and speed * (iteration - then) <= goal * math.log(faster / speed)
        self.passes = self.passes + 1 if still else 0
        return self.tol > 0 and self.passes >= 2

    def iterations_left(self, iteration: int, size: float) -> float:
        """Return the iterations until the distance left is within the goal, at the present rate."""
        (then, faster), speed = self.windows[0], self.windows[-1][1]
        if not 0 < speed < faster:
            return math.inf if speed * iteration > self.goal(size) else 0.0
        decay = (iteration - then) / math.log(faster / speed)
        return decay * math.log(max(1.0, speed * decay / (self.goal(size) or math.inf)))

    def outgrew_rounding(self, iteration: int, change: float, size: float) -> bool:
        """Tell whether x moves by no more than the rounding of a much larger start, which spoils the goal."""
        rounding = EPSILON * iteration * self.peak
        if not (self.peak > size / ZERO > 0 and change <= rounding and rounding > self.goal(size) > 0):
            return False
        self.peak, self.passes = size, 0
        return True

    def is_vanishing(self, size: float) -> bool:
        return self.tol > 0 and size <= self.tol * ZERO * max(self.peak, self.length)

    def is_exploding(self) -> bool:
        return len(self.windows) > 1 and self.windows[-1][1] > EXPLOSION * self.windows[-2][1] > 0

    def is_stuck(self, change: float, spread: float, size: float) -> bool:
        """Tell whether x has all but stopped, and still misses its constraints."""
        return spread > self.goal(size) and change < STUCK * spread
