"""Relaxed ADMM, with the penalty c = weight/τ.

xᵢ = argmin gᵢ(p) + hᵢ(p) − ⟨Σⱼ zᵢⱼ, p⟩ + ½ Σⱼ c ‖p‖²
zⱼᵢ += α (2c xᵢ − zᵢⱼ − zⱼᵢ),  if i's message reaches j
"""

from __future__ import annotations

from math import sqrt

import numpy as np

from consensus.methods.adaptive.multipliers import EdgeMultipliers
from consensus.methods.base import Method


class RelaxedAdmm(Method, has_lam=False, asynchronous=True):
    """ADMM with a multiplier on each directed edge, which survives lost messages."""

    name = "relaxed-admm"
    paper = "Bastianello, Carli, Schenato and Todescato 2021"
    needs = ("two-way edges",)
    node_state = ()
    alpha = 0.9

    def choose_steps(self, tau: float | None, lam: float | None) -> tuple[float, float]:
        facts = self.network.graph.facts
        return tau or (sqrt(facts.gap * facts.norm) or 1) / (2 * self.problem.scale), 1.0

    def start(self) -> None:
        links = self._links = self.network.links
        links.review_edges()
        self.z = EdgeMultipliers(self.problem, np.sqrt(links.graph.weights / self.tau), self.alpha)
        self.resumed()

    def resumed(self) -> None:
        graph, in_use = self._links.graph, self._links.in_use
        degrees = graph.degrees if in_use is None else graph.sum_edges(in_use * graph.weights)
        self._solve = self.local_solver(np.where(degrees > 0, degrees, 1) / self.tau)

    def stop_waiting(self) -> None:
        self.z.release()

    def step(self) -> None:
        if self._links.review_edges():
            self.z.damping.forget()
            self.resumed()
        self.x = self._solve(self.x, self.z.pull(self.x))
        self.z.exchange(self.x, self.iteration)

    def time_constant(self) -> float:
        return super().time_constant() * self.network.graph.facts.norm
