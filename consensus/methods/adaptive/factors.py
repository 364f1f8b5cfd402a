"""Curvature as a Cholesky factor, rounded to a few bits an entry.

A stack of factors is (n, d, d) and lower triangular, or (n, d) or (n, 1) for diagonal and scalar matrices.
Whatever the rounding, a factor stands for a positive definite matrix.
"""

from __future__ import annotations

from math import sqrt

import numpy as np

from consensus.arrays import Array, diagonal, plus
from consensus.network.conditions import bits

#: Added to a unit diagonal, so that a singular matrix has a factor. It stays below `estimate.NULL`.
JITTER = 1e-12
#: The root that stands for no curvature at all, since the diagonal travels as logarithms.
NOTHING = 1e-130
#: The step of those logarithms, which leaves a curvature within 13%.
LOG_STEP = 0.125
#: Over sqrt(d), the step of the other entries. Curvature then stays within about 30% in every direction.
STEP = 0.5
#: A row whose entries are below this many steps, in root mean square, is left out. Rounding leaves 0.29.
QUIET = 0.45
#: Enough to give any width up to 31.
WIDTH_BITS = 5


def factor(stack: Array) -> Array:
    """Factor positive semidefinite matrices. An entry that is not finite counts as zero."""
    stack = np.nan_to_num(stack, posinf=0, neginf=0)
    roots = np.sqrt(np.maximum(diagonal(stack), NOTHING**2))
    if stack.ndim == 2:
        return np.asarray(roots)
    units = stack / roots[:, :, None] / roots[:, None, :]
    own = np.arange(stack.shape[1])
    units[:, own, own] = 1
    return np.asarray(roots[:, :, None] * _cholesky(units, JITTER))


def _cholesky(units: Array, jitter: float) -> Array:
    try:
        return np.linalg.cholesky(plus(units, np.full((1, 1), jitter)))
    except np.linalg.LinAlgError:
        if len(units) == 1:
            return _cholesky(units, 10 * jitter)  # until rounding no longer hides the factor
        return np.concatenate([_cholesky(one[None], jitter) for one in units])


def product(left: Array, right: Array) -> Array:
    return np.asarray(left * right if left.ndim == 2 else left @ right)


def squared(factors: Array) -> Array:
    matrices = product(factors, factors if factors.ndim == 2 else factors.swapaxes(1, 2))
    return np.where(np.abs(matrices) < 100 * NOTHING**2, 0, matrices)  # NOTHING, as rounded


def solved(factors: Array, right: Array) -> Array:
    """Return factors⁻¹ right. It substitutes, as pivoting would mix unlike units."""
    if factors.ndim == 2:
        return np.asarray(right / factors)
    found = np.array(right if right.ndim == 3 else right[:, :, None])
    for i in range(factors.shape[1]):
        found[:, i] -= (factors[:, i : i + 1, :i] @ found[:, :i])[:, 0]
        found[:, i] /= factors[:, i, i, None]
    return found.reshape(right.shape)


def _rounded(factors: Array) -> tuple[Array, Array]:
    """Return the logarithms of the diagonal and the entries below it, in whole steps.

    Each row makes up for the errors of those above it, as in Babai's rounding. So the relative error is
    that of one step, however badly the matrix is conditioned.
    """
    logs = np.round(np.log(diagonal(factors)) / LOG_STEP)
    if factors.ndim == 2:
        return logs, logs[:, :0]
    dim = factors.shape[1]
    pivots = np.exp(LOG_STEP * logs)
    codes, ratio = np.zeros(factors.shape), np.zeros(factors.shape)  # the rounded factor is factors @ ratio
    ratio[:, np.arange(dim), np.arange(dim)] = pivots / diagonal(factors)
    for i in range(1, dim):
        step = STEP / sqrt(dim) * pivots[:, i, None]
        aim = (factors[:, i : i + 1, :i] @ ratio[:, :i, :i])[:, 0] / step
        codes[:, i, :i] = np.round(aim) * ((aim**2).mean(axis=1, keepdims=True) > QUIET**2)
        ratio[:, i, :i] = (codes[:, i, :i] - aim) * step / factors[:, i, i, None]
    return logs, codes[:, *np.tril_indices(dim, -1)]


class FactorCode:
    """A message gives a new factor by itself, or as a multiple of the last one, whichever is shorter.

    Its header says which, and the bits per entry: of the logarithms, then of each row below the diagonal.
    `riders` more positive numbers may travel among the logarithms.
    """

    def __init__(self, shape: tuple[int, ...], riders: int) -> None:
        self._dim = shape[0]
        self._full = len(shape) == 2
        self._sizes = np.r_[self._dim + riders, np.arange(1, self._dim if self._full else 0)]

    def encode(self, new: Array, riders: Array, tails: Array, last: Array) -> tuple[Array, Array]:
        """Return, for each edge, the header and the body that tell of the node `tails`."""
        with np.errstate(all="ignore"):
            alone, widths = (by_node[tails] for by_node in self._codes(new, riders))
            change, fewer = self._codes(solved(last, new[tails]), riders[tails])
        relative = (fewer < 2**WIDTH_BITS).all(axis=1) & (fewer @ self._sizes < widths @ self._sizes)
        codes = np.where(relative[:, None], change, alone)
        widths = np.where(relative[:, None], fewer, widths)
        header = bits.pack(np.column_stack([relative, widths]), WIDTH_BITS)
        return header, bits.pack_ragged(codes, self._layout(header)[1])

    def _codes(self, factors: Array, riders: Array) -> tuple[Array, Array]:
        logs, below = _rounded(factors)
        steps = np.hstack([logs, _rounded(factor(riders))[0], below])
        too_large = 2.0 ** (2**WIDTH_BITS)
        codes = bits.folded(
            np.clip(np.nan_to_num(steps, nan=too_large), -too_large, too_large).astype(np.int64)
        )
        largest = np.maximum.reduceat(codes, np.cumsum(self._sizes) - self._sizes, axis=1)
        return codes, np.frexp(largest)[1].astype(np.int64)

    def _layout(self, header: Array) -> tuple[Array, Array]:
        fields = bits.unpack(header, 1 + len(self._sizes), WIDTH_BITS).astype(np.uint8)
        return fields[:, 0] > 0, np.repeat(fields[:, 1:], self._sizes, axis=1)

    def length(self, header: Array) -> Array:
        """Return the bytes of the body."""
        return bits.lengths(self._layout(header)[1])

    def decode(self, header: Array, body: Array, last: Array) -> tuple[Array, Array]:
        """Return the factors and the riders."""
        relative, widths = self._layout(header)
        dim = self._dim
        logs, below = np.split(bits.unfolded(bits.unpack_ragged(body, widths)), self._sizes[:1], axis=1)
        new, riders = np.split(np.exp(LOG_STEP * logs), [dim], axis=1)
        if self._full:
            unit = np.tile(np.eye(dim), (len(new), 1, 1))
            unit[:, *np.tril_indices(dim, -1)] = STEP / sqrt(dim) * below
            new = new[:, :, None] * unit
        new[relative] = product(last[relative], new[relative])
        return new, squared(riders)
