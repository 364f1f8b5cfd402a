"""Whole numbers packed into as few bits as they need. Each row becomes one row of bytes."""

from __future__ import annotations

import numpy as np

from consensus.arrays import Array


def _bits_of(codes: Array, width: int) -> Array:
    bits = np.empty((*codes.shape, width), np.uint8)
    for place in range(width):
        bits[..., place] = (codes >> place) & 1
    return bits


def _codes_of(bits: Array) -> Array:
    codes = np.zeros(bits.shape[:-1], np.int64)
    for place in range(bits.shape[-1]):
        codes |= bits[..., place].astype(np.int64) << place
    return codes


def pack(codes: Array, width: int) -> Array:
    """Pack numbers from 0 to 2^width − 1 into bytes."""
    return np.packbits(_bits_of(codes, width).reshape(len(codes), codes.shape[1] * width), axis=1)


def unpack(packed: Array, count: int, width: int) -> Array:
    return _codes_of(np.unpackbits(packed, axis=1, count=count * width).reshape(len(packed), count, width))


def lengths(widths: Array) -> Array:
    """Return the bytes that each row takes, given each number's width."""
    return np.asarray((widths.sum(axis=1, dtype=np.int64) + 7) // 8)


def _masks(widths: Array) -> tuple[Array, Array]:
    """Return which bits of each number are used, and which bits of each row."""
    totals = widths.sum(axis=1, dtype=np.int64)
    places = np.arange(widths.max(initial=0), dtype=np.uint8)
    return places < widths[:, :, None], np.arange(totals.max(initial=0)) < totals[:, None]


def pack_ragged(codes: Array, widths: Array) -> Array:
    """Pack each number at its own width. Short rows end in zeros, which need not be sent."""
    used, filled = _masks(widths)
    bits = np.zeros(filled.shape, np.uint8)
    bits[filled] = _bits_of(codes, used.shape[2])[used]
    return np.packbits(bits, axis=1)


def unpack_ragged(packed: Array, widths: Array) -> Array:
    used, filled = _masks(widths)
    bits = np.zeros(used.shape, np.uint8)
    bits[used] = np.unpackbits(packed, axis=1, count=filled.shape[1])[filled]
    return _codes_of(bits)


def folded(signed: Array) -> Array:
    """Map 0, −1, 1, −2, … to 0, 1, 2, 3, …, so that small numbers of either sign take few bits."""
    return np.asarray((signed << 1) ^ (signed >> 63))


def unfolded(codes: Array) -> Array:
    return np.asarray((codes >> 1) ^ -(codes & 1))
