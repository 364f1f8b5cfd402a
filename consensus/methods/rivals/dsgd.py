"""Decentralized stochastic gradient descent. It is exact only with a step that decays.

x ← prox_{τr}(x − τ∇f(x)),  `local_steps` times
x⁺ = W x
"""

from __future__ import annotations

from consensus.methods.rivals.local_steps import LocalSteps


class Dsgd(LocalSteps):
    name = "dsgd"
    paper = "Lian and others 2017; Koloskova, Loizou, Boreiri, Jaggi and Stich 2020"
    node_state = ()
    exact = False

    def step(self) -> None:
        self.x = self.mix(self._stepped(self.x))
