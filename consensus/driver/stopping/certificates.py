"""Proofs that a problem has no solution: its constraints share no point, or its objective falls for ever."""

from __future__ import annotations

import math

import numpy as np

from consensus.arrays import EPSILON, Array, Operator
from consensus.methods.problem import Problem
from consensus.problem.magnitudes import tightness
from consensus.problem.terms import CANCELLATION

#: Anderson's steps end on a piecewise quadratic in about as many steps as there are pieces to try.
SEARCH_STEPS, SEARCH_MEMORY = 300, 12
#: A gap must exceed its rounding this many times, so that rounding hides no angle much above CANCELLATION.
CLEARANCE = 1e10
#: The search goes no further than this many times its first gap, since rounding would hide that gap there.
FARTHEST = 1e10
#: The rounding of an exact projection; and the error of a coarse one, over the accuracy that it declares.
PROJECTION_ERROR, COARSE_ERROR = 4 * EPSILON, 1e-4
#: A gap within this many roundings is none.
TOUCHING = 10
#: Totals steps that are dependent to within this share hold only rounding, which would spoil Anderson's step.
DEPENDENT = 1e-14
#: Entries of a direction were rounded to zero at CANCELLATION, so a slope must be well clear of that.
CLEAR_SLOPE = 100


def is_separation(total: Array, magnitudes: Array, gap: float, rounding: float) -> bool:
    """Test Farkas's lemma on normals of the sets that add up to `total`, at points `gap` apart.

    If the total is zero, no point lies in all the sets. Sets that merely touch never yield this, nor do
    sets that meet at a small angle far away, since each coordinate must cancel by itself.
    """
    return gap > CLEARANCE * rounding and bool((np.abs(total) <= CANCELLATION * magnitudes + rounding).all())


def feasibility(problem: Problem, x: Array, miss: Operator | None = None) -> bool | None:
    """Tell whether the constraints have a common point; None if neither was proved.

    It minimizes the sum of the squared distances from the sets, starting at x, with one reduction a step.
    """
    sets = [(len(rows), term) for rows, term in problem.g.terms() if term.constrains]
    coarse = max((term.accuracy(problem.x0[:count])[0] for count, term in sets), default=0.0)
    domains = problem.g.only(lambda term: term.constrains)
    related = domains.each(tightness, np.ones(problem.x0.shape)).any(axis=0)
    (coarse,), related = np.split(problem.network.max(np.r_[coarse, related]), [1])
    precision = max(PROJECTION_ERROR, COARSE_ERROR * coarse)

    def measure(point: Array) -> tuple[Array, Array, float, float]:
        found = [term.misses(np.tile(point, (count, 1))).reshape(-1, len(point)) for count, term in sets]
        misses = np.concatenate([*found, np.zeros((0, len(point))) if miss is None else miss(point)[None]])
        own = [
            misses.sum(axis=0),
            np.abs(misses).sum(axis=0),
            [np.vdot(misses, misses), misses.any(axis=1).sum()],
        ]
        totals = problem.network.sum(np.concatenate(own))
        return totals[: len(point)], totals[len(point) : -2], math.sqrt(totals[-2]), totals[-1]

    past: list[tuple[Array, Array]] = []
    best, reach, horizon = (math.inf, x, x, 1.0), 1.0, 0.0
    for _ in range(SEARCH_STEPS):
        total, magnitudes, gap, missed = measure(x)
        # A coordinate that only meets bounds of its own adds no rounding, however large it is.
        involved = (magnitudes + related) > 0
        rounding = precision * missed * (float(np.abs(x)[involved].max(initial=0)) + gap)
        horizon = horizon or float(np.abs(x).max()) + FARTHEST * gap
        if not np.abs(x).max() <= horizon:
            gap = math.inf
        elif gap <= TOUCHING * rounding:
            return True
        elif is_separation(total, magnitudes, gap, rounding):
            return False
        if gap <= best[0] + rounding and gap < math.inf:
            past, best, reach = [*past[-SEARCH_MEMORY:], (x, total)], (gap, x, total, missed), 1.0
        elif not past:
            return None
        elif len(past) > 1:
            past = past[-1:]
        else:
            reach /= 2
        x = best[1] - reach * best[2] / best[3]
        if len(past) > 1:
            moves, changes = (np.diff(column, axis=0) for column in zip(*past, strict=True))
            x = x - np.linalg.lstsq(changes.T, best[2], DEPENDENT)[0] @ (moves - changes / best[3])
    return None


def is_descent_ray(problem: Problem, direction: Array) -> bool:
    """Tell whether the objective falls for ever along `direction`, from any feasible point.

    Terms with a minimum can only spoil a ray, so their data are read only if the others descend.
    """
    direction = np.where(np.abs(direction) > CANCELLATION * np.abs(direction).max(), direction, 0)
    terms = [(len(rows), term) for part in (problem.g, problem.h) if part for rows, term in part.terms()]
    own = np.zeros(0)
    for with_minimum in (False, True):
        slopes = [
            term.recession(np.broadcast_to(direction, (count, len(direction))))
            for count, term in terms
            if term.attains_minimum == with_minimum
        ]
        own = np.concatenate([own, *slopes])
        total, magnitude = problem.network.sum([own.sum(), np.abs(own).sum()])
        if not total < -CLEAR_SLOPE * CANCELLATION * magnitude:
            return False
    return True
