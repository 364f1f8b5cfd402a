"""Relaxed ADMM, with the penalty c = weight/τ.

xᵢ = argmin gᵢ(p) + hᵢ(p) − ⟨Σⱼ zᵢⱼ, p⟩ + ½ Σⱼ c ‖p‖²
zⱼᵢ += α (2c xᵢ − zᵢⱼ − zⱼᵢ),  if i's message reaches j
"""

from __future__ import annotations

from math import inf, sqrt

import numpy as np

from consensus.methods.adaptive.multipliers import EdgeMultipliers
from consensus.methods.base import Method
from consensus.network.substitution import links_of


class RelaxedAdmm(Method):
    name = "relaxed-admm"
    paper = "Bastianello, Carli, Schenato and Todescato 2021"
    needs = ("two-way edges",)
    _unpaced = True
    edge_state = EdgeMultipliers.EDGE_STATE
    shared_state = EdgeMultipliers.SHARED_STATE
    alpha = 0.9

    def choose_steps(self, tau: float | None, lam: float | None) -> tuple[float, float]:
        if lam is not None:
            raise self.problem.refusal("relaxed-admm has tau and alpha, and no lam: leave lam out")
        facts = self.network.perfect.facts
        return tau or (sqrt(facts.gap * facts.norm) or 1) / (2 * self.problem.scale), 1.0

    def start(self) -> None:
        links = self._links = links_of(self.network)
        links.review_edges()
        self.z = EdgeMultipliers(self.problem, links, np.sqrt(links.network.weights / self.tau), self.alpha)
        self.resumed()

    def resumed(self) -> None:
        network, in_use = self._links.network, self._links.in_use
        degrees = network.degrees if in_use is None else network.sum_edges(in_use * network.weights)
        self._solve = self.local_solver(np.where(degrees > 0, degrees, 1) / self.tau)

    def _release(self) -> None:
        self.z.release()

    def step(self) -> None:
        if self._links.review_edges():
            self.z.least = inf  # new edges bring large corrections
            self.resumed()
        self.x = self._solve(self.x, self.z.pull(self.x))
        self.z.exchange(self.x, self.iteration)

    def time_constant(self) -> float:
        return super().time_constant() * self.network.perfect.facts.norm
