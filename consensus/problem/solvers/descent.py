"""Local problems with terms known by their gradient: a proximal Newton method that keeps its Hessian."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from consensus.arrays import EPSILON, Array, diagonal, dots, plus, times
from consensus.problem.composite import Composite
from consensus.problem.convexity import require_convex
from consensus.problem.foreign import Foreign
from consensus.problem.solvers import budget

Solver = Callable[[Array, Array | float], Array]

DESCENT_STEPS = 500
#: Most solves end within a few steps. After these, the functions are tested for the usual causes.
SUSPICIOUS = (12, 50, 200)
#: Cuts by 4, which reach back from a step that is 1e18 times too long.
BACKTRACKS = 30
#: A Hessian is measured anew when a step is not this much shorter than the last.
CONTRACTION = 0.3
#: Full Hessians are kept up to this many numbers per node.
HESSIAN_ENTRIES = 10**6


class Descent:
    """Replaces those terms by a quadratic model, and hands the rest to `make_solver`.

    Steps are guarded by gradients alone, so no Lipschitz constant is needed, and values that have lost
    their last digits do no harm.
    """

    def __init__(
        self, f: Composite, metric: Array, make_solver: Callable[[Composite, Array], Solver]
    ) -> None:
        self._f, self._rest, self._metric, self._make_solver = f, f.without("smooth"), metric, make_solver
        self._full = f.dim**2 <= HESSIAN_ENTRIES
        self._model: Array | None = None

    def _gradient(self, z: Array) -> Array:
        return np.asarray(sum(term.gradients(z) for term in self._f.curved))

    def _measure(self, z: Array, nodes: Array) -> Array:
        terms = (term if len(nodes) == len(z) else term.take(nodes) for term in self._f.curved)
        return np.nan_to_num(sum(term.hessians(z[nodes], self._full) for term in terms), posinf=0, neginf=0)

    def _adopt(self, model: Array) -> None:
        self._model = self._f.warm["hessian"] = model
        self._total = plus(self._metric, model)
        self._solve = self._make_solver(self._rest, self._total.copy())

    def __call__(self, x: Array, w: Array | float) -> Array:
        f, z = self._f, self._f.warm.get("descent", self._f.clip(x))
        slope = self._gradient(z)
        if not (np.isfinite(x).all() and np.isfinite(w).all() and np.isfinite(slope).all()):
            return np.full_like(x, np.nan)
        if self._model is None:
            self._adopt(f.warm["hessian"] if "hessian" in f.warm else self._measure(z, np.arange(len(z))))
        rounding = [term.precision(z) for term in f.curved if isinstance(term, Foreign)]
        precision = np.maximum(4 * np.max([np.full(len(z), EPSILON), *rounding], axis=0), 1e-13)
        going, before = np.ones(len(z), dtype=bool), np.full(len(z), np.inf)
        for done in budget.steps(DESCENT_STEPS, "Newton's method on gradients"):
            if done in SUSPICIOUS:
                require_convex(f, z)
            assert self._model is not None
            step = going[:, None] * (self._solve(x, w + slope + times(self._model, x - z)) - z)
            energy = np.abs(dots(step, times(self._total, step)))
            length, slope = self._search(z, step, slope, energy)
            z, size = z + length[:, None] * step, np.sqrt(energy)
            scales = diagonal(self._total)
            noise = precision * np.sqrt((scales * z**2 + slope**2 / scales).sum(axis=1))
            slow = (size > CONTRACTION * before) | (length < 1)
            # Near the rounding of the gradient, steps stop shrinking whatever the model.
            going &= (size > noise) & ~((size >= before) & (size < 1e3 * noise)) & (length > 0)
            if not going.any():
                break
            stale, before = np.flatnonzero(going & slow & (size > 1e3 * noise)), size
            if len(stale) and (self._full or (length < 1).any()):
                model = self._model.copy()
                model[stale] = self._measure(z, stale) if self._full else model[stale] / length[stale, None]
                self._adopt(model)
        f.warm["descent"] = z
        return z

    def _search(self, z: Array, step: Array, slope: Array, energy: Array) -> tuple[Array, Array]:
        """The first length at which the slope has not risen by much more than the model's, and that slope."""
        length = np.ones(len(z))
        for _ in range(BACKTRACKS):
            new = self._gradient(z + length[:, None] * step)
            overshot = ~(dots(new - slope, step) <= 1.5 * energy)
            if not overshot.any():
                return length, new
            length = np.where(overshot, length / 4, length)
        return length * ~overshot, np.where(overshot[:, None], slope, new)
