"""Local problems whose loss has a kink, or whose rows are constraints: the method of multipliers."""

from __future__ import annotations

import numpy as np

from consensus.arrays import Array, diagonal, plus, times
from consensus.problem import curvature
from consensus.problem.composite import Composite
from consensus.problem.mixture import Mixture
from consensus.problem.rows import DenseRows
from consensus.problem.solvers import budget
from consensus.problem.solvers.newton import PRECISION, Newton, largest, model_held
from consensus.problem.solvers.systems import inverses

MULTIPLIER_ROUNDS = 40
#: Each round of multipliers shrinks the error about this many times.
STIFFNESS = 1e5
#: So this many reach `PRECISION` where the active set stays.
ROUNDS_ON_A_PIECE = 3
SOFTENING = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
#: Most solves end within four passes, so one that lasts has nearly dependent rows, which need a stiffer
#: penalty. It is raised three times at most, since each time the Newton systems lose digits.
STIFFENED_AFTER = (4, 8, 12)


class MethodOfMultipliers(Newton):
    """For a loss with a kink: round the kink, solve by Newton, and move the rounding until it is exact."""

    def __init__(self, f: Composite, metric: Array) -> None:
        super().__init__(f, metric)
        assert f.rows is not None and f.loss is not None
        self._mixed, zero = isinstance(f.loss, Mixture) and f.loss.partly_smooth, np.zeros((f.count, f.dim))
        kind = "full" if self._total.ndim == 3 and isinstance(f.rows, DenseRows) else "diagonal"
        bends = plus(metric, curvature.metric(f, zero, kind, f.derivatives(f.predictions(zero))[1]))
        self._separable, self._scales = f.separable_part(), 1 / diagonal(bends)
        if isinstance(f.rows, DenseRows) and kind == "full":
            leverage = f.rows.leverages(inverses(bends))
        else:
            leverage = f.rows.row_squares(self._scales)
        self._penalty = STIFFNESS / np.where(leverage > 0, leverage, np.inf)
        self._range, self._root = f.loss.slope_range(f.targets), np.sqrt(self._penalty)
        self._per_root = 1 / np.where(self._root > 0, self._root, np.inf)

    def _slopes(self, multipliers: Array, penalty: Array, t: Array) -> Array:
        """Of the rounded loss at the predictions t. They are the next multipliers."""
        least, most = self._range
        return np.minimum(np.maximum(multipliers + penalty * (t - self._f.targets), least), most)

    def _settled(self, missed: Array, t: Array, multipliers: Array) -> Array:
        """In the norm of the metric: what each row missed, against the predictions and the forces."""
        sizes = np.abs(t) * self._root + np.abs(multipliers) * STIFFNESS * self._per_root
        return np.asarray(largest(missed * self._root) <= PRECISION * largest(sizes))

    def _on_last_piece(self, x: Array, at_x: Array, z: Array, u: Array) -> tuple[Array, Array, Array]:
        """Unguarded steps that keep the last active set: z, the multipliers, and where they are optimal."""
        f, (least, most), everyone = self._f, self._range, np.ones(len(x), dtype=bool)
        stiff = self._penalty * ((least < u) & (u < most))
        start, t, free = z, f.predictions(z), everyone[:, None]
        if f.separable:
            pull, free = f.l1 * np.sign(z), f.is_free(z)
            at_x = at_x + pull
        slopes, weights = f.derivatives(t) if self._mixed else (np.zeros(()),) * 2
        push = stiff * (t - f.targets)
        for done in range(ROUNDS_ON_A_PIECE):
            if done:
                u = u + push
            if not done or not self._system.keeps_factors:
                self._system.prepare(stiff + weights, free, everyone)
                model = weights
            gradient = at_x + times(self._total, z - x) + f.pulled_back(u + push + slopes)
            z, before = z - self._system.solve(gradient * free), (t, slopes)
            t = f.predictions(z)
            push = stiff * (t - f.targets)
            if self._mixed:
                slopes, weights = f.derivatives(t)
        u, earlier = self._slopes(u, self._penalty, t), u
        solved = self._settled((u - earlier) * self._per_root**2, t, u)
        if self._mixed:
            solved &= model_held(before[0], t - before[0], before[1], model, slopes)
        if f.separable:
            gradient = at_x - pull + times(self._total, z - x) + f.pulled_back(u + slopes)
            held = self._separable.closed_prox(start - self._scales * gradient, self._scales) == start
            solved &= np.where(free, (f.l1 * np.sign(z) == pull) & (f.clip(z) == z), held).all(axis=1)
        return z, u, solved

    def _solve(self, x: Array, at_x: Array, z: Array) -> Array:
        f, (least, most) = self._f, self._range
        multipliers, penalty = f.warm.get("u", np.zeros_like(f.targets)), self._penalty
        going = np.ones(len(x), dtype=bool)
        if "u" in f.warm and self._system.direct:
            with np.errstate(all="ignore"):
                tried, its_multipliers, solved = self._on_last_piece(x, at_x, z, multipliers)
            going, z = ~solved, np.where(solved[:, None], tried, z)
            multipliers = f.warm["u"] = np.where(solved[:, None], its_multipliers, multipliers)
            if not going.any():
                return z

        def slopes_at(t: Array) -> Array:
            return self._slopes(multipliers, penalty, t)

        def derivatives(t: Array) -> tuple[Array, Array]:
            slopes = slopes_at(t)
            weights = penalty * ((least < slopes) & (slopes < most))
            if not self._mixed:
                return slopes, weights
            smooth_slopes, smooth_weights = f.derivatives(t)
            return slopes + smooth_slopes, weights + smooth_weights

        for done in budget.steps(MULTIPLIER_ROUNDS, "the method of multipliers"):
            z, late = self._minimize(x, at_x, z, derivatives, going, few=done == 0)
            if late.any():  # far from its active set, Newton's method gets there sooner under soft penalties
                for softness in SOFTENING:
                    penalty = np.where(late[:, None], softness * self._penalty, self._penalty)
                    z = self._minimize(x, at_x, z, derivatives, late, few=True)[0]
                    multipliers = np.where(late[:, None], slopes_at(f.predictions(z)), multipliers)
                penalty = self._penalty
                continue
            t = f.predictions(z)
            moved = going[:, None] * (slopes_at(t) - multipliers)
            multipliers = multipliers + moved
            going = ~self._settled(moved / np.where(penalty > 0, penalty, 1), t, multipliers)
            going &= np.isfinite(t).all(axis=1)
            if not going.any():
                break
            if done in STIFFENED_AFTER:
                penalty = 10 * penalty
        f.warm["u"] = multipliers
        return z
