"""The same one exchange, over a Laplacian L_M whose edge weights are matrices made from curvature.

xᵢ = argmin gᵢ(p) + hᵢ(p) + ⟨wᵢ, p⟩ + ½ ‖p − zᵢ‖²_{Pᵢ}
w⁺ = w + ρ L_M (2x − z)
z⁺ = z + ρ (x − z)

This is over-relaxed PDHG on sqrt(L_M) in the norm of P. It converges when P − L_M is positive definite,
which `metric.py` ensures at every node by itself.
"""

from __future__ import annotations

import numpy as np

from consensus.arrays import reflected, relax
from consensus.methods.adaptive.estimate import (
    CurvatureEstimate,
    lacks_neighbours_curvature,
    metric_statistics,
)
from consensus.methods.adaptive.prox_terms import ProxTerms, most_prox_terms
from consensus.methods.adaptive.refresh import NodeMetric
from consensus.methods.adaptive.restarts import Restarts
from consensus.methods.base import Method
from consensus.methods.handover import Handover
from consensus.methods.needs import PLAIN_GRAPH
from consensus.methods.statistics import Statistic

#: ρ. Slow modes gain in proportion to it, and the fastest decay only at the rate |1 − ρ|.
#: 1.6 costs 2% of the benchmark's rounds, and 1.9 costs 7%.
RELAXATION = 1.8
#: A node that rests on a kink is such a fast mode, so there less saves 6%. That does not hold for the kinks
#: of a loss on rows, along which the metric stiffens.
KINKED_RELAXATION = 1.5


def relaxation(estimate: CurvatureEstimate) -> float:
    return KINKED_RELAXATION if estimate.is_guess and not estimate.has_kinks else RELAXATION


class Preconditioned(Method, has_metric=True, has_lam=False, batches="unsampled"):
    """The default method, which needs no step size."""

    name = "preconditioned"
    paper = "this project's, after Malitsky 2017 and Pock and Chambolle 2011"
    weights = "metropolis"
    needs = PLAIN_GRAPH
    tunable = False
    node_state = ("z", "w")
    shared_state = ("rho",)

    def choose_steps(self, tau: float | None, lam: float | None) -> tuple[float, float]:
        """Take tau = 1 by default. It only rescales the metric, and any positive value converges."""
        return tau or 1.0, 1.0

    def _statistics(self, tau: float | None) -> tuple[Statistic, ...]:
        return *metric_statistics(self.problem, lacks_neighbours_curvature), most_prox_terms

    def start(self) -> None:
        self.z = self.x.copy()
        self.w = np.zeros(self.x.shape)
        if self.problem.start is not None:
            self.z += self.problem.start.take("lead", self.network.graph.node_keys, self.w)[0]
        self.metric = NodeMetric(self.problem, CurvatureEstimate(self.problem), self.x, self.tau)
        self.prox_terms = ProxTerms(
            self.problem, self.metric.curvature, self.metric.estimate.kind == "scalar"
        )
        self.restarts = Restarts(self.network, "node")
        self.rho = relaxation(self.metric.estimate)
        self._solve = self.metric.local_solver(self.prox_terms, self.rho, self.x)

    def step(self) -> None:
        """Advance one iteration, with one halo exchange."""
        if self.metric.is_due(self.iteration):
            self.prox_terms.rebalance(self.x, self.metric.proximal())
            with self.network.setup():
                self.metric.refresh(
                    self.iteration,
                    self.x,
                    self.prox_terms.curvature(),
                    lambda: self.metric.dual_motion(self.rho),
                )
            self._solve = self.metric.local_solver(self.prox_terms, self.rho, self.x)
        z, w, rho = self.z, self.w, self.rho
        x = self.x = self._solve(z, w)
        u = reflected(z, x)
        self.metric.balancing.record(u)
        self.metric.edges.add_laplacian(w, rho, u)
        relax(z, x, rho)
        self.restarts.after(self.iteration + 1, z, w, self.prox_terms.forces)

    def hand_over(self, into: Handover) -> None:
        self.problem.hand_over(into, self.x, self.w)
        into.put("lead", self.network.graph.node_keys, self.z - self.x)
        self.metric.hand_over(into)
        self.prox_terms.hand_over(into)

    def shed_rounding(self) -> None:
        self.w -= self.problem.mean(self.w)
        self.restarts.skip_average()

    def free_memory(self) -> None:
        del self._solve

    def resumed(self) -> None:
        self.metric.resumed()
        self._solve = self.metric.local_solver(self.prox_terms, self.rho, self.x)

    def take_update(self) -> None:
        self._solve = self.metric.local_solver(self.prox_terms, self.rho, self.x)

    def time_constant(self) -> float:
        return self.metric.time_constant()

    def chosen_parameters(self) -> dict[str, object]:
        return self.metric.described()
