"""Federated averaging. On uneven data it stops at a distance from the solution.

x ← prox_{τr/w}(x − τ∇f(x)/w),  `local_steps` times
x⁺ = the mean over the clients that take part, with the weights w
"""

from __future__ import annotations

import numpy as np

from consensus.methods.rivals.server import OnServer


class FedAvg(OnServer):
    """Local steps, each stretch followed by a server's mean."""

    name = "fedavg"
    paper = "McMahan, Moore, Ramage, Hampson and Agüera y Arcas 2017"
    node_state = ()
    exact = False

    def step(self) -> None:
        with self._round() as weights:
            total, weight = self._totals(weights, self._stepped(self.x))
        self.x = np.tile(total / weight, (len(self.x), 1))
