"""Inexact local solves: from the last solution, only as many cheap steps as the outer iteration needs."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from consensus.arrays import Array, diagonal, dots, plus_multiples
from consensus.problem import curvature
from consensus.problem.composite import Composite
from consensus.problem.low_rank import LowRank, LowRankStep, Metric, added, applied
from consensus.problem.solvers.descent import Solver
from consensus.problem.solvers.newton import PRECISION, largest, line_search
from consensus.problem.solvers.reuse import reused
from consensus.problem.solvers.small_nodes import SmallStepper, are_small
from consensus.problem.solvers.systems import factored, solve_factored

#: A solve ends when its error is this share of its distance from the centre, both in the metric. Errors
#: that are relative in this sense leave a proximal point method convergent (Solodov and Svaiter 1999).
#: 0.2 saves no time, and costs rounds from a far start.
RELATIVE_ERROR = 0.1
#: A node that needs more steps gets an exact solve. That costs about as many: a few if it can be direct,
#: and hundreds by conjugate gradients.
MOST_STEPS, MOST_STEPS_IF_WIDE = 12, 200
#: A step whose slope ends this share of its start uphill is shortened by a line search.
OVERSHOOT = 0.3
#: Predictions are updated step by step, and keep the rounding of their peak. Below this share of it they
#: are computed anew.
SHRINKAGE = 0.1

MakeSolver = Callable[[Composite, Metric], Solver]


class Near(NamedTuple):
    """Where the nodes' curvature is measured, and where they begin unless they have solved before."""

    measured_at: Array
    start: Array

    def mapped(self, change: Callable[[Array], Array]) -> Near:
        return Near(change(self.measured_at), change(self.start))


def takes_steps(f: Composite) -> bool:
    return f.loss is not None and not f.loss.kinked and not f.curved and not f.others


def stepper(f: Composite, metric: Metric, near: Near, make_solver: MakeSolver) -> Solver:
    full = any(isinstance(part, np.ndarray) and part.ndim == 3 for part in (metric, f.square))
    if isinstance(metric, LowRank) and not full:
        stack = metric.frame.measured(f, near.measured_at) + np.hstack([metric.diagonal, metric.along])
        model = metric.frame.metric(stack)
    else:
        model = added(metric, curvature.metric(f, near.measured_at, "full" if full else "diagonal"))
    if isinstance(metric, np.ndarray) and isinstance(model, np.ndarray) and are_small(f, metric):
        return SmallStepper(f, metric, model, near.start, lambda: make_solver(f, metric))
    return Stepper(f, metric, model, near.start, make_solver)


class Stepper:
    """Conjugate gradients, or proximal steps beside L1 and boxes, preconditioned by a `model` that is kept.

    A step reads the rows twice. `kernels/stepping.c` takes the same steps.
    """

    def __init__(
        self, f: Composite, metric: Metric, model: Metric, start: Array, make_solver: MakeSolver
    ) -> None:
        from consensus.problem.solvers.sparse_steps import step_predictions

        self._f, self._metric, self._start, self._make_solver = f, metric, start, make_solver
        self._total = added(metric, f.square)
        self._most_steps = MOST_STEPS if f.dim <= curvature.FULL_DIMENSION else MOST_STEPS_IF_WIDE
        self._toward = _model_step(f, model, make_solver)
        self._bends = (model.diagonal if isinstance(model, LowRank) else diagonal(model)).copy()
        self._shifts = step_predictions(f)
        self._known: tuple[Array, Array, Array, Array] | None = None

    @cached_property
    def _exact(self) -> Solver:
        return self._make_solver(self._f, self._metric)

    def _derivatives(self, t: Array, found: tuple[Array, Array] | None) -> tuple[Array, Array, Array]:
        """The rows' slopes and weights, unless they were `found` already; and the loss's gradient."""
        if self._known is None or self._known[0] is not t:
            slopes, weights = found or self._f.derivatives(t)
            self._known = t, slopes, weights, np.asarray(self._f.pulled_back(slopes))
        return self._known[1:]

    def __call__(self, x: Array, w: Array | float) -> Array:
        f, total = self._f, self._total
        if "predictions" not in f.warm:
            f.warm["stepped"] = f.clip(f.warm.get("stepped", self._start))
            f.warm["predictions"] = f.predictions(f.warm["stepped"])
            f.warm["peak"] = largest(f.warm["predictions"])
        p, t, at_x = f.warm["stepped"], f.warm["predictions"], w + f.quadratic_gradient(x)
        offset, going = p - x, np.ones(len(x), bool)
        spring, last, found, leeway = applied(total, offset), None, None, np.zeros(len(x))
        distance = dots(offset, spring)  # squared, from the centre
        for done in range(self._most_steps + 1):
            slopes, weights, pulled = self._derivatives(t, found)
            gradient = at_x + spring
            gradient += pulled
            step = self._toward(p, gradient)
            gain = -dots(gradient, step) - (
                ((np.abs(p + step) - np.abs(p)) * f.l1).sum(axis=1) if f.l1.ndim else 0
            )
            if not math.isfinite(gain.sum()):
                return np.full_like(x, np.nan)
            going &= gain > leeway * distance
            if done and np.count_nonzero(going):
                going &= self._squares(step) > PRECISION**2 * self._squares(p)
            if done == self._most_steps or not np.count_nonzero(going):
                break
            direction, descent = step, -gain
            if last is not None and not f.separable:  # Polak and Ribière's
                share = np.maximum(gain + dots(gradient, last[0]), 0) / np.where(going, last[1], 1)
                direction = plus_multiples(step, (going * share)[:, None], last[2])
                descent = dots(gradient, direction)
            last, shift, push = (step, gain, direction), self._shifts(direction), applied(total, direction)
            bend = dots(direction, push)
            curve = bend + dots(weights * shift, shift)
            newton = np.divide(
                -descent, curve, out=np.zeros(len(t)), where=going & (curve > 0) & (descent < 0)
            )
            length, t, found = self._along(newton, descent, bend, t, shift, slopes)
            # A long step shows that the kept curvature is too large, and so understates the error.
            leeway = (RELATIVE_ERROR / np.maximum(newton, 1)) ** 2
            distance += length[:, 0] * (2 * dots(direction, spring) + length[:, 0] * bend)
            p, spring = f.clip(plus_multiples(p, length, direction)), plus_multiples(spring, length, push)
        if np.count_nonzero(going):
            p = np.where(going[:, None], self._exact(x, w), p)
        size = largest(t)
        peak = np.maximum(f.warm["peak"], size)
        if np.count_nonzero(stale := going | (size < SHRINKAGE * peak)):
            t, peak = np.where(stale[:, None], f.predictions(p), t), np.where(stale, size, peak)
        f.warm.update(stepped=p, predictions=t, peak=peak)
        return p

    def _squares(self, v: Array) -> Array:
        return np.asarray(np.einsum("ij,ij,ij->i", v, self._bends, v))

    def _along(
        self, newton: Array, descent: Array, bend: Array, t: Array, shift: Array, slopes: Array
    ) -> tuple[Array, Array, tuple[Array, Array] | None]:
        """The step's length as a column: Newton's, or less where the loss bends more than that foresaw.

        With it come the predictions there, and their derivatives if those are known.
        """
        f = self._f
        length = np.minimum(newton, 1) if f.separable else newton
        descent, bend, shift = length * descent, length**2 * bend, length[:, None] * shift
        end = t + shift
        if f.squares:
            return length[:, None], end, None
        at_end = f.derivatives(end)
        overshot = ~(descent + bend + dots(at_end[0] - slopes, shift) <= -OVERSHOOT * descent)
        if not np.count_nonzero(overshot):
            return length[:, None], end, at_end
        share = line_search(descent, bend, t, shift, slopes, at_end, f.derivatives, overshot)
        return length[:, None] * share, t + share * shift, None


def _model_step(f: Composite, model: Metric, make_solver: MakeSolver) -> Callable[[Array, Array], Array]:
    """(p, gradient) -> the step that minimizes the separable terms and a quadratic with this curvature."""
    separable = f.separable_part()
    if isinstance(model, LowRank):
        return LowRankStep(separable, model, f.warm)
    if model.ndim == 2:
        scales = -1 / model
        if not separable.separable:
            return lambda p, gradient: scales * gradient
        return lambda p, gradient: separable.closed_prox(p + scales * gradient, -scales) - p
    if not separable.separable:
        factors = reused(f, "stepper", model, lambda: factored(model))
        return lambda p, gradient: -solve_factored(factors, gradient)
    solve = make_solver(separable, model)

    def step(p: Array, gradient: Array) -> Array:
        separable.warm["z"] = p
        return solve(p, gradient) - p

    return step
