"""Newton–Raphson consensus (after Zanella, Varagnolo and others), with Chebyshev's gossip.

The nodes track the mean (H, b) of (∇²fᵢ, ∇²fᵢ xᵢ − ∇fᵢ). After every `rounds` iterations, each of which
is one round of gossip with d(d + 3)/2 numbers, x moves by the share τ towards H⁻¹b.
"""

from __future__ import annotations

from math import ceil

import numpy as np

from consensus.arrays import Array, times
from consensus.methods.adaptive.blending import chebyshev_round
from consensus.methods.adaptive.metric import pack, unpack
from consensus.methods.base import Method
from consensus.methods.needs import PLAIN_GRAPH
from consensus.methods.statistics import Statistic
from consensus.problem import curvature
from consensus.problem.solvers.systems import inverses

#: The default `rounds`, in crossings of the graph, which leave about 2 exp(−2 · 3) of the disagreement.
CROSSINGS = 3


class NewtonGossip(Method, has_lam=False):
    """Newton's method on sums that gossip finds."""

    name = "newton-gossip"
    paper = "after Zanella, Varagnolo, Cenedese, Pillonetto and Schenato 2011"
    weights = "metropolis"
    needs = ("smooth", *PLAIN_GRAPH)
    node_state = ("own", "tracked", "previous")
    shared_state = ("weight", "rounds")
    rounds: int | None = None

    def choose_steps(self, tau: float | None, lam: float | None) -> tuple[float, float]:
        if (tau or 1) > 1:
            raise self.problem.refusal("newton-gossip's tau is a share: take at most 1")
        if self.problem.kinds.by_prox:
            raise self.problem.refusal("newton-gossip needs Hessians: give each term a gradient, and no prox")
        if self.rounds is None:
            self.rounds = max(1, ceil(CROSSINGS * self.network.facts.crossing_time))
        if not isinstance(self.rounds, int) or self.rounds < 1:
            raise self.problem.refusal(f"rounds must be a whole number of at least 1, not {self.rounds}")
        return tau or 1.0, 1.0

    def _statistics(self, tau: float | None) -> tuple[Statistic, ...]:
        return ()

    def _measured(self) -> Array:
        hessians = self.problem.whole.each(lambda f, x: curvature.hessians(f, x, full=True), self.x)
        return np.hstack([times(hessians, self.x) - self.smooth.gradient(self.x), pack(hessians)])

    def start(self) -> None:
        self.own = self.tracked = self.previous = self._measured()
        self.weight = 0.0

    def step(self) -> None:
        gossiped = chebyshev_round(
            self.network, self.network.facts.gap, self.tracked, self.previous, self.weight
        )
        self.previous, (self.tracked, self.weight) = self.tracked, gossiped
        if (self.iteration + 1) % self.iterations_per_sweep() == 0:
            b, hessians = np.split(self.tracked, [self.g.dim], axis=1)
            self.x = self.x + self.tau * (times(inverses(unpack(hessians, True)), b) - self.x)
            before = self.own
            self.own = self._measured()
            self.tracked, self.weight = self.tracked + (self.own - before), 0.0

    def iterations_per_sweep(self) -> int:
        return self.rounds or 1
