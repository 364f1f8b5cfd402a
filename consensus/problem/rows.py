"""The data rows of many nodes as one operator. Nodes with fewer rows are padded with zero rows."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from consensus.arrays import (
    Array,
    Matrix,
    Sparse,
    chunks,
    is_sparse,
    probe,
    sparse_tightness,
    tightness_in,
    times,
    transposed_times,
)
from consensus.kernels import compiled
from consensus.problem.meter import read

#: Arrays of up to this many numbers are always affordable.
SMALL = 2**22


def most_rows(counts: Array) -> int:
    """Return the largest count, and at least 1. A stacked array's counts are one number, broadcast."""
    return max(1, int(counts.max() if counts.strides[0] else counts[0]))


def padded(flat: Array, counts: Array) -> Array:
    """Rows that lie node after node, as an array with a leading node axis."""
    most = most_rows(counts)
    if len(flat) == len(counts) * most:
        return flat.reshape(len(counts), most, *flat.shape[1:])
    result = np.zeros((len(counts), most, *flat.shape[1:]))
    result[np.arange(most) < counts[:, None]] = flat
    return result


class DenseRows:
    def __init__(self, stack: Array, counts: Array, total: int | None = None) -> None:
        """`total` is the sum of the counts, if that is known."""
        self.stack, self.counts = stack, counts
        self._half = (int(counts.sum()) if total is None else total) / 2
        self.shape: tuple[int, ...] = stack.shape
        self.size = stack.size

    def take(self, nodes: Array | slice) -> DenseRows:
        if isinstance(nodes, slice) and nodes == slice(0, self.shape[0]):
            return self
        return DenseRows(self.stack[nodes], self.counts[nodes])

    def marks(self) -> Array:
        """Return a number for each node and column, which changes with any of that column's entries."""
        return np.asarray(probe(self.shape[1]) @ self.stack)

    def times(self, z: Array) -> Array:
        read(self._half)
        return times(self.stack, z)

    def transposed(self, u: Array) -> Array:
        read(self._half)
        return transposed_times(self.stack, u)

    def times_matrix(self, z: Array) -> Array:
        read(self._half)
        return np.asarray(self.stack @ z)

    def transposed_matrix(self, u: Array) -> Array:
        read(self._half)
        return np.asarray(self.stack.swapaxes(1, 2) @ u)

    def times_shared(self, columns: Array) -> Array:
        """Every node's rows times the same columns."""
        read(self._half)
        return np.asarray(self.stack @ columns)

    def summed_transposed(self, u: Array) -> Array:
        read(self._half)
        return np.asarray(self.stack.reshape(-1, self.shape[2]).T @ u.reshape(-1, u.shape[2]))

    def normal(self, z: Array, b: Array) -> Array:
        """Aᵀ(A z − b), a few nodes at a time, so that their rows are read from memory once."""
        if len(self._pieces) == 1:
            read(2 * self._half)
            return transposed_times(self.stack, times(self.stack, z) - b)
        result = np.empty(z.shape)
        for nodes, rows in self._pieces:
            result[nodes] = rows.transposed(rows.times(z[nodes]) - b[nodes])
        return result

    @cached_property
    def _pieces(self) -> list[tuple[slice, DenseRows]]:
        return [(nodes, self.take(nodes)) for nodes in chunks(self.shape[0], self.stack[0].size)]

    def magnitudes(self, u: Array) -> Array:
        """|A|ᵀ|u|, added over the nodes."""
        return np.asarray(sum(np.tensordot(np.abs(u[n]), np.abs(rows.stack), 2) for n, rows in self._pieces))

    def tightness(self, sizes: Array) -> Array:
        """Return each column's largest entry over the size of that entry's row, at each node."""
        return tightness_in(self.stack, sizes)

    def column_squares(self, weights: Array) -> Array:
        """The diagonal of `gram`."""
        read(2 * self._half)
        return np.asarray(
            np.einsum("nm,nmd,nmd->nd", np.broadcast_to(weights, self.shape[:2]), *[self.stack] * 2)
        )

    def row_squares(self, scales: Array) -> Array:
        """The diagonal of `outer`."""
        read(2 * self._half)
        return np.asarray(
            np.einsum("nd,nmd,nmd->nm", np.broadcast_to(scales, self.shape[::2]), *[self.stack] * 2)
        )

    def gram(self, weights: Array) -> Array:
        """Aᵀ diag(weights) A at each node."""
        read(2 * self._half)
        return np.asarray(self.stack.swapaxes(1, 2) @ (weights[:, :, None] * self.stack))

    def leverages(self, inverse: Array) -> Array:
        """aᵀ inverse a, for each row a."""
        read(2 * self._half)
        return np.asarray(((self.stack @ inverse) * self.stack).sum(axis=2))

    def outer(self, scales: Array) -> Array:
        """A diag(scales) Aᵀ at each node."""
        read(2 * self._half)
        return np.asarray((self.stack * scales[:, None, :]) @ self.stack.swapaxes(1, 2))


class SparseRows:
    """The same operations, on one block-diagonal sparse matrix."""

    def __init__(self, flat: Sparse, counts: Array) -> None:
        self._flat, self._counts, self._half, nodes = flat, counts, int(counts.sum()) / 2, len(counts)
        rows, dim = flat.shape[0] // nodes, flat.shape[1]
        index = flat.indices.dtype if nodes * dim < 2**31 else np.int64
        shift = np.repeat(np.arange(nodes, dtype=index) * dim, np.diff(flat.indptr[::rows]))
        shift += flat.indices
        self._blocks = type(flat)((flat.data, shift, flat.indptr), (nodes * rows, nodes * dim))
        self._transposed = self._blocks.T
        self.shape: tuple[int, ...] = (nodes, rows, dim)
        self.size = int(flat.nnz) + nodes * (rows + dim)

    def take(self, nodes: Array | slice) -> SparseRows:
        rows = np.arange(self._flat.shape[0]).reshape(self.shape[:2])[nodes]
        return (
            self if len(rows) == self.shape[0] else SparseRows(self._flat[rows.ravel()], self._counts[nodes])
        )

    def marks(self) -> Array:
        return np.asarray(self._transposed @ probe(self._blocks.shape[0])).reshape(self.shape[::2])

    def times(self, z: Array) -> Array:
        read(self._half)
        return np.asarray(self._blocks @ z.ravel()).reshape(len(z), -1)

    def transposed(self, u: Array) -> Array:
        read(self._half)
        return np.asarray(self._transposed @ u.ravel()).reshape(len(u), -1)

    def times_matrix(self, z: Array) -> Array:
        read(self._half)
        return np.asarray(self._blocks @ z.reshape(-1, z.shape[2])).reshape(len(z), -1, z.shape[2])

    def transposed_matrix(self, u: Array) -> Array:
        read(self._half)
        return np.asarray(self._transposed @ u.reshape(-1, u.shape[2])).reshape(len(u), -1, u.shape[2])

    def times_shared(self, columns: Array) -> Array:
        read(self._half)
        return np.asarray(self._flat @ columns).reshape(*self.shape[:2], -1)

    def summed_transposed(self, u: Array) -> Array:
        read(self._half)
        return np.asarray(self._flat.T @ u.reshape(-1, u.shape[2]))

    def normal(self, z: Array, b: Array) -> Array:
        return self.transposed(self.times(z) - b)

    def magnitudes(self, u: Array) -> Array:
        return np.asarray(abs(self._flat).T @ np.abs(u).ravel())

    def tightness(self, sizes: Array) -> Array:
        return sparse_tightness(self._blocks, abs(self._blocks) @ sizes.ravel()).reshape(sizes.shape)

    @property
    def _squares(self) -> Sparse:
        blocks = self._blocks
        return type(blocks)((blocks.data**2, blocks.indices, blocks.indptr), blocks.shape)

    def column_squares(self, weights: Array) -> Array:
        read(2 * self._half)
        flat = self._squares.T @ np.broadcast_to(weights, self.shape[:2]).ravel()
        return np.asarray(flat).reshape(self.shape[::2])

    def row_squares(self, scales: Array) -> Array:
        read(2 * self._half)
        return np.asarray(self._squares @ np.broadcast_to(scales, self.shape[::2]).ravel()).reshape(
            self.shape[:2]
        )

    def gram(self, weights: Array) -> Array:
        read(2 * self._half)
        flat, weights = self._flat, np.broadcast_to(weights, self.shape[:2])
        return _sparse_gram(flat.data, flat.indices, flat.indptr, weights, self.shape[2])

    def outer(self, scales: Array) -> Array:
        read(2 * self._half)
        blocks, (nodes, side, dim) = self._blocks, self.shape
        scaled = blocks.data * np.broadcast_to(scales, (nodes, dim)).ravel()[blocks.indices]
        product = (
            type(blocks)((scaled, blocks.indices, blocks.indptr), blocks.shape) @ self._transposed
        ).tocoo()
        dense = np.zeros((nodes, side, side))
        dense[product.row // side, product.row % side, product.col % side] = product.data
        return dense


@compiled
def _sparse_gram(values: Array, columns: Array, starts: Array, weights: Array, dim: int) -> Array:
    """Aᵀ diag(weights) A at each node, from the compressed rows of one node after another."""
    from scipy import sparse

    flat, count = sparse.csr_array((values, columns, starts), (weights.size, dim)), weights.shape[1]
    blocks = (flat[first : first + count] for first in range(0, weights.size, count))
    return np.array([(A.T.multiply(own) @ A).toarray() for A, own in zip(blocks, weights, strict=True)])


Rows = DenseRows | SparseRows


def as_rows(matrix: Matrix, counts: Array) -> Rows:
    if not is_sparse(matrix):
        return DenseRows(padded(matrix, counts), counts, len(matrix))
    nodes, most = len(counts), most_rows(counts)
    if matrix.shape[1] <= 500 and nodes * most * matrix.shape[1] <= max(SMALL, 3 * matrix.nnz):
        return DenseRows(padded(matrix.toarray(), counts), counts)
    lengths = padded(np.diff(matrix.indptr), counts).astype(np.int64)
    starts = np.r_[0, np.cumsum(lengths)].astype(matrix.indptr.dtype)
    flat = type(matrix)((matrix.data, matrix.indices, starts), (nodes * most, matrix.shape[1]))
    return SparseRows(flat, counts)
