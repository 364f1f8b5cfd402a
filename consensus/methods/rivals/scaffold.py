"""SCAFFOLD, with its second rule for the control variates. One reduction holds both means.

y ← prox_{τr/w}(y − τ(∇f(y)/w − cᵢ + c)),  K = `local_steps` times from x
cᵢ⁺ = cᵢ − c + (x − y) / (K τ)
x⁺ = the weighted mean of y over the clients that take part;  c⁺ = that of cᵢ⁺ over all
"""

from __future__ import annotations

import numpy as np

from consensus.methods.rivals.server import OnServer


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
        with self._round() as weights:
            y = self._stepped(self.x, self.control - self.own)
        change = ((self.x - y) / (self.local_steps * self._step) - self.control) * (weights > 0)
        self.own = self.own + change
        totals, weight = self._totals(weights, np.hstack([y, change]))
        x, changes = np.split(totals, 2)
        self.control = self.control + changes / self.network.facts.nodes
        self.x = np.tile(x / weight, (len(y), 1))
