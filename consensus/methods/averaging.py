"""Methods for the plain mean, where each node's function is ½‖x − vᵢ‖². They start at the values v."""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np

from consensus.arrays import Array
from consensus.methods.adaptive.blending import chebyshev_round
from consensus.methods.base import Method
from consensus.methods.needs import PLAIN_GRAPH, Need
from consensus.methods.rivals.push import pace_under_codec
from consensus.network.arcs import Arcs
from consensus.topology.weights import mixes_as_it_is


class Averaging(Method, has_lam=False):
    """What the methods for a plain mean share."""

    weights = "metropolis"
    tunable = False

    def choose_steps(self, tau: float | None, lam: float | None) -> tuple[float, float]:
        if tau is not None:
            raise self.problem.refusal(f"{self.name} has no step size: leave out tau")
        return 1.0, 1.0

    def start(self) -> None:
        self._values = self.x = self._posed_values()

    def _posed_values(self) -> Array:
        return self.g.each(lambda f: np.zeros((f.count, f.dim)) - f.linear / f.square)

    def take_update(self) -> None:
        before = self._values
        self._values = self._posed_values()
        self._add(self._values - before)

    def _add(self, change: Array) -> None:
        """Add each node's change of value to the sum that the method keeps."""
        self.x = self.x + change

    def iterations_to_shrink(self, factor: float) -> int | None:
        """Return one period, if the schedule averages exactly."""
        return self.network.conditions.schedule.facts.exact_after


class Gossip(Averaging):
    """x⁺ = W x"""

    name = "gossip"
    paper = "Xiao and Boyd 2004"
    needs: ClassVar[tuple[Need, ...]] = ("an average", "two-way edges")
    node_state = ()

    def step(self) -> None:
        facts = self.network.facts
        self.x = self.x - self.network.laplacian(self.x) / (
            1 if mixes_as_it_is(facts.weights) else facts.norm or 1
        )


class Chebyshev(Averaging):
    """x⁺ = x⁻ + ω (W x − x⁻), with the ω that best damps the eigenvalues of L from λ₂ to λmax."""

    name = "chebyshev"
    paper = "Golub and Varga 1961"
    needs = ("an average", *PLAIN_GRAPH)
    node_state = ("previous",)
    shared_state = ("omega",)

    def start(self) -> None:
        super().start()
        self.previous, self.omega = self.x, 0.0

    def _add(self, change: Array) -> None:
        super()._add(change)
        self.previous = self.previous + change

    def step(self) -> None:
        x, self.omega = chebyshev_round(
            self.network, self.network.facts.gap, self.x, self.previous, self.omega
        )
        self.previous, self.x = self.x, x

    def iterations_to_shrink(self, factor: float) -> int | None:
        root = self.network.facts.crossing_time
        return math.ceil(math.log(factor) / math.log((root + 1) / (root - 1))) if root > 1 + 1e-9 else 1


class PushSum(Averaging, pushes=True):
    """u⁺ = C u;  m⁺ = C m;  x = u/m. Under loss an edge carries the sum of all its shares so far."""

    name = "push-sum"
    paper = "Kempe, Dobra and Gehrke 2003; Hadjicostis, Vaidya and Domínguez-García 2016"
    needs = ("an average",)
    node_state = ("held",)

    def start(self) -> None:
        super().start()
        self.held: Array = np.column_stack([self.x, np.ones(len(self.x))])
        pace = pace_under_codec(self, self.g.dim)
        self._arcs = Arcs(self.network.links, True, pace, np.ones(self.g.dim))

    def _add(self, change: Array) -> None:
        self.held = self.held + np.column_stack([change, np.zeros(len(change))])

    def step(self) -> None:
        self.held = self._arcs.mix(self.held, pulled=0)
        mass = self.held[:, -1:]
        self.x = np.divide(self.held[:, :-1], mass, out=self.x.copy(), where=mass > 0)
