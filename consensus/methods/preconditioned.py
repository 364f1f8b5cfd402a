"""The same one exchange, over a Laplacian L_M whose edge weights are matrices made from curvature.

xᵢ = argmin gᵢ(p) + ⟨wᵢ + ∇hᵢ(zᵢ), p⟩ + ½ ‖p − zᵢ‖²_{Pᵢ}
w⁺ = w + ρ L_M (2x − z)
z⁺ = z + ρ (x − z)

This is over-relaxed PDHG on sqrt(L_M) in the norm of P. It converges when P − L_M is positive definite,
which `metric.py` ensures at every node by itself.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from consensus.arrays import Array
from consensus.methods.base import Method
from consensus.methods.blending import crossing_time
from consensus.methods.metric import EdgeMetric
from consensus.methods.survey import Survey

RELAXATION = 1.8
#: A node that rests on a kink approaches it only at the rate |1 − ρ|, so such problems relax less.
KINKED_RELAXATION = 1.5
#: The time between restarts, in crossings of the graph. Easy problems are done within two periods.
PERIOD = 8


class Preconditioned(Method):
    name = "preconditioned"
    weights = "metropolis"
    tunable = False

    def choose_steps(self, tau: float | None, lam: float | None) -> tuple[float, float]:
        """tau only rescales the metric, and any positive value converges."""
        if lam is not None:
            raise self.problem.refusal("preconditioned has no lam: leave it out, or choose primal")
        return tau or 1.0, 1.0

    def start(self) -> None:
        self.z, self.w = self.x, np.zeros(self.x.shape)
        self._survey = Survey(self.problem)
        self._period = int(PERIOD * max(3.0, crossing_time(self.network.facts)))
        self.rho = KINKED_RELAXATION if self._survey.balances else RELAXATION
        self.balance = np.ones((len(self.x), 1))
        if self._survey.balances:
            self.last_x, self.sent = self.x, np.zeros(self.x.shape)
        self.curvature = self._survey.first(self.x)
        self._adopt()

    def step(self) -> None:
        """Advance one iteration, with one halo exchange."""
        if self._survey.is_due(self.k):
            self._refresh()
        z = self.z
        self.x = self._solve(z, self.w if self.h is None else self.w + self.h.gradient(z))
        self.z = z + self.rho * (self.x - z)
        u = 2 * self.x - z
        del z  # on a million nodes each array counts
        if self._survey.balances:
            self.sent += u
        self.w += self.rho * self._metric.laplacian(u)
        self.k += 1
        if self.k > 2 * self._period:
            self._restart_from_average()

    def _restart_from_average(self) -> None:
        """Average over the second half of each period, and go on from there.

        Nodes of unlike curvature reflect waves that hardly decay, but that cancel in an average.
        """
        held = (self.k - 1) % self._period + 1 - self._period // 2
        if held == 1:
            self.mean_z, self.mean_w = self.z.copy(), self.w.copy()
        elif held > 1:
            self.mean_z += (self.z - self.mean_z) / held
            self.mean_w += (self.w - self.mean_w) / held
        if self.k % self._period == 0:
            self.z, self.w = vars(self).pop("mean_z"), vars(self).pop("mean_w")

    def _refresh(self) -> None:
        with self.network.setup():
            motion = np.zeros((len(self.x), 0))
            if self._survey.balances:  # w has moved by L_M times the sum of what was sent
                motion = self._metric.energies(self.rho * self.sent, self.x - self.last_x)
                self.last_x, self.sent = self.x, np.zeros(self.x.shape)
            self.curvature, self.balance = self._survey.again(
                self.k, self.x, self.curvature, self.balance, motion
            )
            self._adopt()

    def _adopt(self) -> None:
        vars(self).pop("_solve", None)  # free the old factors before the new ones are made
        self._metric = EdgeMetric(self.network, self.curvature, self._survey.kind == "full", self.tau)
        self._solve = self.g.solver(self._survey.with_smooth_term(self._metric.proximal()))

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._adopt()

    def tension(self, x: Array) -> Array:
        return self._metric.laplacian(x.copy())

    def patience(self) -> float:
        return self._survey.condition() * self._metric.stiffness
