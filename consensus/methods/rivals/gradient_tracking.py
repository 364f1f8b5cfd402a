"""Gradient tracking (DIGing). x and y share one message of 2d numbers.

x⁺ = W x − τ y
y⁺ = W y + ∇f(x⁺) − ∇f(x)
"""

from __future__ import annotations

import numpy as np

from consensus.arrays import Array
from consensus.methods.rivals.mixing import MixingMethod


class GradientTracking(MixingMethod):
    """Gradient descent along each node's estimate of the mean gradient."""

    name = "gradient-tracking"
    paper = "Nedić, Olshevsky and Shi 2017"
    needs = ("smooth", "two-way edges")
    node_state = ("y", "slope")

    def safe_step(self, lowest: float) -> float:
        return min(1.0, (1 + lowest) ** 2) / 4

    def start(self) -> None:
        self.y = self.slope = self.smooth.gradient(self.x)

    def _gradient(self, x: Array) -> Array:
        return self.smooth.gradient(x)

    def step(self) -> None:
        mixed = self.mix(np.hstack([self.x, self.y]))
        dim = self.g.dim
        self.x = mixed[:, :dim] - self.tau * self.y
        slope = self._gradient(self.x)
        self.y, self.slope = mixed[:, dim:] + slope - self.slope, slope
