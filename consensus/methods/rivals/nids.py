"""NIDS, with the largest mixing step that the paper allows: W̃ = I − L/‖L‖.

z⁺ = z − x + W̃(2x − x⁻ − τ∇f(x) + τ∇f(x⁻))
x⁺ = prox_{τr}(z⁺)
"""

from __future__ import annotations

from consensus.methods.rivals.mixing import MixingMethod


class Nids(MixingMethod):
    """An exact gradient method whose step does not depend on the graph."""

    name = "nids"
    paper = "Li, Shi and Yan 2019"
    node_state = ("z", "descended")

    def default_lam(self) -> float:
        return 1 / (self.network.facts.norm or 1)

    def safe_step(self, lowest: float) -> float:
        return 1.0

    def start(self) -> None:
        self.z = self.descended = self.x - self.tau * self.smooth.gradient(self.x)
        self.x = self.nonsmooth.prox(self.z, self.tau)

    def step(self) -> None:
        x = self.x
        descended = self.x - self.tau * self.smooth.gradient(self.x)
        self.z = self.z - x + self.mix(x + descended - self.descended)
        self.x = self.nonsmooth.prox(self.z, self.tau)
        self.descended = descended
