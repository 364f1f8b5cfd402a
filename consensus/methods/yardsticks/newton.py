"""Proximal Newton on the sums of the gradients and the packed Hessians. r is the term that all nodes share.

x⁺ = argmin ⟨∇f(x), p⟩ + ½ ‖p − x‖²_{∇²f(x)} + n r(p)

A Hessian that does not depend on x is sent once.
"""

from __future__ import annotations

import numpy as np

from consensus.arrays import Array, plus
from consensus.methods.adaptive.metric import pack, unpack
from consensus.methods.statistics import LocalProblem, Partial, Statistic
from consensus.methods.yardsticks.descent import SummedDescent
from consensus.problem import curvature

#: Added to a unit diagonal, so that a singular Hessian gives a step. It is far below any curvature that
#: double precision resolves in a sum of rows.
RIDGE = 1e-12


def _has_moving_hessian(problem: LocalProblem) -> Partial:
    return Partial(problem.by_gradient.plus(problem.h).any(lambda f: not f.quadratic))


class AllreduceNewton(SummedDescent):
    """Newton's method with a global sum in each iteration."""

    name = "allreduce-newton"
    paper = "Lee, Sun and Saunders 2014"
    needs = ("shared nonsmooth terms",)
    shared_state = ("hessian",)

    def _statistics(self, tau: float | None) -> tuple[Statistic, ...]:
        if self.g.dim > curvature.DECOMPOSED_DIMENSION:
            raise self.problem.refusal(
                f"{self.name} would send a Hessian of side {self.g.dim:,}: use allreduce-lbfgs"
            )
        self.hessian = np.zeros(0)
        return _has_moving_hessian, *super()._statistics(tau)

    def derivatives(self, x: Array, first: bool) -> Array:
        if not first and not self.problem.learn(_has_moving_hessian).sums[0]:
            return np.zeros(0)
        parts = (curvature.summed_hessian(f, x[rows], True)[None] for rows, f in self._smooth.groups)
        return np.asarray(pack(np.asarray(sum(parts)))[0])

    def aim(self, x: Array, gradient: Array, more: Array) -> Array:
        self.hessian = more if len(more) else self.hessian
        nodes = self.network.facts.nodes
        matrix = unpack(np.nan_to_num(self.hessian)[None], True)
        curvatures = np.diagonal(matrix[0])
        matrix = plus(matrix, np.where(curvatures > 0, RIDGE * curvatures, curvatures.max() or 1.0)[None])
        if self.problem.is_smooth:
            roots = np.sqrt(np.diagonal(matrix[0]))
            return np.asarray(
                x - np.linalg.solve(matrix[0] / np.outer(roots, roots), gradient / roots) / roots
            )
        return self.nonsmooth.solve_shared(matrix / nodes, x, gradient / nodes)
