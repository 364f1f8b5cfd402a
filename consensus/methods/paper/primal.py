"""Malitsky's primal form of PDHG: the iterates of PDHG on sqrt(L), with one exchange and no dual variable.

x⁺ = prox_{τg}(x − τ∇h(x) − λ L(x + k s))
s⁺ = (x⁺ + k s) / (k + 1)
"""

from __future__ import annotations

from consensus.arrays import plus_multiple
from consensus.methods.needs import PLAIN_GRAPH
from consensus.methods.paper.summing import SendsRunningSum


class Primal(SendsRunningSum):
    """The paper's method, which keeps two vectors per node."""

    name = "primal"
    paper = "Malitsky 2017, arXiv 1706.02602"
    needs = PLAIN_GRAPH
    node_state = ("s",)

    def start(self) -> None:
        super().start()
        self.s = self.x

    def step(self) -> None:
        """Advance one iteration, with one halo exchange."""
        x, k = self.x, float(self.k)  # NumPy takes longer to multiply by an integer
        ks = k * self.s
        self.x = self.g.prox(plus_multiple(self.descend(x), -self.lam, self._laplacian(x + ks)), self.tau)
        self.s = (self.x + ks) / (k + 1)
        self.k += 1
