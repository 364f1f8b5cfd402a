"""The two recurrences that only general constraints need."""

from __future__ import annotations

from math import sqrt

import numpy as np

from consensus.methods.paper.accelerated import Accelerated


class Weighted(Accelerated):
    """With the steps already chosen. At γ = 0 this is the primal method."""

    needs = ()

    def choose_steps(self, tau: float | None, lam: float | None) -> tuple[float, float]:
        assert tau is not None and lam is not None
        return tau, lam


class DualSpace(Weighted):
    """pd2-dual: keeps A x − b and S (A s − b), which have m entries, in place of s, which has n.

    x⁺ = prox_{τg}(x − τ∇h(x) − τ Aᵀ(σ (A x − b) + S (A s − b)))
    """

    keeps_average = True

    def start(self) -> None:
        super().start()
        self._forward, self._adjoint = self.problem.operators
        self.residual = self._forward(self.x)
        self.past = np.zeros_like(self.residual)

    def step(self) -> None:
        tau, sigma = self.tau, self.lam / self.tau
        self.x = self.g.prox(
            self.descend(self.x) - self._adjoint(self.lam * self.residual + tau * self.past), tau
        )
        self.residual = self._forward(self.x)
        self.past += sigma * self.residual
        self.total += sigma
        self.s = self.s + sigma / self.total * (self.x - self.s) if self.keeps_average else self.x
        self.tau = tau / sqrt(1 + self.gamma * tau)
