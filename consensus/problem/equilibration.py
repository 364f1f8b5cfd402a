"""Factors on the rows and columns of a matrix that undo the units in which it was written."""

from __future__ import annotations

import numpy as np

from consensus.arrays import Array, Sparse

#: Each of Ruiz's passes halves the imbalance in logarithms, so these leave a thousandth of it.
RUIZ_PASSES = 10
#: Each step of LSQR carries a unit across one more equation.
LSQR_STEPS = 300
#: Ruiz's scales depend on where they start. The given units are that start, unless they are this far off.
UNLIKE_UNITS = 1e2


def equilibrate(entries: Sparse) -> tuple[Array, Array]:
    """Return factors on the rows and the columns that bring the entries near 1. It takes a COO matrix."""
    entries.eliminate_zeros()
    given = _ruiz(entries, *map(np.ones, entries.shape))
    neutral = _ruiz(entries, *_geometric(entries))
    return neutral if np.ptp(np.log(neutral[1] / given[1])) > np.log(UNLIKE_UNITS) else given


def equilibrate_stack(stack: Array) -> tuple[Array, Array]:
    """Return those factors for each matrix of a dense stack."""
    from scipy import sparse

    count, height, width = stack.shape
    node, row, column = stack.nonzero()
    places = node * height + row, node * width + column
    blocks = sparse.coo_array((stack[node, row, column], places), shape=(count * height, count * width))
    rows, columns = equilibrate(blocks)
    return rows.reshape(count, height), columns.reshape(count, width)


def _geometric(entries: Sparse) -> tuple[Array, Array]:
    """Return the factors that bring the entries nearest to 1 in logarithms (Curtis and Reid 1972)."""
    from scipy import sparse
    from scipy.sparse.linalg import lsqr

    (height, width), places = entries.shape, np.tile(np.arange(entries.nnz), 2)
    ends = np.r_[entries.row, height + entries.col]
    pairs = sparse.csr_array((np.ones(len(ends)), (places, ends)), shape=(entries.nnz, height + width))
    factors = np.exp(lsqr(pairs, -np.log(np.abs(entries.data)), iter_lim=LSQR_STEPS)[0])
    return factors[:height], factors[height:]


def _ruiz(entries: Sparse, rows: Array, columns: Array) -> tuple[Array, Array]:
    """Improve factors on the rows and the columns: by Ruiz's passes, then by that of Pock and Chambolle."""
    rows, columns = rows.copy(), columns.copy()
    for combine in (*[np.maximum] * RUIZ_PASSES, np.add):
        sizes = np.abs(entries.data) * rows[entries.row] * columns[entries.col]
        for factors, index in ((rows, entries.row), (columns, entries.col)):
            totals = np.zeros(len(factors))
            combine.at(totals, index, sizes)
            factors /= np.sqrt(np.where(totals > 0, totals, 1))
    return rows, columns
