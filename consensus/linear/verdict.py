"""The stopping test for general constraints."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm

from consensus.arrays import Array
from consensus.driver.convergence import Convergence
from consensus.driver.infeasibility import REACH
from consensus.driver.monitor import WINDOW_SHARE
from consensus.driver.result import Status
from consensus.linear.constraint import LinearProblem


@dataclass(frozen=True)
class LinearRecord:
    iteration: int
    residual: float
    change: float
    tau: float


class Judge:
    def __init__(self, problem: LinearProblem, tol: float) -> None:
        self._problem, self._constraint, self._tol = problem, problem.network, tol
        self._squared_norm = problem.network.facts.norm or 1.0
        self._convergence = Convergence(tol, patience=0.0, peak=problem.first_move)
        self._anchor, self._anchored_at = problem.x0[0], 0
        self._constrained = problem.g.any(lambda f: any(term.constrains for term in f.terms))
        self.history: list[LinearRecord] = []

    def verdict(self, iteration: int, x: Array, tau: float) -> Status | None:
        size, span = float(norm(x)), iteration - self._anchored_at
        if not np.isfinite(size):
            return Status.DIVERGED
        if span < WINDOW_SHARE * iteration:
            return None
        residual = self._constraint.residual(x)
        pull = self._constraint.transposed(residual) / self._squared_norm
        change, misfit, offset = float(norm(x - self._anchor)), float(norm(residual)), float(norm(pull))
        self._anchor, self._anchored_at = x, iteration
        self.history.append(LinearRecord(iteration, misfit, change / span, tau))
        arrived = self._convergence.arrived(iteration, span, change, offset, size)
        scale = self._convergence.scale(size)
        if arrived:
            distance = misfit / np.sqrt(self._squared_norm)
            orthogonal = offset <= 1e-4 * distance and distance > 1e-12 * scale
            return (
                Status.LEAST_SQUARES if orthogonal or distance > 100 * self._tol * scale else Status.CONVERGED
            )
        stuck = self._tol and self._constrained and offset > self._tol * scale and change < 1e-4 * offset
        return Status.INFEASIBLE if stuck and self._out_of_reach(x, pull) else None

    def _out_of_reach(self, x: Array, pull: Array) -> bool:
        """Every least-squares solution z has ⟨pull, z − x⟩ ≤ −‖pull‖². Has g's domain such a point?"""
        strain = pull.dot(pull)
        push = REACH**2 * (x.dot(x) + strain) / strain
        domain = self._problem.g.only(lambda term: term.constrains)
        move = domain.prox((x - push * pull)[None], 1e-10 / self._problem.scale)[0] - x
        return bool(pull.dot(move) > -strain / 2 + 1e-12 * np.abs(pull * move).sum())
