"""A constraint that holds x back is a kink, whose slope jumps by its multiplier. So it counts as curvature.

Without that, forces pass slowly between constraints of different nodes that are nearly the same.
"""

from __future__ import annotations

import numpy as np

from consensus.arrays import Array
from consensus.hashing import row_hashes, uniform
from consensus.problem import units
from consensus.problem.composite import Composite
from consensus.problem.row_loss import MOVED_SHARE, STIFFNESS

#: The least width of such a kink, over the size of x. From 1e-4 to 1e-2, the rounds of random problems differ
#: by 6% in the mean. The ends of that range are far slower on a few.
LEAST_SHARE = 1e-3


def _squared_widths(f: Composite, x: Array, earlier: Array) -> Array:
    """By coordinate. One that rests at zero has no size of its own, and takes the mean of all."""
    squares = units.weights(f) ** 2
    sizes = np.maximum(x**2, (squares * x**2).mean(axis=1, keepdims=True) / squares)
    return np.asarray(np.maximum((MOVED_SHARE * (x - earlier)) ** 2, LEAST_SHARE**2 * sizes))


def _curvatures(forces: Array, squared_widths: Array) -> Array:
    return np.asarray(
        STIFFNESS * np.abs(forces) / np.sqrt(np.where(squared_widths > 0, squared_widths, np.inf))
    )


def on_rows(f: Composite, x: Array, earlier: Array) -> Array:
    """A weight for each row of f, after a solve that has left multipliers."""
    assert f.loss is not None and f.rows is not None
    constrains = np.isinf(f.loss.slope_range(f.targets)[1])
    return _curvatures(constrains * f.warm["u"], f.rows.row_squares(_squared_widths(f, x, earlier)))


def on_bounds(f: Composite, x: Array, earlier: Array) -> Array:
    """A diagonal for each node."""
    if not f.lower.ndim or f.last_solve is None:
        return np.zeros(x.shape)
    point, subgradient = f.last_solve()
    rests = (point == f.lower) | (point == f.upper)
    return _curvatures(rests * (subgradient - f.gradient(point)), _squared_widths(f, x, earlier))


def box_marks(f: Composite) -> Array:
    """For each node a number that is the same for the same bounds: 0 without any, and NaN for a relay."""
    if not f.lower.ndim:
        return np.full(f.count, 0.0 if f.terms else np.nan)
    return uniform(row_hashes(np.hstack([np.broadcast_to(b, (f.count, f.dim)) for b in (f.lower, f.upper)])))
