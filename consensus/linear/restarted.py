"""The run when no step is given: PDHG with Halpern's anchor and restarts, on conditioned equations.

x̂ = prox_{τg}(x − τ∇h(x) − τ Aᵀy)
ŷ = y + σ (A (2x̂ − x) − b)
z⁺ = (j + 1)/(j + 2) (2ẑ − z) + z⁰/(j + 2),  for z = (x, y), j iterations after the restart at z⁰

The restarts and the balance of τ against σ follow PDLP (Applegate et al. 2021), and the anchor follows
Lu and Yang (2024).
"""

from __future__ import annotations

import math

import numpy as np
from numpy.linalg import norm

from consensus.arrays import Array
from consensus.linear.constraint import LinearProblem, lifted
from consensus.linear.geometry import System
from consensus.methods import Method
from consensus.methods.paper.steps import SAFETY, SMOOTH_SHARE
from consensus.problem.solvers.descent import Solver

#: PDLP's rule: restart when the residual has shrunk this much; or this much and is growing again; or
#: when this share of the whole run has passed without one.
SUFFICIENT, NECESSARY, ARTIFICIAL = 0.2, 0.8, 0.36
#: Fewer iterations than this say nothing about the balance.
SHORTEST = 10
#: A restart changes τ by at most this factor.
MOST_CHANGE = 10.0
#: τ stays within this factor of the ratio of x to y, where neither is rounded away in the other's update.
WIDEST = 1e4
#: Motion below this share of the iterate is rounding, and says nothing of the balance.
RESTING = 1e-13
#: On an unbounded problem τ grows for ever, and its square must stay a float.
LONGEST = 1e100


class Restarted(Method):
    name = "the run"  # as notes call it; `primal` and `pdhg` both come here

    def __init__(self, problem: LinearProblem, system: System) -> None:
        self.system, self._linear = system, problem
        super().__init__(problem)

    def choose_steps(self, tau: float | None, lam: float | None) -> tuple[float, float]:
        system, beta = self.system, self.problem.h_lipschitz
        self._longest = SMOOTH_SHARE / beta if beta else math.inf
        self._z = self.x[0] / system.columns, np.zeros(len(system.b))
        nearest = self._z[0] - system.transposed(system.times(self._z[0]) - system.b)
        slope = self._linear.slope(system.columns * nearest, float(norm(system.columns * nearest)))
        tau = float(norm(nearest) / norm(system.columns * slope)) if nearest.any() and slope.any() else 0.0
        return min(tau or 1 / self.problem.scale, self._longest), SAFETY / 2 if beta else SAFETY

    def start(self) -> None:
        self._anchor, self._since, self._first, self._last = self._z, 0, math.inf, math.inf
        self._y = self._z[1]
        self._scaled = bool((self.system.columns != 1).any())
        self._solver: tuple[float, Solver] | None = None
        self.x = self.s = lifted(self.x, 1.0)
        self.total = 0.0

    @property
    def multipliers(self) -> Array:
        """Those of A x = b, as the last step used them."""
        return self.system.multipliers(self._y)

    def step(self) -> None:
        system, (x, y), tau, sigma = self.system, self._z, self.tau, self.lam / self.tau
        self._y = y
        v = self.descend((system.columns * x)[None]) - tau * system.columns * system.transposed(y)
        found = self._scaled_prox(v) if self._scaled else self.g.prox(v, tau)
        new_x = found[0] / system.columns
        new_y = y + sigma * (system.times(2 * new_x - x) - system.b)
        self.x, self.total, self._since = lifted(found, 1.0), self.total + sigma, self._since + 1
        self.s = self.s + (self.x - self.s) / (self.iteration + 1)
        if self._is_restart_due(new_x - x, new_y - y):
            self._restart(new_x, new_y)
            return
        # With a gradient step the map is not firmly nonexpansive, so it is not reflected.
        reach, kept = 2 if self.h is None else 1, self._since / (self._since + 1)
        self._z = (
            kept * (x + reach * (new_x - x)) + (1 - kept) * self._anchor[0],
            kept * (y + reach * (new_y - y)) + (1 - kept) * self._anchor[1],
        )

    def _scaled_prox(self, v: Array) -> Array:
        f, steps = self.g.groups[0][1], self.tau * self.system.columns**2
        if f.closed_form:
            return f.closed_prox(v, steps)
        if self._solver is None or self._solver[0] != self.tau:
            self._solver = self.tau, self.g.solver(1 / steps[None])
        return self._solver[1](v, 0.0)

    def _is_restart_due(self, move: Array, dual_move: Array) -> bool:
        if self._since > 1 and self._since % SHORTEST:
            return False
        square = move.dot(move) + self.tau**2 / self.lam * dual_move.dot(dual_move)
        residual = math.sqrt(abs(square - 2 * self.tau * dual_move.dot(self.system.times(move))))
        last, self._last = self._last, residual
        if self._since == 1:
            self._first = residual
            return False
        decayed = residual <= SUFFICIENT * self._first or last < residual <= NECESSARY * self._first
        return decayed or self._since >= ARTIFICIAL * self.iteration

    def _restart(self, x: Array, y: Array) -> None:
        """Also move τ half the way, in logarithms, to where x and y would have moved equally far."""
        primal, dual = float(norm(x - self._anchor[0])), float(norm(y - self._anchor[1]))
        size, dual_size = float(norm(x)), float(norm(y))
        if primal > RESTING * size or dual > RESTING * dual_size:
            wanted = math.sqrt(self.lam) * primal / dual if dual else math.inf
            tau = self.tau * min(MOST_CHANGE, max(1 / MOST_CHANGE, math.sqrt(wanted / self.tau)))
            if size and dual_size:
                tau = min(max(tau, size / dual_size / WIDEST), size / dual_size * WIDEST)
            self.tau = min(tau, self._longest, LONGEST)
        self._z = self._anchor = x, y
        self._since = 0
