"""Array types, and the few operations on stacks of vectors and matrices that every layer needs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from consensus.errors import InputError
from consensus.kernels import compiled

Array: TypeAlias = NDArray[Any]
#: A SciPy sparse array. SciPy ships no types, and most ranks never import it.
Sparse: TypeAlias = Any
#: Dense or sparse.
Matrix: TypeAlias = Any
#: Rows in, rows out.
Operator: TypeAlias = Callable[[Array], Array]

EPSILON = float(np.finfo(float).eps)
#: One megabyte, which fits the second-level cache of current processors.
CACHED_NUMBERS = 2**17
#: Past this many numbers, a row repays a call of BLAS.
LONG_ROW = 256


def is_sparse(value: object) -> bool:
    return hasattr(value, "tocsr")


def as_floats(value: object, name: str, *, infinite: bool = False) -> Array:
    """Convert to float64, refusing text, complex numbers, NaN and (unless allowed) infinities."""
    try:
        if value is None or np.iscomplexobj(value):  # type: ignore[arg-type]
            raise TypeError
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be real numbers in a rectangular array") from None
    good = ~np.isnan(array) if infinite else np.isfinite(array)
    if not good.all():
        index = [int(i) for i in np.argwhere(~good)[0]] if array.ndim else []
        kind = "NaN" if np.isnan(array[tuple(index)]) else "infinity"
        where = f" at index {index}" if index else ""
        raise InputError(f"{name} holds {kind}{where}: remove or replace the non-finite values")
    return array


def as_matrix(value: object, name: str) -> Matrix:
    """`as_floats` for a matrix that may be sparse, and then stays so."""
    if not is_sparse(value):
        return as_floats(value, name)
    from scipy import sparse

    matrix = sparse.csr_array(value)
    if np.iscomplexobj(matrix.data) or not np.isfinite(matrix.data).all():
        raise InputError(f"{name} holds NaN, infinity or complex numbers: remove or replace them")
    return matrix.astype(float, copy=False)


def stack_rows(matrices: Sequence[Matrix]) -> Matrix:
    if not any(map(is_sparse, matrices)):
        return np.concatenate(matrices)
    from scipy import sparse

    return sparse.vstack([sparse.csr_array(matrix) for matrix in matrices], format="csr")


@compiled
def dots(a: Array, b: Array) -> Array:
    """The inner product of each pair of rows."""
    long = a.shape[1] == b.shape[1] > LONG_ROW
    result: Array = np.vecdot(a, b) if long else np.einsum("ij,ij->i", a, b)
    return result


def norms(a: Array) -> Array:
    result: Array = np.sqrt(dots(a, a))
    return result


@compiled
def times(metric: Array, v: Array) -> Array:
    """Multiply each row by its node's matrix: scalar (n, 1), diagonal (n, d) or full (n, d, d)."""
    if metric.ndim == 2:
        result: Array = metric * v
    elif v.shape[1] <= 6:  # too small to repay one BLAS call per node
        result = np.einsum("...ij,...j->...i", metric, v)
    else:
        result = np.matmul(metric, v[:, :, None])[:, :, 0]
    return result


@compiled
def transposed_times(matrices: Array, v: Array) -> Array:
    if matrices.ndim == 2:
        return np.asarray(matrices * v)
    if matrices.shape[2] <= 6:
        return np.asarray(np.einsum("...i,...ij->...j", v, matrices))
    return np.asarray((v[:, None, :] @ matrices)[:, 0])


@compiled
def run_sums(rows: Array, starts: Array) -> Array:
    """The sum of the rows from each start to the next, with a row in each run or in none."""
    if len(rows) == 0:
        return np.zeros((len(starts) - 1, *rows.shape[1:]))
    return np.add.reduceat(rows, starts[:-1], dtype=np.result_type(rows, float))


@compiled
def plus_multiple(base: Array, factor: float, rows: Array) -> Array:
    total: Array = base + factor * rows
    return total


@compiled
def plus_multiples(base: Array, factors: Array, rows: Array) -> Array:
    """The same with a column of factors."""
    return np.asarray(base + factors * rows)


@compiled
def reflected(point: Array, mirror: Array) -> Array:
    return np.asarray(2 * mirror - point)


@compiled
def relax(old: Array, new: Array, share: float) -> None:
    """Move `old` this share of the way to `new`, in place."""
    old += share * (new - old)


@compiled
def affine(matrices: Array, offsets: Array, v: Array) -> Array:
    image: Array = v.dot(matrices[0].T) if len(matrices) == 1 else times(matrices, v)  # quicker alone
    image += offsets
    return image


def diagonal(metric: Array) -> Array:
    return metric if metric.ndim == 2 else np.diagonal(metric, axis1=1, axis2=2)


def plus(a: Array, b: Array) -> Array:
    """Add two stacks of matrices, each scalar, diagonal or full."""
    if a.ndim < b.ndim:
        a, b = b, a
    if a.ndim == b.ndim:
        return np.asarray(a + b)
    total = np.empty((len(b) if len(a) == 1 else len(a), *a.shape[1:]))
    total[...] = a
    total.reshape(len(total), a.shape[1] ** 2)[:, :: a.shape[1] + 1] += b
    return total


@lru_cache(64)
def chunks(count: int, numbers_each: int) -> tuple[slice, ...]:
    """Slices of `range(count)` small enough that temporaries stay in cache."""
    step = max(1, CACHED_NUMBERS // max(1, numbers_each))
    return tuple(slice(start, min(start + step, count)) for start in range(0, count, step))


@lru_cache(maxsize=16)
def probe(size: int) -> Array:
    """Return a fixed random vector, whose product with a matrix changes whenever the matrix does."""
    return np.random.default_rng(0).uniform(1, 2, size)


def tightness_in(matrices: Array, sizes: Array) -> Array:
    """Return, for each node and column j, the largest |aᵢⱼ| / Σₖ |aᵢₖ| sizesₖ over rows with a size."""
    found = np.empty(sizes.shape)
    for part in chunks(len(sizes), matrices[0].size):
        entries = np.abs(matrices if len(matrices) == 1 else matrices[part])
        totals = entries @ sizes[part, :, None]
        found[part] = (entries / np.where(totals > 0, totals, np.inf)).max(axis=1)
    return found


def sparse_tightness(matrix: Sparse, totals: Array) -> Array:
    """Return, for each column of a matrix in compressed rows, its largest entry over that row's total."""
    found = np.zeros(matrix.shape[1])
    ratios = np.abs(matrix.data) / np.repeat(np.where(totals > 0, totals, np.inf), np.diff(matrix.indptr))
    np.maximum.at(found, matrix.indices, ratios)
    return found
