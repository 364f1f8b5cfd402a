"""The metric M of the ties, and the local problems that it gives the nodes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from consensus.arrays import Array, Sparse, plus
from consensus.couplings.ties import Ties
from consensus.problem import curvature
from consensus.problem.composite import Composite
from consensus.problem.parts import Batch
from consensus.problem.units import MIXED


@dataclass
class TieMetric:
    """M = D^½ (I + C) D^½. D holds the `scales`, and C, the `correlations`, joins entries of one edge."""

    ties: Ties
    scales: Array
    correlations: Sparse | None = None

    def times(self, by_entry: Array) -> Array:
        if self.correlations is None:
            return np.asarray(self.scales * by_entry)
        roots = np.sqrt(self.scales)
        return np.asarray(self.scales * by_entry + roots * (self.correlations @ (roots * by_entry)))

    def solved(self, by_entry: Array) -> Array:
        """Multiply by M⁻¹."""
        if self.correlations is None:
            return np.asarray(by_entry / self.scales)
        from scipy import sparse
        from scipy.sparse.linalg import spsolve

        roots = np.sqrt(self.scales)
        matrix = sparse.eye_array(len(by_entry)) + self.correlations
        return np.asarray(spsolve(matrix.tocsc(), by_entry / roots) / roots)

    def shares(self) -> Array:
        """Return the part of a change at a port that each of its entries takes. The softer ones take more."""
        return np.asarray(1 / self.scales / self.ties.at_ports(1 / self.scales)[self.ties.port])

    def at_ports(self) -> Sparse:
        """Return the metric at the ports, where the flows act like springs in series."""
        from scipy import sparse

        ties = self.ties
        count = len(self.ties.offset)
        with np.errstate(divide="ignore"):
            total = sparse.diags_array(1 / ties.at_ports(1 / self.scales), shape=(count, count))
        if self.correlations is None:
            return total.tocsr()
        pairs = self.correlations.tocoo()
        roots = np.sqrt(self.scales)
        values = pairs.data * roots[pairs.row] * roots[pairs.col]
        return (
            total
            + sparse.coo_array((values, (ties.port[pairs.row], ties.port[pairs.col])), shape=total.shape)
        ).tocsr()


def is_dense(f: Composite) -> bool:
    """Tell whether a full matrix for each node costs little beside its local solve."""
    return f.dim <= curvature.FULL_DIMENSION or (f.coupled and f.dim <= curvature.DECOMPOSED_DIMENSION)


def _unit_ratios(first: Array, second: Array) -> Array:
    """Return r for the bound 2|ab| ≤ r a² + b²/r, which suits two variables with these curvatures."""
    ratios = np.sqrt(np.divide(first, second, out=np.ones(len(first)), where=(first > 0) & (second > 0)))
    return np.where(np.abs(np.log(ratios)) > 2 * MIXED, ratios, 1.0)


def blocks_of(parts: Sequence[Batch], ties: Ties, at_ports: Sparse) -> list[Array]:
    """Return, for each batch, its nodes' blocks of matrixᵀ W matrix, or a diagonal at least as large."""
    sizes = abs(ties.matrix)
    bound = sizes.T @ (abs(at_ports) @ sizes.sum(axis=1))
    alone = (sizes**2).T @ at_ports.diagonal()
    tangled = bound > alone * (1 + 1e-9)  # by more than rounding
    found = []
    for batch in parts:
        index, dim = batch.index, batch.f.dim
        if is_dense(batch.f) and tangled[index].any():
            entries = (ties.transposed[index.ravel()] @ at_ports @ ties.matrix).tocoo()
            node, row = np.divmod(entries.row, dim)
            block = np.zeros((*index.shape, dim))
            column = entries.col - index[node, 0]
            inside = (column >= 0) & (column < dim)
            block[node[inside], row[inside], column[inside]] = entries.data[inside]
            # Relayed variables are solved apart, so what joins them to these is bounded by the diagonal.
            shares = _unit_ratios(alone[index.ravel()[entries.row]], alone[entries.col])
            outside = np.bincount(entries.row, np.abs(entries.data) * shares * ~inside, index.size)
            found.append(plus((block + block.swapaxes(1, 2)) / 2, outside.reshape(index.shape)))
        else:
            found.append(bound[index])
    return found
