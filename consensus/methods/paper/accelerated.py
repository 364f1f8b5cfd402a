"""The accelerated primal method, for γ-strongly convex g. With σ = λ/τ and S the sum of past σ:

x⁺ = prox_{τg}(x − τ L(σ x + S s))
s⁺ = (σ x⁺ + S s) / (S + σ)
τ⁺ = τ / sqrt(1 + γτ)
"""

from __future__ import annotations

from math import sqrt
from typing import ClassVar

from consensus.methods.base import Method
from consensus.methods.needs import PLAIN_GRAPH, Need
from consensus.methods.paper.steps import accelerated_steps


class Accelerated(Method):
    """The primal method with a step that shrinks."""

    name = "accelerated"
    paper = "Malitsky 2017, arXiv 1706.02602"
    needs: ClassVar[tuple[Need, ...]] = ("no h", "strong convexity", *PLAIN_GRAPH)
    node_state = ("s",)
    shared_state = ("total", "gamma")

    def choose_steps(self, tau: float | None, lam: float | None) -> tuple[float, float]:
        return accelerated_steps(self.problem, tau, lam, power=1)

    def start(self) -> None:
        self.s, self.total, self.gamma = self.x, 0.0, self.problem.modulus
        self.take_update()

    def take_update(self) -> None:
        if self.gamma:
            self.g = self.problem.sampled_parts[0].for_varying_steps()

    def step(self) -> None:
        """Advance one iteration, with one halo exchange."""
        x = self.x
        tau = self.tau
        sigma = self.lam / self.tau
        past = self.total * self.s
        self.x = self.g.prox(self.descend(x) - tau * self.network.laplacian(sigma * x + past), tau)
        self.total += sigma
        self.s = (sigma * self.x + past) / self.total
        self.tau = tau / sqrt(1 + self.gamma * tau)
