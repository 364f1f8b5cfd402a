"""What the gradient methods of the literature share: a mixing matrix, and a smooth part to differentiate."""

from __future__ import annotations

import math
from typing import ClassVar

from consensus.arrays import Array
from consensus.methods.base import Method
from consensus.methods.needs import Need
from consensus.methods.paper.steps import balanced_tau
from consensus.methods.statistics import Statistic, g_lipschitz, h_lipschitz, kinds
from consensus.topology.weights import mixes_as_it_is


class MixingMethod(Method, varying_step=True):
    """Takes gradients of the smooth terms and the prox of the rest, and mixes with W = I − λL.

    By default W is the Metropolis matrix. A step past the published bound is allowed, since the best
    one often lies there.
    """

    weights = "metropolis"
    needs: ClassVar[tuple[Need, ...]] = ("two-way edges",)

    def choose_steps(self, tau: float | None, lam: float | None) -> tuple[float, float]:
        problem, norm = self.problem, self.network.facts.norm
        lam = lam or self.default_lam()
        if lam * norm >= 2:
            raise problem.refusal(
                f"lam = {lam:g} gives W = I - lam * L an eigenvalue at or below -1. "
                f"Take lam below {2 / norm:.6g}, or leave it out"
            )
        if tau is None:
            beta = self._lipschitz()
            tau = self.safe_step(1 - lam * norm) / beta if beta else math.inf
            if problem.kinds.kinked_rows or problem.kinds.by_prox or not beta:
                tau = min(tau, balanced_tau(problem, power=1))
        return tau, lam

    def _statistics(self, tau: float | None) -> tuple[Statistic, ...]:
        return (kinds,) if tau else (kinds, g_lipschitz, h_lipschitz)

    def _lipschitz(self) -> float:
        return self.smooth.lipschitz

    def default_lam(self) -> float:
        facts = self.network.facts
        return 1.0 if mixes_as_it_is(facts.weights) else 1 / (facts.norm or 1)

    def safe_step(self, lowest: float) -> float:
        """Return the default τβ, given the lowest eigenvalue of W."""
        raise NotImplementedError

    def shed_rounding(self) -> None:
        self.start()

    def mix(self, v: Array) -> Array:
        """Return W v. It takes one exchange."""
        mixed = self.network.laplacian(v)
        mixed *= -self.lam
        mixed += v
        return mixed
