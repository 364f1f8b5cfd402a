"""Gradient tracking on directed graphs. R has rows that sum to 1, and C columns that do.

Each node's y tends to v times the mean gradient, where its mass v starts at 1 and follows v⁺ = C v. So a
term r that all nodes share takes the step prox_{τr}(x − τ y/v), as in SONATA (Scutari and Sun 2019).
"""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from consensus.arrays import Array
from consensus.methods.base import Method
from consensus.methods.paper.steps import balanced_tau
from consensus.network.arcs import Arcs
from consensus.network.substitution import links_of

#: The share of the stable step that the default takes. That limit is for nodes that are all alike.
CAUTION = 0.5


class PushMethod(Method):
    """The state holds τy, which has the units of x and so can share a codec's scale with it."""

    weights = "metropolis"
    needs = ("shared nonsmooth terms",)
    node_state: ClassVar[tuple[str, ...]] = ("tracked", "slope", "mass")
    _pushes = True

    def choose_steps(self, tau: float | None, lam: float | None) -> tuple[float, float]:
        problem, links, timetable = self.problem, links_of(self.network), self.network.timetable
        if lam is not None:
            raise problem.refusal(f"{self.name} has no lam: leave it out")
        if links.codec and links.faults.loses and timetable and timetable.facts.one_way:
            raise problem.refusal(
                "compressed messages that can be lost need acknowledgements, which one-way edges cannot "
                "carry: leave out one of --compress and the loss"
            )
        if tau is None:
            figures = self.network.facts.pushing
            assert figures is not None
            step = CAUTION * figures.step / links.faults.slowness**2
            if self._divides_by_mass():  # a light node steps by τ/v
                step = min(step * figures.least**0.5, figures.least)
            else:
                step /= figures.most**0.5
            beta = self.smooth.lipschitz
            tau = step / beta if beta else step * balanced_tau(problem, power=1)
        return tau, 1.0

    def _divides_by_mass(self) -> bool:
        return True

    def start(self) -> None:
        self.mass = np.ones((len(self.x), self._divides_by_mass() * 1))
        self._arcs = Arcs(self.network, exact=self.mass.shape[1])
        self.tracked = self.slope = self.tau * self.smooth.gradient(self.x)

    def _descended(self, x: Array) -> Array:
        direction = self.tracked / self.mass if self.mass.size else self.tracked
        return x - direction if self.problem.is_smooth else self.nonsmooth.prox(x - direction, self.tau)

    def _change_of_slope(self) -> Array:
        before, self.slope = self.slope, self.tau * self.smooth.gradient(self.x)
        return np.asarray(self.slope - before)


class PushPull(PushMethod):
    """The second line's message also carries x⁺, for the next R x.

    x⁺ = R x − τ y
    y⁺ = C (y + ∇f(x⁺) − ∇f(x))
    """

    name = "push-pull"
    paper = "Pu, Shi, Xu and Nedić 2021"
    node_state = ("pulled",)

    def _divides_by_mass(self) -> bool:
        return not self.problem.is_smooth

    def start(self) -> None:
        super().start()
        self.pulled = self.x
        if self.problem.largest(np.abs(self.x)):
            both = np.hstack([self.x, np.zeros(self.x.shape), 0 * self.mass])
            self.pulled = self._arcs.mix(both, pulled=self.g.dim)[:, : self.g.dim]

    def step(self) -> None:
        x, dim = self._descended(self.pulled), self.g.dim
        self.x = x
        mixed = self._arcs.mix(np.concatenate([x, self.tracked + self._change_of_slope(), self.mass], 1), dim)
        self.pulled, self.tracked, self.mass = mixed[:, :dim], mixed[:, dim : 2 * dim], mixed[:, 2 * dim :]


class PushDiging(PushMethod):
    """With u = v x.

    u⁺ = C (u − τ y);  v⁺ = C v;  x⁺ = u⁺/v⁺
    y⁺ = C y + ∇f(x⁺) − ∇f(x)
    """

    name = "push-diging"
    paper = "Nedić, Olshevsky and Shi 2017"

    def start(self) -> None:
        super().start()
        self.network.blurs |= links_of(self.network).codec is not None  # shares of u do not shrink

    def step(self) -> None:
        rows, dim = [self.mass * self._descended(self.x), self.tracked, self.mass], self.g.dim
        mixed = self._arcs.mix(np.concatenate(rows, 1), pulled=0)
        self.x, self.mass = mixed[:, :dim] / mixed[:, -1:], mixed[:, -1:]
        self.tracked = mixed[:, dim:-1] + self._change_of_slope()
