"""How far a node's variables yield to forces on those that its ties touch."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from consensus.arrays import Array, Sparse, chunks, diagonal, plus
from consensus.couplings.ties import Ties
from consensus.methods.coupled.guesses import RIDGE, Curvatures
from consensus.methods.coupled.metric import blocks_of
from consensus.problem.parts import Batch

#: Values, and their rows and columns.
Entries = tuple[Array, Array, Array]


def inverse_at_ports(parts: Sequence[Batch], curvatures: Curvatures, ties: Ties, at_ports: Sparse) -> Sparse:
    """Return the inverse of each node's curvature plus its ports' metric, where the ties touch it."""
    from scipy import sparse

    entries: list[Entries] = []
    size = ties.matrix.shape[1]
    is_touched = np.bincount(ties.matrix.indices, minlength=size) > 0
    for batch, own, rows in zip(parts, curvatures.by_batch, curvatures.rows, strict=True):
        index = batch.index
        if rows is None:
            entries.append(_dense_inverse(plus(own, blocks_of([batch], ties, at_ports)[0]), index))
            continue
        for node, places in enumerate(index):
            own_rows = rows[:, node * len(places) : (node + 1) * len(places)]
            own_rows = own_rows[np.flatnonzero(np.diff(own_rows.indptr))]
            rest = np.maximum(own[node] - (own_rows**2).sum(axis=0), RIDGE * own[node])
            ports = ties.transposed[places]
            square = sparse.diags_array(rest) + ports @ at_ports @ ports.T
            entries.append(_sparse_inverse(square, own_rows, places, np.flatnonzero(is_touched[places])))
    values, down, across = (
        np.concatenate([own.ravel() for own in listed]) for listed in zip(*entries, strict=True)
    )
    return sparse.csr_array((values, (down, across)), shape=(size, size))


def _dense_inverse(stack: Array, index: Array) -> Entries:
    if stack.ndim == 2:
        return 1 / stack, index, index
    roots = np.sqrt(diagonal(stack))
    units = roots[:, :, None] * roots[:, None, :]
    down, across = np.broadcast_arrays(index[:, :, None], index[:, None, :])
    return np.linalg.inv(stack / units) / units, down, across


def _sparse_inverse(square: Sparse, rows: Sparse, places: Array, wanted: Array) -> Entries:
    """Return the `wanted` rows and columns of (square + rowsᵀ rows)⁻¹. The product is never formed."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    factors = splu(
        sparse.block_array([[square, rows.T], [rows, -sparse.eye_array(rows.shape[0])]], format="csc")
    )
    found = np.empty((len(wanted), len(wanted)))
    for part in chunks(len(wanted), factors.shape[0]):
        forces = np.arange(factors.shape[0])[:, None] == wanted[part]
        found[:, part] = factors.solve(forces.astype(float))[wanted]
    down, across = np.broadcast_arrays(places[wanted, None], places[wanted])
    return found, down, across
