"""Decentralized ADMM, with the penalty c = 1/τ.

xᵢ⁺ = argmin gᵢ(z) + ⟨αᵢ + c (L x)ᵢ, z⟩ + c degᵢ ‖z − xᵢ‖²
α⁺  = α + c L x⁺

The update of α waits for the next iteration's exchange, so one exchange serves both lines.
"""

from __future__ import annotations

from math import sqrt

import numpy as np

from consensus.methods.base import Method
from consensus.methods.needs import PLAIN_GRAPH


class Admm(Method, has_lam=False):
    """Decentralized ADMM with one penalty for all edges."""

    name = "admm"
    paper = "Shi, Ling, Yuan, Wu and Yin 2014"
    needs = ("no h", *PLAIN_GRAPH)
    node_state = ("alpha",)

    def choose_steps(self, tau: float | None, lam: float | None) -> tuple[float, float]:
        facts = self.network.facts
        return tau or (sqrt(facts.gap * facts.norm) or 1) / self.problem.scale, 1.0

    def start(self) -> None:
        degrees = self.network.degrees
        self._solve = self.local_solver(2 * np.where(degrees > 0, degrees, 1) / self.tau)
        self.alpha = np.zeros_like(self.x)

    def step(self) -> None:
        pull = self.network.laplacian(self.x) / self.tau
        if self.iteration:
            self.alpha += pull
        self.x = self._solve(self.x, self.alpha + pull)

    def shed_rounding(self) -> None:
        self.alpha -= self.problem.mean(self.alpha)

    def time_constant(self) -> float:
        return super().time_constant() * self.network.facts.norm
