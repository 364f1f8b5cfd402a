"""The block-coordinate method of Luke and Malitsky: one node wakes, and it alone speaks.

Node i, drawn from a stream that all nodes share, takes the step t = τᵢ/n:

δ  = prox_{t gᵢ}(xᵢ − t wᵢ) − xᵢ
w⁺ = w + v + σ (n + 1) L[:, i] δ
v⁺ = v + σ L[:, i] δ

Here σ = λ/τ and τᵢ = τ · (largest degree) / (degree of i). Keeping w as base + k v means that a wake-up
touches the node's neighbours only.
"""

from __future__ import annotations

import numpy as np

from consensus.methods.base import Method
from consensus.methods.needs import PLAIN_GRAPH
from consensus.methods.paper.steps import SAFETY, balanced_tau
from consensus.methods.statistics import LocalProblem, Partial, Statistic

#: Wake-ups are drawn this many at a time, since seeding a stream costs as much as a few steps.
DRAWS = 4096


def _top_degree(problem: LocalProblem) -> Partial:
    return Partial(maxima=problem.network.degrees.max())


class Randomized(Method):
    """The primal method with one node awake at a time."""

    name = "randomized"
    paper = "Luke and Malitsky 2018"
    needs = ("no h", "global stopping", *PLAIN_GRAPH)
    node_state = ("v", "base")
    synchronous = False

    def choose_steps(self, tau: float | None, lam: float | None) -> tuple[float, float]:
        facts = self.network.facts
        degree = self._top_degree = float(self.problem.learn(_top_degree).maxima[0]) or 1.0
        if lam is not None and lam * degree >= 1:
            raise self.problem.refusal(
                f"lam = {lam:g} breaks the step condition lam * (largest degree) < 1. "
                f"Take lam below {1 / degree:.6g}, or leave it out"
            )
        tau = tau or facts.nodes * balanced_tau(self.problem, power=1) * (facts.norm or 1) / degree
        return tau, lam or SAFETY / degree

    def _statistics(self, tau: float | None) -> tuple[Statistic, ...]:
        return _top_degree, *super()._statistics(tau)

    def start(self) -> None:
        network, degrees = self.network, self.network.degrees[:, 0]
        self.v = self.lam / self.tau * network.laplacian(self.x)
        self.base = self.v.copy()
        steps = self.tau * self._top_degree / np.where(degrees > 0, degrees, 1) / network.facts.nodes
        self._own = dict(zip(network.nodes.tolist(), enumerate(steps.tolist()), strict=True))
        self._draws: tuple[int, list[int]] = (-1, [])
        self._silence = np.zeros(self.g.dim)
        _ = network.all_degrees  # fetched now, so that no step makes a global call

    def woken(self, k: int) -> int:
        """Return the node of wake-up k.

        It depends on the seed and k alone, so a resumed run draws the same.
        """
        if self._draws[0] != k // DRAWS:
            stream = np.random.default_rng([self.problem.seed, k // DRAWS])
            self._draws = k // DRAWS, stream.integers(self.network.facts.nodes, size=DRAWS).tolist()
        return self._draws[1][k % DRAWS]

    def step(self) -> None:
        """Wake one node, which sends one message to each of its neighbours."""
        k = self.k
        node = self.woken(self.k)
        delta = self._silence
        if node in self._own:
            i, t = self._own[node]
            new = self.g.single(i).prox((self.x[i] - t * (self.base[i] + k * self.v[i]))[None], t)[0]
            delta, self.x[i] = new - self.x[i], new
        if heard := self.network.multicast(node, delta):
            rows, column, delta = heard
            push = self.lam / self.tau * column * delta
            self.base[rows] += (self.network.facts.nodes - k) * push
            self.v[rows] += push
        self.k = k + 1

    def time_constant(self) -> float:
        return super().time_constant() * self.network.facts.nodes**2
