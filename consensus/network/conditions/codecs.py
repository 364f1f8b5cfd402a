"""Codecs: each turns rows of numbers into rows of bytes, and back. docs/networks.md gives the layouts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from consensus.arrays import Array, dots
from consensus.hashing import mixed
from consensus.network.conditions import bits

#: A scale keeps a float64's 11 bits of exponent and 5 of its mantissa, as float16's range is too narrow.
DROPPED_BITS = 47
#: Zero lies midway between two levels. Ties are broken this far away, so that rounding noise never does it.
TIE = 2.0**-20
#: By bits a number: the outermost of the even levels that best fit a Gaussian, in deviations (Max 1960).
GAUSSIAN_REACH = {1: 0.80, 2: 1.49, 3: 2.05, 4: 2.51, 5: 2.92}


@dataclass(frozen=True)
class Codec:
    name: str
    #: Whether the range is so narrow that a shrinking correction has to be rescaled.
    narrow: ClassVar[bool] = False
    #: Whether all entries share one scale, so that a few large ones would drown the rest.
    evenly: ClassVar[bool] = False

    def __str__(self) -> str:
        return self.name

    @property
    def is_random(self) -> bool:
        return False

    def encode(self, rows: Array, draws: Array) -> Array:
        """`draws` holds a number from [0, 1) for each entry, if the codec is random."""
        raise NotImplementedError

    def decode(self, packed: Array, width: int) -> Array:
        raise NotImplementedError

    def contractive(self) -> Codec:
        """The variant for corrections, which must not overshoot."""
        return self

    def misfit(self, dim: int) -> str | None:
        """Why the codec cannot serve a problem of this dimension, if it cannot."""
        return None


def _to_bytes(rows: Array, dtype: str) -> Array:
    return np.ascontiguousarray(rows, dtype=dtype).view(np.uint8)


def _from_bytes(packed: Array, dtype: str) -> Array:
    return np.ascontiguousarray(packed).view(dtype)


def _saturated(rows: Array, dtype: str) -> Array:
    largest = float(np.finfo(dtype).max)
    return _to_bytes(np.clip(rows, -largest, largest), dtype)


class Float32(Codec):
    dtype = "<f4"

    def encode(self, rows: Array, draws: Array) -> Array:
        return _saturated(rows, self.dtype)

    def decode(self, packed: Array, width: int) -> Array:
        return _from_bytes(packed, self.dtype).astype(float)


class Float16(Float32):
    dtype = "<f2"
    narrow = True


def _scale_codes(scales: Array, *, up: bool) -> Array:
    added = (1 << DROPPED_BITS) - 1 if up else 1 << (DROPPED_BITS - 1)
    return np.asarray((np.abs(scales).view(np.uint64) + np.uint64(added)) >> np.uint64(DROPPED_BITS))


def _scales(codes: Array) -> Array:
    return (codes.astype(np.uint64) << np.uint64(DROPPED_BITS)).view(float)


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
        half = (2**self.width - 1) / 2
        reach = np.abs(rows).max(axis=1, keepdims=True)
        if self.fitted and not self.unbiased:
            shares = np.divide(rows, reach, out=np.zeros(rows.shape), where=(reach > 0) & (reach < np.inf))
            reach *= np.minimum(
                1, GAUSSIAN_REACH[self.width] * np.sqrt(dots(shares, shares) / rows.shape[1])
            )[:, None]
        scale = _scale_codes(reach, up=True)
        largest = _scales(scale)
        shares = np.divide(rows, largest, out=np.zeros(rows.shape), where=(largest > 0) & (largest < np.inf))
        places = (shares + 1) * half + (draws if self.unbiased else 0.5 + TIE)
        codes = np.clip(places, 0, 2 * half).astype(np.int64)
        if self.fitted:
            levels = codes / half - 1
            gains = np.maximum(dots(shares, levels), 0) / dots(levels, levels)
            scale = _scale_codes(largest * gains[:, None], up=False)
        return np.hstack([_to_bytes(scale, "<u2"), bits.pack(codes, self.width)])

    def decode(self, packed: Array, width: int) -> Array:
        levels = bits.unpack(packed[:, 2:], width, self.width) / ((2**self.width - 1) / 2) - 1
        return np.asarray(levels * _scales(_from_bytes(packed[:, :2], "<u2")))

    def contractive(self) -> Codec:
        # From 6 bits on, rounding the fitted scale would add more error than the fit removes.
        return replace(self, fitted=self.width in GAUSSIAN_REACH)


@dataclass(frozen=True)
class Top(Codec):
    """The entries of largest magnitude, as float32, and their positions."""

    kept: int

    def misfit(self, dim: int) -> str | None:
        cure = f"take {self.name.partition(':')[0]}:{dim} or less"
        return f"compress {self} keeps more than the {dim} entries of x: {cure}" if self.kept > dim else None

    def encode(self, rows: Array, draws: Array) -> Array:
        label = self._label(rows, draws)
        values = np.take_along_axis(rows, self._positions(label, rows.shape[1]), axis=1)
        return np.hstack([_saturated(values, "<f4"), label])

    def decode(self, packed: Array, width: int) -> Array:
        rows, end = np.zeros((len(packed), width)), 4 * min(self.kept, width)
        values = _from_bytes(packed[:, :end], "<f4")
        np.put_along_axis(rows, self._positions(packed[:, end:], width), values, axis=1)
        return rows

    def _label(self, rows: Array, draws: Array) -> Array:
        """The bytes that tell the receiver which entries were kept."""
        largest = np.argsort(-np.abs(rows), axis=1, kind="stable")[:, : self.kept]
        return bits.pack(largest, (rows.shape[1] - 1).bit_length())

    def _positions(self, label: Array, width: int) -> Array:
        return bits.unpack(label, min(self.kept, width), (width - 1).bit_length())


class Random(Top):
    """Entries drawn at random, as float32 and not scaled up, and 2 bytes that give their positions."""

    @property
    def is_random(self) -> bool:
        return True

    def _label(self, rows: Array, draws: Array) -> Array:
        return _to_bytes(np.floor(draws[:, :1] * 2**16), "<u2")

    def _positions(self, label: Array, width: int) -> Array:
        keys = mixed(_from_bytes(label, "<u2").astype(np.uint64), 0)
        return np.argsort(mixed(keys, np.arange(width)), axis=1)[:, : self.kept]
