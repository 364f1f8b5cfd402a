"""Gradient tracking with momentum, in which each node takes its step from the curvature that it has met.

It needs no convexity, and no bound on the curvature.

x⁺ = prox_{r/L}(u − θ y / L + β (u − u⁻))
L⁺ = the larger of L, fading, and ‖∇f(x⁺) − ∇f(x)‖ / ‖x⁺ − x‖
u⁺, y⁺, L⁺ = W [x⁺, y + ∇f(x⁺) − ∇f(x), L⁺]           # one message
"""

from __future__ import annotations

import numpy as np

from consensus.arrays import EPSILON, Array, norms
from consensus.methods.base import Method
from consensus.methods.statistics import Statistic, g_lipschitz, h_lipschitz, kinds

#: L keeps this share in an iteration, so that a steep stretch is forgotten after a few hundred.
FADING = 0.99
#: A node looks at its path after this many crossings of the graph. It circles if it has got no further than
#: this share of the path's length.
WINDOW, CIRCLING = 25, 0.5
#: A move below this share of x changes the gradient by little more than its rounding.
SEEN_MOVE = EPSILON**0.5


class AdaptiveTracking(Method, has_lam=False):
    """The default without convexity."""

    name = "adaptive-tracking"
    paper = "this project's, after Di Lorenzo and Scutari 2016 and Malitsky and Mishchenko 2020"
    weights = "metropolis"
    needs = ("shared nonsmooth terms", "two-way edges")
    node_state = ("u", "before", "y", "slope", "curvature", "caution", "anchor", "paths")
    momentum = 0.8

    def _statistics(self, tau: float | None) -> tuple[Statistic, ...]:
        return kinds, g_lipschitz, h_lipschitz

    def choose_steps(self, tau: float | None, lam: float | None) -> tuple[float, float]:
        """Choose θ as tau. A node whose curvature is negative must be held by its neighbours."""
        return tau or min(0.25, 0.5 / max(1.0, self.network.crossing_time)), 1.0

    def start(self) -> None:
        self.u = self.before = self.x
        self.y = self.slope = self.smooth.gradient(self.x)
        self.curvature = np.full((len(self.x), 1), self.smooth.lipschitz or 1.0)
        #: A factor on L; and x at the last look, with the lengths of the path since then and of the one
        #: before.
        self.caution, self.anchor, self.paths = np.ones((len(self.x), 1)), self.x, np.zeros((len(self.x), 2))
        self._window = round(WINDOW * max(2.0, self.network.crossing_time))

    def _watch(self, move: Array) -> None:
        """Halve the step of a node that keeps circling, or pulling away from its neighbours."""
        self.paths[:, 0] += move
        if (self.iteration + 1) % self._window == 0 and self.problem.sampler is None:
            path, earlier = self.paths.T
            circles = (norms(self.x - self.anchor) < CIRCLING * path) & (path > earlier / 2) & (earlier > 0)
            self.caution = (
                self.caution * np.where(circles & (path > SEEN_MOVE * norms(self.x)), 2, 1)[:, None]
            )
            self.anchor = self.x
            self.paths = np.column_stack([0 * path, path])

    def step(self) -> None:
        steps, facts = self.tau / (self.curvature * self.caution), self.network.facts
        x = self.u - steps * self.y + self.momentum * (self.u - self.before)
        x = x if self.problem.is_smooth else self.nonsmooth.solver(1 / steps)(x, 0.0)
        slope = self.smooth.gradient(x)
        move = norms(x - self.x)
        seen = (move > SEEN_MOVE * norms(x)) & (self.problem.sampler is None)
        met = np.maximum(FADING * self.curvature[:, 0], norms(slope - self.slope) / np.where(seen, move, 1))
        message = np.column_stack(
            [x, self.y + slope - self.slope, np.where(seen, met, self.curvature[:, 0]), self.caution]
        )
        # This W has no negative eigenvalue, whose mode the momentum would feed.
        mixed = message - self.network.laplacian(message) / (facts.norm or 1)
        self.x, self.slope, self.before = x, slope, self.u
        self.u, self.y, self.curvature, self.caution = np.hsplit(mixed, [self.g.dim, -2, -1])
        self._watch(move + norms(self.u - x))
