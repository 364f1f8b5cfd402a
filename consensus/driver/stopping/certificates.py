"""Proofs that a problem has no solution: its constraints share no point, or its objective falls for ever."""

from __future__ import annotations

import numpy as np

from consensus.arrays import Array
from consensus.methods.problem import Problem
from consensus.problem.terms import CANCELLATION

#: A gap must exceed its rounding this many times, so that rounding hides no angle much above CANCELLATION.
CLEARANCE = 1e10
#: On a ray, a coordinate grows in each window by about that window's share of the run, which is far more.
GROWTH = 1e-3
#: Entries of a direction were rounded to zero at CANCELLATION, so a slope must be well clear of that.
CLEAR_SLOPE = 100


def is_separation(total: Array, magnitudes: Array, gap: float, rounding: float) -> bool:
    """Test Farkas's lemma on normals of the sets that add up to `total`, at points `gap` apart.

    If the total is zero, no point lies in all the sets. Sets that merely touch never yield this, nor do
    sets that meet at a small angle far away, since each coordinate must cancel by itself.
    """
    return gap > CLEARANCE * rounding and bool((np.abs(total) <= CANCELLATION * magnitudes + rounding).all())


def without_noise(x: Array, drift: Array) -> Array:
    """Return the drift of the coordinates that grow, each judged against its own size."""
    return np.where(drift * np.sign(x) > GROWTH * np.abs(x), drift, 0)


def rays_to_try(x: Array, drift: Array) -> list[Array]:
    """Return directions in which a run that has come to x may go on for ever, if it is unbounded."""
    largest = [np.where(np.abs(own) > CANCELLATION * np.abs(own).max(), own, 0) for own in (drift, x)]
    rays = {own.tobytes(): own for own in (without_noise(x, drift), *largest)}
    return [own for own in rays.values() if own.any()]


def is_descent_ray(problem: Problem, direction: Array) -> bool:
    """Tell whether the objective falls for ever along `direction`, from any feasible point.

    Terms with a minimum can only spoil a ray, so their data are read only if the others descend.
    """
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
