"""LEAD, with λ = γ/2, and Prox-LEAD where all nodes share a term r.

u = x − τ∇f(x);  q = Q(u − τD − h)
D⁺ = D + (λ/τ) L(h + q);  h⁺ = h + αq;  x⁺ = prox_{τr}(u − τD⁺)

Q is the network's codec. Without one this is NIDS.
"""

from __future__ import annotations

import numpy as np

from consensus.methods.needs import PLAIN_GRAPH
from consensus.methods.rivals.mixing import MixingMethod


class Lead(MixingMethod, paper_names={"gamma": "lam"}):
    """A primal-dual gradient method on compressed differences."""

    name = "lead"
    paper = "Liu, Li, Wang, Tang and Yan 2021"
    needs = ("shared nonsmooth terms", *PLAIN_GRAPH)
    node_state = ("dual", "tracked", "mixed")
    alpha = 0.5

    def default_lam(self) -> float:
        return super().default_lam() / 2

    def safe_step(self, lowest: float) -> float:
        return 1.0

    def start(self) -> None:
        self.dual, self.tracked, self.mixed = np.zeros((3, *self.x.shape))  # D, h and L h
        self.x = self.nonsmooth.prox(self.x - self.tau * self.smooth.gradient(self.x), self.tau)

    def step(self) -> None:
        network = self.network
        u = self.x - self.tau * self.smooth.gradient(self.x)
        q = network.exchange(u - self.tau * self.dual - self.tracked)
        gaps = network.apply(q)
        self.dual = self.dual + self.lam / self.tau * (self.mixed + gaps)
        self.tracked = self.tracked + self.alpha * q[: network.rows]
        self.mixed = self.mixed + self.alpha * gaps
        self.x = self.nonsmooth.prox(u - self.tau * self.dual, self.tau)
