"""What the primal method needs beyond the paper, because its message x + k s is a sum that keeps growing."""

from __future__ import annotations

from consensus.methods.base import Method
from consensus.methods.paper.steps import plain_steps
from consensus.network.running_sums import laplacian_for_sums, restart_sums


class SendsRunningSum(Method):
    """Gives a method `_laplacian` for such a sum on any network, and steps that suit the network."""

    def choose_steps(self, tau: float | None, lam: float | None) -> tuple[float, float]:
        tau, usual = plain_steps(self.problem, tau, lam, power=1)
        # Stale neighbour differences act like a larger lam, so reduce it.
        return tau, lam or usual / self.network.conditions.hop_time**2

    def start(self) -> None:
        self._laplacian = laplacian_for_sums(self.network)
        self.g.prepare(self.tau)

    def shed_rounding(self) -> None:
        self.k = 0
        restart_sums(self.network)
