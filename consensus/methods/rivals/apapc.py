"""APAPC: accelerated in both condition numbers, with η = τ and ηθ = λ.

xg = t x + (1 − t) xf;  u = x − η (∇f(xg) − μ xg)
y⁺ = y + θ L (u − η y)/(1 + ημ);  x⁺ = (u − η y⁺)/(1 + ημ);  xf⁺ = xg + 2t/(2 − t) (x⁺ − x)

The paper has t = min(1, sqrt(χμ/β)/2) and η = 1/(4tβ). Here t follows from η, so that one step is tuned.
With `chebyshev` it is the paper's OPAPC: a polynomial of degree ⌈sqrt χ⌉ stands for L, so that χ ≤ 4.
"""

from __future__ import annotations

from math import ceil, sqrt

import numpy as np

from consensus.arrays import Array
from consensus.methods.adaptive.blending import chebyshev_round
from consensus.methods.base import Method
from consensus.methods.needs import PLAIN_GRAPH
from consensus.methods.statistics import Statistic, g_lipschitz, h_lipschitz


class Apapc(Method):
    """An accelerated primal-dual gradient method for strongly convex functions."""

    name = "apapc"
    paper = "Kovalev, Salim and Richtárik 2020"
    weights = "metropolis"
    needs = ("smooth", "strong convexity", *PLAIN_GRAPH)
    node_state = ("xf", "y")
    chebyshev = False

    def choose_steps(self, tau: float | None, lam: float | None) -> tuple[float, float]:
        facts, beta = self.network.facts, self.smooth.lipschitz
        root, norm = max(1, facts.crossing_time), facts.norm or 1
        self._degree = ceil(root - 1e-9)
        if self.chebyshev:
            rest = ((root - 1) / (root + 1)) ** self._degree
            root, norm = (1 + rest) / (1 - rest), (1 + rest) ** 2 / (1 + rest**2)
        t = min(1, root * sqrt(self.problem.modulus / beta) / 2)
        return tau or 1 / (4 * t * beta), lam or 1 / norm

    def _statistics(self, tau: float | None) -> tuple[Statistic, ...]:
        return g_lipschitz, h_lipschitz

    def start(self) -> None:
        self._t = min(1, 1 / (4 * self.tau * self.smooth.lipschitz))
        self.xf = self.x
        self.y = np.zeros(self.x.shape)

    def step(self) -> None:
        x = self.x
        t = self._t
        eta = self.tau
        mu = self.problem.modulus
        xg = t * x + (1 - t) * self.xf
        u = x - eta * (self.smooth.gradient(xg) - mu * xg)
        self.y = self.y + self.lam / eta * self._gossip((u - eta * self.y) / (1 + eta * mu))
        self.x = (u - eta * self.y) / (1 + eta * mu)
        self.xf = xg + 2 * t / (2 - t) * (self.x - x)

    def _gossip(self, v: Array) -> Array:
        if not self.chebyshev:
            return self.network.laplacian(v)
        rows, previous, weight = v, v, 0.0
        for _ in range(self._degree):
            mixed, weight = chebyshev_round(self.network, self.network.facts.gap, rows, previous, weight)
            previous, rows = rows, mixed
        return np.asarray(v - rows)

    def shed_rounding(self) -> None:
        self.start()
