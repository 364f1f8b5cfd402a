"""CHOCO-SGD with full gradients, and with λ as its γ.

x⁺ = x − τ∇f(x) − λ L h
h⁺ = h + Q(x⁺ − h)

Q is the network's codec. It must contract, so an unbiased one is divided by 1 plus its variance.
A fixed step stops at a distance from the solution; `decay` shrinks it to τ / (1 + decay · k).
"""

from __future__ import annotations

import numpy as np

from consensus.methods.needs import PLAIN_GRAPH
from consensus.methods.rivals.local_steps import DECAYS
from consensus.methods.rivals.mixing import MixingMethod
from consensus.methods.rivals.velocity import Velocity

#: Under a codec h lags behind x, and the full mixing step overshoots.
CAUTION = 0.25


class Choco(MixingMethod, paper_names={"gamma": "lam", "beta": "momentum"}, tried_from_zero=DECAYS):
    """Gradient descent with gossip on compressed differences."""

    name = "choco"
    paper = "Koloskova, Stich and Jaggi 2019"
    needs = ("smooth", *PLAIN_GRAPH)
    node_state = ("tracked", "mixed")
    exact = False
    decay = 0.0
    momentum = 0.0

    def default_lam(self) -> float:
        return super().default_lam() * (CAUTION if self.network.conditions.codec else 1)

    def safe_step(self, lowest: float) -> float:
        return (1 + lowest) / 2

    def start(self) -> None:
        self._velocity = Velocity(self, self.momentum)
        codec = self.network.conditions.codec
        self._shrink = 1 / (1 + codec.variance(self.g.dim)) if codec else 1.0
        self.shed_rounding()

    def shed_rounding(self) -> None:
        self.tracked, self.mixed = np.zeros((2, *self.x.shape))  # h and L h

    def step(self) -> None:
        network, tau = self.network, self.tau / (1 + self.decay * self.iteration)
        self.x = self.x - tau * self._velocity.of(self.smooth.gradient(self.x)) - self.lam * self.mixed
        q = self._shrink * network.exchange(self.x - self.tracked)
        self.tracked = self.tracked + q[: network.rows]
        self.mixed = self.mixed + network.apply(q)
