"""The quantizer of QSGD as it was published, behind `qsgd-l2` (Alistarh and others 2017)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from consensus.arrays import Array, norms
from consensus.network.conditions import bits
from consensus.network.conditions.codecs import Codec, from_bytes, to_bytes


@dataclass(frozen=True)
class Dithering(Codec):
    """Rounds each entry at random to a multiple of the row's Euclidean norm over `levels`, or to zero."""

    levels: int
    #: Whether the decoded row is divided by 1 plus the variance, so that it contracts.
    shrinks: bool = False

    @property
    def is_random(self) -> bool:
        return True

    @property
    def _width(self) -> int:
        return (2 * self.levels).bit_length()

    def _bound(self, dim: int) -> float:
        return float(min(dim / self.levels**2, dim**0.5 / self.levels))

    def variance(self, dim: int) -> float:
        return 0.0 if self.shrinks else self._bound(dim)

    def contractive(self) -> Codec:
        return replace(self, shrinks=True)

    def encode(self, rows: Array, draws: Array) -> Array:
        lengths = norms(rows)[:, None]
        shares = np.divide(rows, lengths, out=np.zeros(rows.shape), where=(lengths > 0) & (lengths < np.inf))
        codes = np.clip((shares + 1) * self.levels + draws, 0, 2 * self.levels).astype(np.int64)
        return np.hstack([to_bytes(lengths, "<f4"), bits.pack(codes, self._width)])

    def decode(self, packed: Array, width: int) -> Array:
        shares = bits.unpack(packed[:, 4:], width, self._width) / self.levels - 1
        return np.asarray(shares * from_bytes(packed[:, :4], "<f4") / (1 + self.shrinks * self._bound(width)))
