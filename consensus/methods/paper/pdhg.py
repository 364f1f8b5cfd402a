"""The original PDHG (Condat–Vũ when there is a smooth term) on A = L: two exchanges per iteration.

y⁺ = y + σ A(x + θ (x − x⁻))
x⁺ = prox_{τg}(x − τ∇h(x) − τ Aᵀy⁺)

θ = 1 in the plain method. The accelerated one shrinks τ by θ = 1/sqrt(1 + γτ), and keeps τσ = λ.
"""

from __future__ import annotations

from math import sqrt

import numpy as np

from consensus.methods.base import Method
from consensus.methods.needs import PLAIN_GRAPH
from consensus.methods.paper.steps import accelerated_steps, plain_steps


class Pdhg(Method):
    """The baseline, which keeps a dual variable."""

    name = "pdhg"
    paper = "Chambolle and Pock 2011; Condat 2013; Vũ 2013"
    needs = PLAIN_GRAPH
    node_state = ("y", "s", "extrapolated")
    shared_state = ("total", "gamma")

    def choose_steps(self, tau: float | None, lam: float | None) -> tuple[float, float]:
        return plain_steps(self.problem, tau, lam, power=2)

    def start(self) -> None:
        self._forward, self._adjoint = self.problem.operators
        self.s = self.extrapolated = self.x
        self.y = np.zeros((len(self.x), 1))
        self.total, self.gamma = 0.0, 0.0
        self.g.prepare(self.tau)

    def shed_rounding(self) -> None:
        self.y = np.zeros_like(self.y)

    def step(self) -> None:
        """Advance one iteration, with two halo exchanges."""
        x, tau, sigma = self.x, self.tau, self.lam / self.tau
        self.y = self.y + sigma * self._forward(self.extrapolated)
        self.x = self.g.prox(self.descend(x) - tau * self._adjoint(self.y), tau)
        theta = 1 / sqrt(1 + self.gamma * tau)
        self.extrapolated = self.x + theta * (self.x - x)
        self.tau = theta * tau
        self.total += sigma
        self.s = self.s + sigma / self.total * (self.x - self.s)


class AcceleratedPdhg(Pdhg):
    """The baseline with a step that shrinks."""

    name = "accelerated-pdhg"
    paper = "Chambolle and Pock 2011"
    needs = ("no h", "strong convexity", *PLAIN_GRAPH)
    node_state = Pdhg.node_state

    def choose_steps(self, tau: float | None, lam: float | None) -> tuple[float, float]:
        return accelerated_steps(self.problem, tau, lam, power=2)

    def start(self) -> None:
        super().start()
        self.gamma = self.problem.modulus
        self.take_update()

    def take_update(self) -> None:
        self.g = self.problem.sampled_parts[0].for_varying_steps()
