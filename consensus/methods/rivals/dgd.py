"""Decentralized proximal gradient descent.

x⁺ = prox_{τr}(W x − τ∇f(x))

With a fixed step it stops at a distance from the solution that is proportional to τ.
"""

from __future__ import annotations

from consensus.methods.rivals.mixing import MixingMethod


class Dgd(MixingMethod):
    """Gradient descent with one round of mixing in each step."""

    name = "dgd"
    paper = "Nedić and Ozdaglar 2009; Zeng and Yin 2018"
    node_state = ()
    exact = False

    def safe_step(self, lowest: float) -> float:
        return (1 + lowest) / 2

    def step(self) -> None:
        self.x = self.nonsmooth.prox(self.mix(self.x) - self.tau * self.smooth.gradient(self.x), self.tau)
