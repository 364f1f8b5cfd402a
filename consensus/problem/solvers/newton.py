"""Local problems with a loss or a full metric: an active-set Newton method, warm-started and batched."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from consensus.arrays import EPSILON, Array, dots, times
from consensus.problem.composite import Composite
from consensus.problem.solvers import budget
from consensus.problem.solvers.systems import System

#: The slopes and second derivatives of every row's loss, from the predictions.
Derivatives = Callable[[Array], tuple[Array, Array]]

NEWTON_STEPS = 300
SEARCH_STEPS = 50
PRECISION = 1e-13
#: From a warm start, the active set is found in this many steps.
FEW_STEPS = 8


def largest(a: Array) -> Array:
    return np.asarray(np.maximum.reduce(np.abs(a), axis=1))


def model_held(t: Array, shift: Array, slopes: Array, weights: Array, new_slopes: Array) -> Array:
    """For each node, whether the loss was quadratic along a step, up to rounding."""
    noise = PRECISION * largest(slopes) + 8 * EPSILON * largest(weights * t)
    return np.asarray(largest(new_slopes - slopes - weights * shift) <= noise)


class Newton:
    """Minimizes ⟨w, z⟩ + ½‖z − x‖²_metric + f(z), where f has no term in the role `other`."""

    def __init__(self, f: Composite, metric: Array) -> None:
        self._f = f
        self._total = f.with_square(metric)
        self._system = System(
            self._total, f.rows, "always" if f.loss and f.loss.bends == "always" else "rarely"
        )

    def __call__(self, x: Array, w: Array | float) -> Array:
        f = self._f
        at_x = w + f.quadratic_gradient(x)
        if not np.isfinite(at_x).all() or not np.isfinite(x).all():
            return np.full_like(x, np.nan)
        z = f.warm["z"] = self._solve(x, at_x, f.clip(f.warm.get("z", x)))
        return z

    def _solve(self, x: Array, at_x: Array, z: Array) -> Array:
        return self._minimize(x, at_x, z, self._f.derivatives, np.ones(len(x), dtype=bool))[0]

    def _minimize(
        self, x: Array, at_x: Array, z: Array, derivatives: Derivatives, going: Array, few: bool = False
    ) -> tuple[Array, Array]:
        """The minimizer for the nodes that are `going`, and which are not there yet after a `few` steps."""
        f = self._f
        t = f.predictions(z)
        slopes, weights = derivatives(t)
        free = np.ones((len(z), 1), dtype=bool)
        exact = np.zeros(len(z), dtype=bool)
        for _ in range(FEW_STEPS) if few else budget.steps(NEWTON_STEPS, "Newton's method"):
            gradient = at_x + times(self._total, z - x) + f.pulled_back(slopes)
            if f.separable:
                gradient, free, low, high = self._piece(z, gradient)
                going = going & ~(exact & ~(free & ((z == low) | (z == high))).any(axis=1))
                if not going.any():
                    break
                gradient *= going[:, None]
                target, whole = self._target_in_piece(z, gradient, weights, free, low, high, going)
            else:
                gradient *= going[:, None]
                self._system.prepare(weights, free, going)
                target, whole = z - self._system.solve(gradient, going), going
            step = target - z
            shift = f.predictions(step)
            new_slopes, new_weights = derivatives(t + shift)
            # Where the quadratic model held along the whole step, that step solved the piece.
            held = model_held(t, shift, slopes, weights, new_slopes)
            exact = whole & held
            if not held.all():
                descent, bend = dots(gradient, step), dots(step, times(self._total, step))
                length = line_search(
                    descent, bend, t, shift, slopes, (new_slopes, new_weights), derivatives, ~held
                )
                if (length < 1).any():
                    target, shift = np.where(length < 1, z + length * step, target), length * shift
                    new_slopes, new_weights = derivatives(t + shift)
            stalled = whole & (np.abs(target - z) <= 4 * EPSILON * np.abs(z)).all(axis=1)
            going = going & ~stalled & (f.separable | ~exact)
            z, t, slopes, weights = target, t + shift, new_slopes, new_weights
            if not going.any():
                break
        return z, going

    def _piece(self, z: Array, gradient: Array) -> tuple[Array, Array, Array, Array]:
        """The box around z on which the L1 and Box terms are linear, chosen downhill at corners."""
        l1, lower, upper = self._f.l1, self._f.lower, self._f.upper
        rises = (gradient + np.where(z >= 0, l1, -l1) < 0) & (z < upper)
        falls = (gradient + np.where(z > 0, l1, -l1) > 0) & (z > lower)
        free = self._f.is_free(z) | rises | falls
        positive = (z > 0) | ((z == 0) & rises)
        low = np.where(positive & (l1 > 0), np.maximum(lower, 0), lower)
        high = np.where(~positive & (l1 > 0), np.minimum(upper, 0), upper)
        return free * (gradient + np.where(positive, l1, -l1)), free, low, high

    def _target_in_piece(
        self, z: Array, gradient: Array, weights: Array, free: Array, low: Array, high: Array, going: Array
    ) -> tuple[Array, Array]:
        """Where to head within the piece, and for which nodes that is the whole Newton step."""
        for _ in range(4):  # a coordinate released from a corner may turn out to push into it
            self._system.prepare(weights, free, going)
            step = -self._system.solve(gradient * free, going) * free
            blocked = ((z == low) & (step < 0)) | ((z == high) & (step > 0))
            if not blocked.any():
                break
            free = free & ~blocked
        step[blocked] = 0
        clipped = np.clip(z + step, low, high)
        inside = (clipped == z + step).all(axis=1)
        if not inside.all():
            wall = np.where(step > 0, high, low)
            room = np.divide(wall - z, step, out=np.full_like(z, np.inf), where=step != 0)
            first = np.minimum(room.min(axis=1, keepdims=True), 1)
            short = np.where(room <= first, wall, np.clip(z + first * step, low, high))
            gains = [self._model_gain(gradient, weights, end - z) for end in (clipped, short)]
            clipped = np.where((inside | (gains[0] > gains[1]))[:, None], clipped, short)
        return clipped, inside & ~blocked.any(axis=1)

    def _model_gain(self, gradient: Array, weights: Array, step: Array) -> Array:
        shift = self._f.predictions(step)
        bend = dots(step, times(self._total, step)) + dots(shift, weights * shift)
        return np.asarray(-dots(gradient, step) - bend / 2)


def line_search(
    descent: Array,
    bend: Array,
    t: Array,
    shift: Array,
    slopes: Array,
    at_end: tuple[Array, Array],
    derivatives: Derivatives,
    going: Array,
) -> Array:
    """The length in (0, 1] that minimizes along a step: Newton on the derivative, guarded by bisection."""
    short, long, length = np.zeros(len(t)), np.ones(len(t)), np.ones(len(t))
    new_slopes, new_weights = at_end
    # At a node that has nothing left to gain, such as one that has heard no news, the slope is rounding.
    flat = np.maximum(-1e-3 * descent, PRECISION * dots(np.abs(slopes), np.abs(shift)))
    for _ in range(SEARCH_STEPS):
        slope = np.nan_to_num(descent + length * bend + dots(new_slopes - slopes, shift), nan=np.inf)
        going = going & (np.abs(slope) > flat) & ((length < 1) | (slope > 0)) & (descent < 0)
        if not going.any():
            break
        short, long = np.where(slope < 0, length, short), np.where(slope > 0, length, long)
        guess = length - slope / np.where(going, bend + dots(new_weights * shift, shift), 1)
        # Down an exponential, Newton's steps would only creep.
        trusted = (short < guess) & (guess < long) & ((slope < -1e3 * descent) | (guess < length / 2))
        length = np.where(going, np.where(trusted, guess, (short + long) / 2), length)
        new_slopes, new_weights = derivatives(t + length[:, None] * shift)
    return length[:, None]
