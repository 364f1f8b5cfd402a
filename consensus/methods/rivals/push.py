"""Gradient tracking on directed graphs. R has rows that sum to 1, and C columns that do.

Each node's y tends to v times the mean gradient, where its mass v starts at 1 and follows v⁺ = C v. So a
term r that all nodes share takes the step prox_{τr}(x − τ y/v), as in SONATA (Scutari and Sun 2019).
"""

from __future__ import annotations

from math import sqrt
from typing import ClassVar

import numpy as np

from consensus.arrays import Array
from consensus.methods.base import Method
from consensus.methods.paper.steps import balanced_tau
from consensus.methods.statistics import Statistic, g_lipschitz, h_lipschitz, kinds, start
from consensus.network.arcs import Arcs
from consensus.topology.mixing import Pushing

#: The share of the stable step that the default takes. That limit is for nodes that are all alike.
CAUTION = 0.5
#: Under a coarse codec, mixing is this many times slower than the copies follow. At 1.5, top:1 fails to
#: converge on directed-exponential:8. A finer codec gets closer to the full pace.
LAG_MARGIN = 3.0


def pace_under_codec(method: Method, width: int) -> float:
    """Return the share of the way that a round mixes, for messages of this many numbers."""
    problem, links = method.problem, method.network.links
    if links.coding and links.faults.loses and not links.acknowledges:
        raise problem.refusal(
            "compressed messages that can be lost need acknowledgements, which one-way edges cannot "
            "carry: leave out one of --compress and the loss"
        )
    best, share = links.coding.quality(width) if links.coding else (1.0, 1.0)
    if not 1 / 2 < best < 2:
        raise problem.refusal(f"{method.name} needs a codec that keeps the size of a row: take another")
    # Copies lag behind by about 1/share rounds, and mixing any faster would feed on the codec's error.
    return share * max(1 / LAG_MARGIN, 1 - LAG_MARGIN * sqrt(max(0.0, 1 - share)))


class PushMethod(Method, has_lam=False, pushes=True, varying_step=True):
    """The state holds τy, which has the units of x and so can share a codec's scale with it."""

    weights = "metropolis"
    needs = ("shared nonsmooth terms",)
    node_state: ClassVar[tuple[str, ...]] = ("tracked", "slope", "mass")

    def choose_steps(self, tau: float | None, lam: float | None) -> tuple[float, float]:
        problem, links = self.problem, self.network.links
        self._pace = pace_under_codec(self, 2 * problem.g.dim)
        pushing = self._pushing = self.network.facts.pushing or Pushing(1.0, 1.0, 1.0)
        if tau is None:
            step = CAUTION * pushing.step * self._pace / links.faults.hop_time**2
            if self._divides_by_mass():  # a light node steps by τ/v
                step = min(step * pushing.least**0.5, pushing.least)
            else:
                step /= pushing.most**0.5
            beta = self.smooth.lipschitz
            tau = step / beta if beta else step * balanced_tau(problem, power=1)
        return tau, 1.0

    def _statistics(self, tau: float | None) -> tuple[Statistic, ...]:
        return kinds, start, *(() if tau else (g_lipschitz, h_lipschitz))

    def _divides_by_mass(self) -> bool:
        return True

    def start(self) -> None:
        self.mass = np.ones((len(self.x), self._divides_by_mass() * 1))
        # τy is smaller than x's error by about the step, and the two share a codec's scale.
        self._units = np.repeat([1.0, self._pushing.step * self._pace], self.g.dim)
        self._arcs = Arcs(self.network.links, self._divides_by_mass(), self._pace, self._units)
        self.tracked = self.slope = self.tau * self.smooth.gradient(self.x)

    def _descended(self, x: Array) -> Array:
        if not self.mass.size:
            return np.asarray(x - self.tracked)
        aim = x - self.tracked / self.mass
        aim = aim if self.problem.is_smooth else self.nonsmooth.prox(aim, self.tau)
        # A node that hears nothing loses its mass, and τ/v would grow without bound.
        light = self.mass < self._pushing.least / 2
        return (
            np.where(light, x + 2 * self.mass / self._pushing.least * (aim - x), aim) if light.any() else aim
        )

    def resumed(self) -> None:
        """Give back to their senders the shares that format 2 held for a codec to pass on."""
        memory, graph, dim = self.network.links.memory, self.network.graph, self.g.dim
        if "copy" in memory:
            owed = graph.sum_edges(memory.pop("sums")[:, : 2 * dim] - memory["copy"])
            self.tracked = self.tracked + owed[:, dim:]
            pulled = np.arange(2 * dim) < dim * isinstance(self, PushPull)
            memory["told"], memory["heard"] = (
                memory.pop("copy") * pulled,
                memory["last"][:, : 2 * dim] * pulled,
            )

    def _change_of_slope(self) -> Array:
        before = self.slope
        self.slope = self.tau * self.smooth.gradient(self.x)
        return np.asarray(self.slope - before)


class PushPull(PushMethod):
    """The second line's message also carries x⁺, for the next R x.

    x⁺ = R x − τ y
    y⁺ = C (y + ∇f(x⁺) − ∇f(x))
    """

    name = "push-pull"
    paper = "AB of Xin and Khan 2018, a case of Pu, Shi, Xu and Nedić 2021"
    node_state = ("pulled",)

    def _divides_by_mass(self) -> bool:
        return not self.problem.is_smooth

    def start(self) -> None:
        super().start()
        self.pulled = self.x
        if not self.problem.starts_alike:
            both = np.hstack([self.x, np.zeros(self.x.shape), 0 * self.mass])
            self.pulled = self._arcs.mix(both, pulled=self.g.dim)[:, : self.g.dim]

    def step(self) -> None:
        x = self._descended(self.pulled)
        dim = self.g.dim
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

    def step(self) -> None:
        rows = [self.mass * self._descended(self.x), self.tracked, self.mass]
        dim = self.g.dim
        mixed = self._arcs.mix(np.concatenate(rows, 1), pulled=0)
        self.x, self.mass = mixed[:, :dim] / mixed[:, -1:], mixed[:, -1:]
        self.tracked = mixed[:, dim:-1] + self._change_of_slope()
