"""Gradient tracking (DIGing: Nedić, Olshevsky and Shi 2017). x and y share one message of 2d numbers.

x⁺ = W x − τ y
y⁺ = W y + ∇f(x⁺) − ∇f(x)
"""

from __future__ import annotations

import numpy as np

from consensus.methods.mixing import MixingMethod


class GradientTracking(MixingMethod):
    name = "gradient-tracking"

    def safe_step(self, lowest: float) -> float:
        return min(1.0, (1 + lowest) ** 2) / 4

    def start(self) -> None:
        if self.problem.largest(self.g.any(lambda f: f.terms)):
            raise self.problem.refusal(
                "gradient-tracking needs smooth functions, and this problem has a nonsmooth term "
                "or a constraint. Use nids, pg-extra or preconditioned"
            )
        self.y = self.slope = self.gradient(self.x)

    def step(self) -> None:
        mixed, dim = self.mix(np.hstack([self.x, self.y])), self.g.dim
        self.x = mixed[:, :dim] - self.tau * self.y
        slope = self.gradient(self.x)
        self.y, self.slope = mixed[:, dim:] + slope - self.slope, slope
