"""Malitsky's primal form of PDHG: the iterates of PDHG on sqrt(L), with one exchange and no dual variable.

x⁺ = prox_{τg}(x − τ∇h(x) − λ L(x + k s))
s⁺ = (x⁺ + k s) / (k + 1)
"""

from __future__ import annotations

from consensus.arrays import plus_multiple
from consensus.methods.base import Method
from consensus.methods.needs import PLAIN_GRAPH
from consensus.methods.paper.steps import plain_steps
from consensus.network.running_sums import laplacian_for_sums, restart_sums


class Primal(Method):
    name = "primal"
    paper = "Malitsky 2017, arXiv 1706.02602"
    needs = PLAIN_GRAPH
    node_state = ("s",)

    def choose_steps(self, tau: float | None, lam: float | None) -> tuple[float, float]:
        tau, usual = plain_steps(self.problem, tau, lam, power=1)
        return tau, lam or usual / self.network.conditions.hop_time**2  # old gaps act like a longer step

    def start(self) -> None:
        self.s = self.x
        self._laplacian = laplacian_for_sums(self.network)
        self.g.prepare(self.tau)

    def shed_rounding(self) -> None:
        self.k = 0
        restart_sums(self.network)

    def step(self) -> None:
        """Advance one iteration, with one halo exchange."""
        x, k = self.x, float(self.k)  # NumPy takes longer to multiply by an integer
        ks = k * self.s
        self.x = self.g.prox(plus_multiple(self.descend(x), -self.lam, self._laplacian(x + ks)), self.tau)
        self.s = (self.x + ks) / (k + 1)
        self.k += 1
