"""Limited-memory BFGS on the sums of the values and the gradients.

x⁺ = x − B ∇f(x)

B is built from the last `memory` steps and changes of the gradient. It starts from the Hessian's diagonal,
which the first reduction brings, so that the units of the features do not matter.
"""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from consensus.arrays import Array
from consensus.methods.yardsticks.descent import SummedDescent
from consensus.problem import curvature
from consensus.saved import Saved


class AllreduceLbfgs(SummedDescent):
    """L-BFGS with a global sum in each iteration."""

    name = "allreduce-lbfgs"
    paper = "Liu and Nocedal 1989"
    needs = ("smooth",)
    shared_state = ("pairs", "gradient")
    _saved: ClassVar[Saved] = {"bends": ("shared", "curvatures")}
    #: Memory costs no communication, so it is ten times the usual.
    memory = 100

    def start(self) -> None:
        if not isinstance(self.memory, int) or self.memory < 1:
            raise self.problem.refusal(f"memory must be a whole number of at least 1, not {self.memory}")
        super().start()
        self.pairs: list[tuple[Array, Array]] = []
        self.gradient = self.curvatures = np.zeros(0)

    def derivatives(self, x: Array, first: bool) -> Array:
        parts = (curvature.metric(f, x[rows], "diagonal").sum(axis=0) for rows, f in self._smooth.groups)
        return np.asarray(sum(parts)) if first else np.zeros(0)

    def aim(self, x: Array, gradient: Array, more: Array) -> Array:
        if len(more):
            self.curvatures = np.where(more > 0, more, more.max() or 1.0)
        elif (s := x - self.point) @ (y := gradient - self.gradient) > 0:
            self.pairs = [*self.pairs, (s, y)][-self.memory :]
        self.gradient, direction, weights = gradient, gradient, []
        for s, y in reversed(self.pairs):
            weights.append(s @ direction / (s @ y))
            direction = direction - weights[-1] * y
        direction = direction / self.curvatures
        for s, y in self.pairs[-1:]:
            direction *= s @ y / (y @ (y / self.curvatures))
        for s, y in self.pairs:
            direction = direction + (weights.pop() - y @ direction / (s @ y)) * s
        return np.asarray(x - direction)
