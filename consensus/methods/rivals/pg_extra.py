"""PG-EXTRA with W̃ = (I + W)/2, summed over the iterations.

x⁺ = prox_{τr}(W x − τ∇f(x) − c)
c⁺ = c + (x − W x)/2
"""

from __future__ import annotations

import numpy as np

from consensus.methods.rivals.mixing import MixingMethod


class PgExtra(MixingMethod):
    """An exact proximal gradient method with one exchange."""

    name = "pg-extra"
    paper = "Shi, Ling, Wu and Yin 2015"
    node_state = ("correction",)

    def safe_step(self, lowest: float) -> float:
        return 0.9 * (1 + lowest)  # just inside the paper's bound

    def start(self) -> None:
        self.correction = np.zeros_like(self.x)

    def step(self) -> None:
        x = self.x
        mixed = self.mix(self.x)
        self.x = self.nonsmooth.prox(mixed - self.tau * self.smooth.gradient(x) - self.correction, self.tau)
        self.correction += (x - mixed) / 2
