"""Federated averaging. On uneven data it stops at a distance from the solution.

x ← prox_{τr}(x − τ∇f(x)),  `local_steps` times
x⁺ = the mean over the nodes
"""

from __future__ import annotations

import numpy as np

from consensus.methods.rivals.local_steps import OnServer


class FedAvg(OnServer):
    """Local steps, each stretch followed by a server's mean."""

    name = "fedavg"
    paper = "McMahan, Moore, Ramage, Hampson and Agüera y Arcas 2017"
    node_state = ()
    exact = False

    def step(self) -> None:
        self.x = np.tile(self.problem.mean(self._stepped(self.x)), (len(self.x), 1))
