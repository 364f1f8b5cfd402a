"""Over-relaxed consensus ADMM, with one reduction for the mean.

xᵢ = argmin gᵢ(p) + hᵢ(p) + ½ ‖p − z + uᵢ‖²_P
vᵢ = α xᵢ + (1 − α) z + uᵢ;   z⁺ = the mean of the vᵢ;   uᵢ⁺ = vᵢ − z⁺

P is the nodes' mean curvature over τ: a full matrix, its diagonal where d is large, or one number where a
term is known by its prox.
"""

from __future__ import annotations

import numpy as np

from consensus.arrays import plus
from consensus.methods.adaptive.metric import pack, unpack
from consensus.methods.base import Method
from consensus.methods.statistics import SCALE, LocalProblem, Partial, Statistic
from consensus.problem import curvature

#: This share of its diagonal makes a singular curvature definite, and changes no other by much.
DEFINITE = 1e-6


def _diagonal(problem: LocalProblem) -> Partial:
    return Partial(
        problem.whole.each(lambda f, x: curvature.metric(f, x, "diagonal"), problem.x0).sum(axis=0)
    )


class AllreduceAdmm(Method, has_metric=True, has_lam=False, look_every=10):
    """Consensus ADMM with a global mean."""

    name = "allreduce-admm"
    paper = "Boyd, Parikh, Chu, Peleato and Eckstein 2011"
    node_state = ("u",)
    alpha = 1.7

    def _statistics(self, tau: float | None) -> tuple[Statistic, ...]:
        return *SCALE, _diagonal

    def choose_steps(self, tau: float | None, lam: float | None) -> tuple[float, float]:
        if not 0 < self.alpha < 2:
            raise self.problem.refusal(f"alpha must lie between 0 and 2, not {self.alpha}")
        return tau or 1.0, 1.0

    def start(self) -> None:
        problem, nodes = self.problem, self.network.facts.nodes
        curvatures = problem.learn(_diagonal).sums / nodes
        penalty = np.array([[problem.scale]])
        kind = problem.metric or ("scalar" if problem.kinds.by_prox else "full")
        if curvatures.any() and kind != "scalar":
            penalty = np.where(curvatures > 0, curvatures, curvatures.max())[None]
            if kind == "full" and problem.kinds.coupled and self.g.dim <= curvature.FULL_DIMENSION:
                own = pack(problem.whole.each(lambda f, x: curvature.metric(f, x, "full"), self.x))
                penalty = plus(
                    unpack(self.network.sum(own.sum(axis=0))[None] / nodes, True), DEFINITE * penalty
                )
        self._solve = self.local_solver(np.repeat(penalty / self.tau, len(self.x), axis=0))
        self.u = np.zeros(self.x.shape)

    def step(self) -> None:
        v = self.alpha * self._solve(self.x - self.u, 0.0) + (1 - self.alpha) * self.x + self.u
        self.x = np.tile(self.problem.mean(v), (len(v), 1))
        self.u = v - self.x

    def time_constant(self) -> float:
        return 1 / self.tau
