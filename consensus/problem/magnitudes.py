"""The size of each coordinate and of the forces on it, in its own unit. Every verdict is relative to these.

A coordinate is *related* to the others in a row of data, a constraint, or a norm. Its related size is the
value at which it would matter as much as the rest of the tightest such row. That changes with its own unit
alone, and no unrelated variable has a say in it. Nor has the iterate that a zero was rounded from, since
after a far start that may dwarf the solution.
"""

from __future__ import annotations

import numpy as np

from consensus.arrays import EPSILON, Array, norms, tightness_in
from consensus.problem import curvature
from consensus.problem.composite import Composite
from consensus.problem.foreign import Foreign
from consensus.problem.row_loss import RowData

#: A coordinate is judged against at most this many times its own value, however large the related ones are.
#: Among thousands of coordinates some are that small by chance, and less would make the run wait for them.
SLACK = 1e3
#: A coordinate that is exactly zero has no size of its own, and is judged against this share of the related.
ZERO_SHARE = 1e-4
#: No coordinate can be found more finely than this share of the related size.
RESOLUTION = 20 * EPSILON


def tightness(f: Composite, x: Array) -> Array:
    """Return 1 over each coordinate's related size at each node, or 0 where it has no relation."""
    sizes = np.abs(x)
    found = np.zeros(x.shape) if f.rows is None else f.rows.tightness(sizes)
    if f.square is not None and f.square.ndim == 3:
        found = np.maximum(found, tightness_in(f.square, sizes))
    for term in f.terms:
        if term.role == "smooth" and f.dim <= curvature.FULL_DIMENSION:
            found = np.maximum(found, tightness_in(np.nan_to_num(term.hessians(x, True)), sizes))
        elif term.role in ("smooth", "other"):
            found = np.maximum(found, term.tightness(sizes))
    return np.nan_to_num(found, posinf=0)


def own_sizes(x: Array, tight: Array, tol: float, slack: float = SLACK, largest: float = np.inf) -> Array:
    """Return the size against which an error in each coordinate is judged. It is 0 if only 0 will do.

    No slack takes a size past `largest`.
    """
    related = np.divide(1, tight, out=np.zeros(x.shape), where=tight > 0)
    own = np.abs(x)
    sizes = np.where(
        own > 0, np.minimum(np.minimum(related, largest), min(slack, tol**-0.5) * own), ZERO_SHARE * related
    )
    return np.asarray(np.maximum(np.maximum(sizes, own), min(1.0, RESOLUTION / tol) * related))


def own_forces(f: Composite, x: Array) -> Array:
    """Return the size of the force that each node's costs exert on each coordinate. Sets exert none."""
    smooth = f.only(lambda term: term.smooth and term.role != "quadratic")
    return np.asarray(np.abs(f.linear) + np.abs(smooth.gradient(x)) + kink_forces(f, x) + _row_forces(f))


def kink_forces(f: Composite, x: Array) -> Array:
    """Return the slopes of the norms at each node, coordinate by coordinate."""
    total = np.zeros(x.shape) + f.l1
    for term in f.terms:
        if term.role == "other" and not term.smooth and (isinstance(term, Foreign) or not term.constrains):
            shares = term.unit_weights() * (term.tightness(np.ones(x.shape)) > 0)
            total += shares * (term.forces(x) / norms(shares))[:, None]
    return np.asarray(total)


def _row_forces(f: Composite) -> Array | float:
    """Return the force of the rows with kinks, if their signs were random."""
    if f.rows is None or f.loss is None or not f.loss.kinked or f.loss.constrains:
        return 0.0
    assert isinstance(f.loss, RowData)
    slopes = np.abs(
        np.nan_to_num(np.broadcast_arrays(*f.loss.slope_range(f.targets), f.targets)[:2], posinf=0, neginf=0)
    )
    return np.asarray(np.sqrt(f.rows.column_squares(slopes.max(axis=0) ** 2)))


def with_stand_ins(stiffness: Array, sizes: Array, tight: Array) -> Array:
    """Give the coordinates on which no force acts the least energy of the others in their row.

    That is stiff enough for a local solve, and too soft to hide another coordinate's force.
    """
    lengths = np.where(tight > 0, 1 / np.where(tight > 0, tight, 1), sizes)
    energies = np.where(stiffness > 0, stiffness * lengths**2, np.inf).min(axis=-1, keepdims=True)
    energies = np.where(np.isfinite(energies) & (energies > 0), energies, 1.0)
    return np.where(stiffness > 0, stiffness, np.clip(energies / lengths**2, 1e-200, 1e200))
