"""Random signs and then Hartley's transform: a rotation that leaves any row nearly Gaussian."""

from __future__ import annotations

from functools import cache, partial

import numpy as np

from consensus.arrays import CACHED_NUMBERS, Array, Operator, times, transposed_times
from consensus.network.conditions.draws import BATCH, Draws

#: Up to this width, a product with the matrix is quicker than a fast transform.
MATRIX_WIDTH = 32


def _hartley(rows: Array) -> Array:
    """Apply Hartley's transform, which is its own inverse."""
    spectrum = np.fft.fft(rows, norm="ortho")
    return np.asarray(spectrum.real - spectrum.imag)


@cache
def _hartley_matrix(width: int) -> Array:
    return _hartley(np.eye(width))


class Rotations:
    """One for each round, the same on all edges."""

    def __init__(self, draws: Draws) -> None:
        self._draws = draws
        #: By width: a first round, and the signs or the matrices from that round on.
        self._batches: dict[int, tuple[int, Array]] = {}

    def at(self, round_: int, width: int) -> tuple[Operator, Operator]:
        """Return the rotation of rows, and its inverse."""
        first, batch = self._batches.get(width, (0, ()))
        if not 0 <= round_ - first < len(batch):
            signs = self._draws.signs(round_ + np.arange(min(BATCH, 1 + CACHED_NUMBERS // width)), width)
            matrices = signs[:, None, None] * _hartley_matrix(width) if width <= MATRIX_WIDTH else signs
            first, batch = self._batches[width] = round_, matrices
        own = batch[round_ - first]
        if width <= MATRIX_WIDTH:
            return partial(times, own), partial(transposed_times, own)
        return lambda rows: _hartley(own * rows), lambda rows: own * _hartley(rows)
