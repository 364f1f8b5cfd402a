"""The nodes' curvature, with a guess in the right units wherever a variable shows none."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from consensus.arrays import Array, Sparse, diagonal, plus
from consensus.couplings.ties import AGREE
from consensus.methods.coupled.base import CoupledProblem
from consensus.methods.coupled.metric import is_dense
from consensus.methods.statistics import LocalProblem, Partial
from consensus.problem import curvature, units
from consensus.problem.composite import Composite
from consensus.problem.parts import Batch

#: Makes a singular curvature invertible, far below the floor of the metric.
RIDGE = 1e-7
#: Rows with fewer entries than this share of a full matrix are cheaper to factor as they are.
THIN = 0.1


class Curvatures(NamedTuple):
    """The curvature of each batch, and where each variable's comes from."""

    by_batch: list[Array]
    is_own: Array
    #: Whether it only has to agree with others, and nothing at its node tells of its unit, as if relayed.
    is_blind: Array
    #: 1 over each variable's unit, beside the others of its node.
    weights: Array
    #: For each thin batch, its weighted rows; `by_batch` then holds the diagonal alone. None for the others.
    rows: list[Sparse | None]


def mixed_units(problem: LocalProblem) -> Partial:
    """Tell whether the variables of any node are in units of unlike size."""
    return Partial(maxima=problem.g.any(lambda f: (units.weights(f) != 1).any()))


def node_curvatures(problem: CoupledProblem) -> Curvatures:
    """Measure the curvature. A variable without a cost borrows from those that share an equation with it."""
    from scipy import sparse

    size = len(problem.owners)
    curvatures = np.zeros(size)
    known = np.zeros(size)
    usual = np.zeros(size)
    bounded = np.zeros(size, bool)
    is_blind = np.zeros(size, bool)
    all_weights = np.ones(size)
    found = []
    rows = []
    for batch, piece in zip(problem.parts, problem.pieces, strict=False):
        f, index = batch.f, batch.index
        rows.append(_weighted_rows(f, piece.x0) if _is_thin(f) else None)
        kind = "full" if f.coupled and is_dense(f) and not _is_thin(f) else "diagonal"
        found.append(np.nan_to_num(curvature.metric(f, piece.x0, kind), posinf=0))
        own = curvatures[index] = diagonal(found[-1])
        weights = all_weights[index] = units.weights(f)
        widths = np.broadcast_to(f.upper - f.lower, index.shape)
        bounded[index] = np.isfinite(widths) & (widths > 0)
        lengths = np.where(bounded[index], widths, (problem.length or np.inf) / weights)
        known[index] = np.where(own > 0, own, (np.abs(f.linear) + f.l1) / lengths)
        guess = np.where(piece.forces > 0, piece.forces / (problem.length or np.inf), 0) * bool(f.others)
        is_blind[index] = ((guess == 0) & ~own.any(axis=1))[:, None]
        mean = np.where(own.any(axis=1), (own / weights**2).mean(axis=1), problem.scale)
        usual[index] = np.where(guess > 0, guess, mean)[:, None] * weights**2
    equations = sparse.vstack([_equations(batch, size) for batch in problem.parts], format="csr")
    squares = sparse.vstack([equations, problem.ties.matrix], format="csr") ** 2
    known = _spread(squares, known)
    is_blind &= problem.learn(mixed_units).maxima[0] > 0  # else the problem's scale is a fair guess
    is_blind &= (known == 0) & (
        abs(problem.ties.matrix).T @ problem.ties.at_ports(problem.ties.kind != AGREE) == 0
    )
    known = _spread(squares, np.where((known == 0) & bounded, usual, known))
    known = np.where(known > 0, known, usual)
    by_batch = [
        plus(own, np.where(curvatures > 0, RIDGE * curvatures, known)[batch.index])
        for batch, own in zip(problem.parts, found, strict=True)
    ]
    return Curvatures(by_batch, curvatures > 0, is_blind, all_weights, rows)


def _is_thin(f: Composite) -> bool:
    """Tell whether the nodes are large, and all their curvature off the diagonal comes from few entries."""
    if f.dim <= curvature.FULL_DIMENSION or f.loss is None or f.curved:
        return False
    is_diagonal = f.square is None or f.square.ndim == 2
    return is_diagonal and f.loss.matrix.size <= THIN * f.count * f.dim**2


def _weighted_rows(f: Composite, x: Array) -> Sparse:
    """Return the rows R, each in its own node's columns, for which the loss has the curvature RᵀR."""
    from scipy import sparse

    assert f.loss is not None
    counts = f.loss.counts
    is_row = np.arange(counts.max()) < counts[:, None]
    roots = np.sqrt(np.broadcast_to(curvature.row_weights(f, x), is_row.shape)[is_row])
    listed = sparse.coo_array(f.loss.matrix)
    columns = np.repeat(np.arange(f.count), counts)[listed.row] * f.dim + listed.col
    entries = listed.data * roots[listed.row], (listed.row, columns)
    return sparse.csr_array(entries, shape=(len(roots), f.count * f.dim))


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
