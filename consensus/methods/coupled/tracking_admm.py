"""Tracking ADMM for Σ Aᵢ xᵢ = b, with the penalty c = 1/τ and a positive semidefinite W = I − λL.

δ = W d;  ℓ = W y                            # one message holds both
xᵢ⁺ = argmin gᵢ(p) + ⟨ℓᵢ, Aᵢ p⟩ + c/2 ‖Aᵢ p − Aᵢ xᵢ + δᵢ‖²
d⁺ = δ + A (x⁺ − x);  y⁺ = ℓ + c d⁺
"""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from consensus.arrays import Array, diagonal, plus
from consensus.methods.coupled.base import CoupledMethod, CoupledProblem
from consensus.methods.coupled.metric import blocks_of
from consensus.methods.handover import Handover
from consensus.methods.needs import PLAIN_GRAPH
from consensus.problem.solvers import choice as solvers
from consensus.saved import Saved

#: This share of the metric's diagonal gives a local problem one solution, and leaves the fixed points.
PROXIMAL = 1e-8


class TrackingAdmm(CoupledMethod):
    """ADMM in which the nodes track the mean violation of a resource."""

    name = "tracking-admm"
    paper = "Falsone, Notarnicola, Notarstefano and Prandini 2020"
    weights = "metropolis"
    needs = PLAIN_GRAPH
    node_state = ("d", "y")
    _saved: ClassVar[Saved] = {"x": ("variable", "x")}

    def choose_steps(self, tau: float | None, lam: float | None) -> tuple[float, float]:
        problem, norm = self.problem, self.network.facts.norm or 1
        if (
            not isinstance(problem, CoupledProblem)
            or problem.ties.at_most.any()
            or not problem.only_resources
        ):
            raise problem.refusal(
                f"{self.name} takes a Resource of equations, and no other coupling: use edgewise"
            )
        self.ties = problem.ties
        if lam is not None and lam * norm > 1:
            raise problem.refusal(
                f"lam = {lam:g} leaves W indefinite: take at most {1 / norm:.6g}, or leave it out"
            )
        return tau or 1 / problem.scale, lam or 1 / norm

    def start(self) -> None:
        ties = self.ties
        self._ports = np.lexsort((ties.resource_row, _port_owners(self))).reshape(self.network.rows, -1)
        self.d = ties.values(self.x[:, 0])[self._ports]
        self.y = np.zeros(self.d.shape)
        if self.problem.start is not None:
            self.y = self.problem.start.take("prices", self.network.graph.node_keys, self.y)[0]
            self.d[:] = self.problem.mean(self.d)
        self._prepare()

    def take_update(self) -> None:
        self.d = self.d - (self.problem.ties.offset - self.ties.offset)[self._ports]
        self.ties = self.problem.ties
        self._prepare()

    def _prepare(self) -> None:
        from scipy import sparse

        ties, parts = self.ties, self.problem.parts
        self._solvers = []
        for batch, own in zip(
            parts, blocks_of(parts, ties, sparse.eye_array(len(ties.offset)).tocsr() / self.tau), strict=True
        ):
            kept = PROXIMAL * np.where(diagonal(own) > 0, diagonal(own), 1 / self.tau)
            self._solvers.append((batch.index, solvers.solver(batch.f, plus(own, kept))))

    def step(self) -> None:
        both = np.hstack([self.d, self.y])
        before = self.x[:, 0]
        x = np.empty(len(self.x))
        delta, ell = np.hsplit(both - self.lam * self.network.laplacian(both), 2)
        pull = self.ties.transposed @ self._by_port(ell + delta / self.tau)
        for index, solve in self._solvers:
            x[index] = solve(before[index], pull[index])
        self.x, self.d = x[:, None], delta + (self.ties.matrix @ (x - before))[self._ports]
        self.y = ell + self.d / self.tau

    def hand_over(self, into: Handover) -> None:
        super().hand_over(into)
        into.put("prices", self.network.graph.node_keys, self.y)

    def _by_port(self, by_node: Array) -> Array:
        flat = np.empty(by_node.size)
        flat[self._ports] = by_node
        return flat

    def multipliers(self) -> Array:
        return self._by_port(self.y)

    def gaps(self) -> Array:
        return self._by_port(self.d)[self.ties.port]


def _port_owners(method: TrackingAdmm) -> Array:
    owners = np.zeros(len(method.ties.offset), int)
    owners[method.ties.port] = method.ties.owner
    return owners
