"""The codec of evenly spaced levels, behind `bits`, `qsgd` and `sign`."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from consensus.arrays import Array, dots
from consensus.kernels import compiled
from consensus.network.conditions import bits
from consensus.network.conditions.codecs import Codec, from_bytes, to_bytes

#: A scale keeps a float64's 11 bits of exponent and 5 of its mantissa, as float16's range is too narrow.
DROPPED_BITS = 47
#: Zero lies midway between two levels. Ties are broken a little away, so that rounding noise never does it.
NEAREST = np.full((1, 1), 0.5 + 2.0**-20)
#: By bits a number: the outermost of the even levels that best fit a Gaussian, in deviations (Max 1960).
GAUSSIAN_REACH = {1: 0.80, 2: 1.49, 3: 2.05, 4: 2.51, 5: 2.92}


@dataclass(frozen=True)
class Levels(Codec):
    """2^width evenly spaced levels within plus and minus the row's largest magnitude."""

    width: int
    unbiased: bool = False
    #: Whether the scale that travels is the one of least error, in place of the largest magnitude.
    fitted: bool = False
    evenly = True

    @property
    def is_random(self) -> bool:
        return self.unbiased

    def encode(self, rows: Array, draws: Array) -> Array:
        deviations = GAUSSIAN_REACH[self.width] if self.fitted and not self.unbiased else 0.0
        return _encode_levels(rows, draws if self.unbiased else NEAREST, self.width, deviations, self.fitted)

    def decode(self, packed: Array, width: int) -> Array:
        return _decode_levels(packed, width, self.width)

    def variance(self, dim: int) -> float:
        return dim / (2**self.width - 1) ** 2 if self.unbiased and not self.fitted else 0.0

    def contractive(self) -> Codec:
        # From 6 bits on, rounding the fitted scale would add more error than the fit removes.
        return replace(self, fitted=self.width in GAUSSIAN_REACH)


def _scale_codes(scales: Array, *, up: bool) -> Array:
    added = (1 << DROPPED_BITS) - 1 if up else 1 << (DROPPED_BITS - 1)
    return np.asarray((np.abs(scales).view(np.uint64) + np.uint64(added)) >> np.uint64(DROPPED_BITS))


def _scales(codes: Array) -> Array:
    return (codes.astype(np.uint64) << np.uint64(DROPPED_BITS)).view(float)


def _shares(rows: Array, whole: Array) -> Array:
    return np.asarray(np.divide(rows, whole, out=np.zeros(rows.shape), where=(whole > 0) & (whole < np.inf)))


@compiled
def _encode_levels(rows: Array, offsets: Array, width: int, deviations: float, fitted: bool) -> Array:
    """Round each entry to a level, after adding its offset. The levels span so many `deviations`."""
    half = (2**width - 1) / 2
    reach = np.abs(rows).max(axis=1, keepdims=True)
    if deviations:
        shares = _shares(rows, reach)
        reach *= np.minimum(1, deviations * np.sqrt(dots(shares, shares) / rows.shape[1]))[:, None]
    scale = _scale_codes(reach, up=True)
    largest = _scales(scale)
    shares = _shares(rows, largest)
    codes = np.clip((shares + 1) * half + offsets, 0, 2 * half).astype(np.int64)
    if fitted:
        levels = codes / half - 1
        gains = np.maximum(dots(shares, levels), 0) / dots(levels, levels)
        scale = _scale_codes(largest * gains[:, None], up=False)
    return np.hstack([to_bytes(scale, "<u2"), bits.pack(codes, width)])


@compiled
def _decode_levels(packed: Array, count: int, width: int) -> Array:
    levels = bits.unpack(packed[:, 2:], count, width) / ((2**width - 1) / 2) - 1
    return np.asarray(levels * _scales(from_bytes(packed[:, :2], "<u2")))
