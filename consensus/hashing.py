"""Hashes of many small things at once. They depend on values alone, not on who holds them."""

from __future__ import annotations

import hashlib

import numpy as np

from consensus.arrays import Array, Matrix, chunks, is_sparse

#: 2⁶⁴ over the golden ratio, which spreads consecutive counters.
GOLDEN = 0x9E3779B97F4A7C15


def mixed(keys: Array, counters: Array | int) -> Array:
    """SplitMix64 (Steele, Lea and Flood 2014): 64 random-looking bits for each key and counter."""
    if isinstance(counters, np.ndarray):
        z = keys + (np.atleast_1d(counters).astype(np.uint64) + 1) * GOLDEN
    else:
        z = np.atleast_1d(keys) + (int(counters) + 1) * GOLDEN % 2**64
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9
    z = (z ^ (z >> 27)) * 0x94D049BB133111EB
    return np.asarray(z ^ (z >> 31))


def uniform(hashes: Array) -> Array:
    """Numbers from [0, 1)."""
    return np.asarray((hashes >> np.uint64(11)) * 2.0**-53)


def _entries(values: Array, columns: Array) -> Array:
    """Zeros count for nothing, so that a matrix hashes alike when dense and when sparse."""
    return np.asarray(mixed(np.array(values, dtype=float).view(np.uint64), columns) * (values != 0))


def sums_of_runs(hashes: Array, counts: Array) -> Array:
    totals = np.concatenate([np.zeros(1, np.uint64), np.cumsum(hashes, dtype=np.uint64)])
    return np.asarray(np.diff(totals[np.r_[0, np.cumsum(counts)]]))


def row_hashes(matrix: Matrix) -> Array:
    if is_sparse(matrix):
        return sums_of_runs(_entries(matrix.data, matrix.indices), np.diff(matrix.indptr))
    hashes = np.empty(len(matrix), np.uint64)
    for part in chunks(*matrix.shape):
        hashes[part] = _entries(matrix[part], np.arange(matrix.shape[1])).sum(axis=1)
    return hashes


def label_keys(labels: Array) -> Array:
    """64 bits for each label, the same in every process and on every machine."""
    if labels.dtype.kind not in "iu":
        labels = np.fromiter(map(_as_number, labels.tolist()), np.uint64, len(labels))
    return mixed(labels.astype(np.uint64), 0)


def _as_number(label: object) -> int:
    if isinstance(label, int | np.integer):
        return int(label) % 2**64
    return int.from_bytes(hashlib.blake2b(str(label).encode(errors="replace"), digest_size=8).digest())


def is_among(keys: Array, others: Array) -> Array:
    """Tell for each key whether the others have it. NumPy 2.0's table overflows on hashes, so this sorts."""
    return np.isin(keys, others, kind="sort")
