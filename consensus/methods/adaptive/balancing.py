"""Where curvature is only a guess: a factor on it that makes x and the multipliers move equally far."""

from __future__ import annotations

import numpy as np

from consensus.arrays import Array, dots
from consensus.methods.rebalancing import correction
from consensus.problem.low_rank import Metric, applied

#: Of the metric, at one refresh.
MOST_CHANGE = 4.0


class Balancing:
    """Rescales a metric so that the values and the multipliers move equally far."""

    def __init__(self, x: Array, active: bool) -> None:
        self.active = active
        self.factor = np.ones((len(x), 1))
        #: x at the last correction, and the sum of the messages since.
        self.anchor = x if active else np.zeros((len(x), 0))
        self.sent = np.zeros(self.anchor.shape)

    def record(self, message: Array) -> None:
        if self.active:
            self.sent += message

    def primal_motion(self, x: Array, proximal: Metric) -> Array:
        """Return each node's squared move since the last call, in the norm of P."""
        move, self.anchor = x - self.anchor, x
        return dots(move, applied(proximal, move))

    def correct(self, motion: Array) -> None:
        if self.active:
            dual, primal = motion[:, :1], motion[:, 1:]
            self.factor = self.factor * np.where(
                (dual > 0) & (primal > 0), correction(dual, primal, MOST_CHANGE), 1
            )
