"""The nodes' curvature, with a guess in the right units wherever a variable shows none."""

from __future__ import annotations

import numpy as np

from consensus.arrays import Array, Sparse, diagonal, plus
from consensus.methods.coupled.base import CoupledProblem
from consensus.methods.coupled.metric import is_dense
from consensus.problem import curvature
from consensus.problem.parts import Batch

#: Makes a singular curvature invertible, far below the floor of the metric.
RIDGE = 1e-7


def node_curvatures(problem: CoupledProblem) -> tuple[list[Array], Array]:
    """Return each batch's curvature, and for each variable whether that is its own.

    A variable without a cost borrows from those that share an equation with it.
    """
    from scipy import sparse

    size = len(problem.owners)
    curvatures = np.zeros(size)
    known = np.zeros(size)
    usual = np.zeros(size)
    bounded = np.zeros(size, bool)
    found = []
    for batch, piece in zip(problem.parts, problem.pieces, strict=False):
        f, index = batch.f, batch.index
        kind = "full" if f.coupled and is_dense(f) else "diagonal"
        found.append(np.nan_to_num(curvature.metric(f, piece.x0, kind), posinf=0))
        own = curvatures[index] = diagonal(found[-1])
        widths = np.broadcast_to(f.upper - f.lower, index.shape)
        bounded[index] = np.isfinite(widths) & (widths > 0)
        lengths = np.where(bounded[index], widths, problem.length or np.inf)
        known[index] = np.where(own > 0, own, (np.abs(f.linear) + f.l1) / lengths)
        guess = np.where(piece.forces > 0, piece.forces / (problem.length or np.inf), 0) * bool(f.others)
        usual[index] = np.where(guess > 0, guess, np.where(own.any(axis=1), own.mean(axis=1), problem.scale))[
            :, None
        ]
    equations = sparse.vstack([_equations(batch, size) for batch in problem.parts], format="csr")
    squares = sparse.vstack([equations, problem.ties.matrix], format="csr") ** 2
    known = _spread(squares, known)
    known = _spread(squares, np.where((known == 0) & bounded, usual, known))
    known = np.where(known > 0, known, usual)
    return [
        plus(own, np.where(curvatures > 0, RIDGE * curvatures, known)[batch.index])
        for batch, own in zip(problem.parts, found, strict=True)
    ], curvatures > 0


def _equations(batch: Batch, size: int) -> Sparse:
    """Return the rows of the batch's affine sets, in the columns of the flat array."""
    from scipy import sparse

    found = [sparse.csr_array((0, size))]
    for term in (term for term in batch.f.terms if term.stored_as == "AffineSet"):
        A = np.broadcast_to(term.fields["equations"], (batch.f.count, *term.fields["equations"].shape[1:]))
        node, row, column = A.nonzero()
        places = node * A.shape[1] + row, batch.index[node, column]
        found.append(sparse.csr_array((A[node, row, column], places), shape=(len(A) * A.shape[1], size)))
    return sparse.vstack(found, format="csr")


def _spread(squares: Sparse, known: Array) -> Array:
    """Lend each row's stiffness, that of its known variables in series, to its other variables."""
    while True:
        compliance = squares @ np.divide(1, known, out=np.zeros(len(known)), where=known > 0)
        lent = squares.T @ np.divide(1, compliance, out=np.zeros(len(compliance)), where=compliance > 0)
        if not (new := (known == 0) & (lent > 0)).any():
            return known
        known = np.where(new, lent, known)
