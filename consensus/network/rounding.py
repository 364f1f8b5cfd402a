"""Figures that need few digits travel in few bytes. These are their values once they have arrived."""

from __future__ import annotations

import numpy as np

from consensus.arrays import Array

#: Partial sums are rounded at every node of a tree. This many bits of a sum are given up to cover that.
GUARD_BITS = 3


def _mantissa_bits(size: int) -> int:
    """Return the mantissa's bits in a float64 that is cut to `size` bytes and keeps its range."""
    return 8 * size - 12


def rounded_up(values: Array, size: int) -> Array:
    """Round up to `size` bytes, so that a maximum is an upper bound on any number of ranks."""
    mantissas, exponents = np.frexp(values)
    steps = 2.0 ** (_mantissa_bits(size) + 1)
    return np.asarray(np.ldexp(np.ceil(mantissas * steps) / steps, exponents))


def rounded_sums(sums: Array) -> Array:
    """Round to floats of 4 bytes."""
    mantissas, exponents = np.frexp(sums)
    steps = 2.0 ** (_mantissa_bits(4) + 1 - GUARD_BITS)
    return np.asarray(np.ldexp(np.round(mantissas * steps) / steps, exponents))


def rounded_columns(sums: Array) -> Array:
    """Round to whole numbers of 2 bytes, with a power of 2 for each column."""
    units = np.ldexp(1.0, np.frexp(np.abs(sums).max(axis=0))[1] - 15 + GUARD_BITS)
    return np.asarray(np.round(sums / units) * units)
