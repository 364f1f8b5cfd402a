"""Codecs: each turns rows of numbers into rows of bytes, and back. docs/networks.md gives the layouts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from consensus.arrays import Array
from consensus.hashing import mixed
from consensus.network.conditions import bits


@dataclass(frozen=True)
class Codec:
    """Encodes rows of numbers as bytes, and decodes them."""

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
        """Encode rows as bytes. For a random codec, `draws` has a number from [0, 1) for each entry."""
        raise NotImplementedError

    def decode(self, packed: Array, width: int) -> Array:
        raise NotImplementedError

    def contractive(self) -> Codec:
        """Return the variant for corrections, which must not overshoot."""
        return self

    def variance(self, dim: int) -> float:
        """Return a bound on an unbiased codec's squared error, relative to the row's; 0 for any other."""
        return 0.0

    def misfit(self, dim: int) -> str | None:
        """Say why the codec cannot serve a problem of this dimension, if it cannot."""
        return None


def to_bytes(rows: Array, dtype: str) -> Array:
    return np.ascontiguousarray(rows, dtype=dtype).view(np.uint8)


def from_bytes(packed: Array, dtype: str) -> Array:
    return np.ascontiguousarray(packed).view(dtype)


def _saturated(rows: Array, dtype: str) -> Array:
    largest = float(np.finfo(dtype).max)
    return to_bytes(np.clip(rows, -largest, largest), dtype)


class Float32(Codec):
    """Sends each number in single precision."""

    dtype = "<f4"

    def encode(self, rows: Array, draws: Array) -> Array:
        return _saturated(rows, self.dtype)

    def decode(self, packed: Array, width: int) -> Array:
        return from_bytes(packed, self.dtype).astype(float)


class Float16(Float32):
    """Sends each number in half precision."""

    dtype = "<f2"
    narrow = True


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
        rows = np.zeros((len(packed), width))
        end = 4 * min(self.kept, width)
        values = from_bytes(packed[:, :end], "<f4")
        np.put_along_axis(rows, self._positions(packed[:, end:], width), values, axis=1)
        return rows

    def _label(self, rows: Array, draws: Array) -> Array:
        """Return the bytes that tell the receiver which entries were kept."""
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
        return to_bytes(np.floor(draws[:, :1] * 2**16), "<u2")

    def _positions(self, label: Array, width: int) -> Array:
        keys = mixed(from_bytes(label, "<u2").astype(np.uint64), 0)
        return np.argsort(mixed(keys, np.arange(width)), axis=1)[:, : self.kept]
