"""Scales for the rows and columns of A x = b that undo the units in which they were written."""

from __future__ import annotations

import numpy as np

from consensus.arrays import Array, Sparse, diagonal
from consensus.problem.composite import Composite
from consensus.problem.equilibration import equilibrate

#: Sizes and forces travel this many equations at most, from the variables that have them to the others.
MOST_PASSES = 30
#: The matrix sets the scales, as long as they lie within this factor of what the other data suggest.
#: Curvature is a far better guide than right-hand sides and costs, so it gets the second figure.
LEEWAY, CURVED_LEEWAY = 1e6, 30.0


def scales(entries: Sparse, b: Array, g: Composite | None) -> tuple[Array, Array]:
    """Return factors on the rows and on the columns.

    The variables' sizes are read off `g`, if it is given.
    """
    rows, columns = equilibrate(entries)
    if g is None or (natural := natural_units(entries, b, g)) is None:
        return rows, columns
    deviations = np.log(natural / columns)
    deviations -= np.median(deviations)
    # The matrix says nothing of how its separate blocks relate, so each is moved as a whole.
    shifts = _block_medians(entries, deviations)
    shifts *= np.abs(shifts) > np.log(CURVED_LEEWAY)
    deviations -= shifts
    curved = np.broadcast_to(False if g.square is None else diagonal(g.square)[0] > 0, len(columns))
    if curved.any() and np.ptp(deviations[curved]) > np.log(CURVED_LEEWAY):
        columns = natural
    elif (far := np.abs(deviations) > np.log(LEEWAY)).any() or shifts.any():
        columns = columns * np.exp(shifts + deviations * far)
    else:
        return rows, columns
    lengths = np.sqrt(np.bincount(entries.row, (entries.data * columns[entries.col]) ** 2, len(rows)))
    return 1 / np.where(lengths > 0, lengths, 1), columns


def _block_medians(entries: Sparse, values: Array) -> Array:
    """Return, for each column, the median of the values in its block of connected columns."""
    from scipy import ndimage, sparse
    from scipy.sparse.csgraph import connected_components

    blocks = connected_components(sparse.block_array([[None, entries.T], [entries, None]]), False)[1]
    blocks = np.unique(blocks[: len(values)], return_inverse=True)[1]
    return np.asarray(ndimage.median(values, blocks, np.arange(blocks.max() + 1)))[blocks]


def natural_units(A: Sparse, b: Array, g: Composite) -> Array | None:
    """Return the root of each variable's size over its force; None if the data give no size or no force.

    In those units a variable and its multiplier are equally large, so one step suits all of them.
    """
    entries = abs(A).tocoo()
    rows, columns, values = (own[entries.data > 0] for own in (entries.row, entries.col, entries.data))

    def by_column(numbers: Array) -> Array:
        least = np.full(A.shape[1], np.inf)
        np.minimum.at(least, columns, np.where(numbers > 0, numbers, np.inf))
        return np.where(np.isfinite(least), least, 0)

    def by_row(numbers: Array) -> Array:
        least = np.full(A.shape[0], np.inf)
        np.minimum.at(least, rows, np.where(numbers > 0, numbers, np.inf))
        return np.where(np.isfinite(least), least, 0)

    def flat(numbers: Array | float) -> Array:
        return np.asarray(np.zeros((1, A.shape[1])) + numbers).ravel()

    curvature = flat(0.0 if g.square is None else diagonal(g.square))
    costs = flat(np.abs(g.linear) + g.l1)
    forced = np.abs(flat(g.clip(np.zeros((1, A.shape[1])))))
    bounds = _least(*(np.nan_to_num(np.abs(flat(own)), posinf=0) for own in (g.lower, g.upper)))
    # An equation's size is its right-hand side, or what the bounds force into it.
    demands = np.abs(b) + np.bincount(rows, values * forced[columns], A.shape[0])
    sizes = np.maximum(_least(by_column(demands[rows] / values), bounds), forced)
    sizes = np.where(sizes > 0, sizes, np.divide(costs, curvature, out=0 * costs, where=curvature > 0))
    for _ in range(MOST_PASSES):
        # In an equation without a size, a variable balances the other terms.
        terms = np.where(demands > 0, 0, by_row(values * sizes[columns]))
        sizes, before = np.where(sizes > 0, sizes, by_column(terms[rows] / values)), sizes
        if np.array_equal(sizes, before):
            break
    forces = costs + curvature * sizes
    for _ in range(MOST_PASSES):
        prices = by_row(forces[columns] / values)
        found = np.bincount(columns, values * prices[rows], A.shape[1])
        # Such a variable may be far larger than its neighbours, and the price of its equation is then zero.
        energies = by_column(by_row(forces[columns] * sizes[columns])[rows])
        found = _least(found, np.divide(energies, sizes, out=0 * sizes, where=sizes > 0))
        forces, before = np.where(forces > 0, forces, found), forces
        if np.array_equal(forces, before):
            break
    known = (sizes > 0) & (forces > 0)
    if not known.any():
        return None
    energy = np.exp(np.log(sizes[known] * forces[known]).mean())
    sizes = np.where(sizes > 0, sizes, np.divide(energy, forces, out=np.ones(len(sizes)), where=forces > 0))
    forces = np.where(forces > 0, forces, energy / sizes)
    return np.asarray(np.sqrt(sizes / forces))


def _least(first: Array, second: Array) -> Array:
    """Return the smaller of two numbers, where 0 stands for one that is not known."""
    return np.where((first > 0) & (second > 0), np.minimum(first, second), np.maximum(first, second))
