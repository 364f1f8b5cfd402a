"""SCAFFOLD, with its second rule for the control variates. One reduction holds both means.

y ← prox_{τr}(y − τ(∇f(y) − cᵢ + c)),  K = `local_steps` times from x
cᵢ⁺ = cᵢ − c + (x − y) / (K τ)
x⁺, c⁺ = the means of y and of cᵢ⁺
"""

from __future__ import annotations

import numpy as np

from consensus.methods.rivals.local_steps import OnServer


class Scaffold(OnServer):
    """Federated averaging with corrections for the clients' drift."""

    name = "scaffold"
    paper = "Karimireddy, Kale, Mohri, Reddi, Stich and Suresh 2020"
    node_state = ("own",)
    shared_state = ("control",)

    def safe_step(self, lowest: float) -> float:
        return 1 / self.local_steps

    def start(self) -> None:
        self.own = np.zeros(self.x.shape)
        self.control = np.zeros(self.g.dim)

    def step(self) -> None:
        y = self._stepped(self.x, self.control - self.own)
        self.own = self.own - self.control + (self.x - y) / (self.local_steps * self._step)
        x, self.control = np.split(self.problem.mean(np.hstack([y, self.own])), 2)
        self.x = np.tile(x, (len(y), 1))
