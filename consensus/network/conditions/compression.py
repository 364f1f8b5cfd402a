"""From the value of `compress` to a codec: a built-in one by name, or a user's own."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from consensus.arrays import Array
from consensus.errors import ConsensusError, InputError, unknown, users_traceback
from consensus.network.conditions.codecs import Codec, Float16, Float32, Random, Top

FORMS = ("float32", "float16", "bits:B", "qsgd:B", "qsgd-l2:S", "sign", "top:K", "random:K")
#: More would be no shorter than float32.
MOST_BITS = 32


def parse_codec(value: object, folder: Path | None = None) -> Codec | None:
    """Return the codec that a value names. A user's file is sought in `folder`."""
    if value is None or isinstance(value, Codec):
        return value
    if not isinstance(value, str):
        return _users(value, getattr(value, "__name__", type(value).__name__))
    kind, colon, argument = (part.strip() for part in value.lower().partition(":"))
    if kind == "none" and not colon:
        return None
    from consensus.network.conditions.levels import Levels

    if kind in ("float32", "float16", "sign"):
        if colon:
            raise InputError(f"compress {kind} takes no number: leave out :{argument}")
        return {"float32": Float32(kind), "float16": Float16(kind)}.get(kind) or Levels(kind, 1, fitted=True)
    number = int(argument) if argument.isdecimal() and len(argument) < 19 else 0
    if kind in ("bits", "qsgd"):
        if not 1 <= number <= MOST_BITS:
            raise InputError(f"compress {value} needs from 1 to {MOST_BITS} bits a number, as in {kind}:2")
        return Levels(f"{kind}:{number}", number, unbiased=kind == "qsgd")
    if kind == "qsgd-l2":
        if not 1 <= number < 2 ** (MOST_BITS - 1):
            raise InputError(f"compress {value} needs a whole number of levels, at least 1, as in {kind}:16")
        from consensus.network.conditions.dithering import Dithering

        return Dithering(f"{kind}:{number}", number)
    if kind in ("top", "random"):
        if number < 1:
            raise InputError(f"compress {value} needs a whole number of entries, at least 1, as in {kind}:3")
        return (Top if kind == "top" else Random)(f"{kind}:{number}", number)
    place, _, name = value.strip().rpartition(":")
    if not place or not name.isidentifier():
        raise unknown("compress", value, (*FORMS, "FILE.py:CLASS"))
    from consensus.loading import load_module

    module = load_module(place, folder or Path(), "codec")
    if not hasattr(module, name):
        raise unknown(f"codec in {place}", name, [n for n, v in vars(module).items() if _is_codec(v)])
    return _users(getattr(module, name), value.strip())


def _is_codec(value: object) -> bool:
    return not isinstance(value, str | bytes) and all(
        callable(getattr(value, name, None)) for name in ("encode", "decode")
    )


def _users(value: Any, name: str) -> Codec:
    if not _is_codec(value):
        raise InputError(
            f"compress must be one of {', '.join(FORMS)}, or an object with the methods encode(rows) and "
            f"decode(packed, width); {value!r} is neither"
        )
    return UsersCodec(name, _called(name, "be made", value) if isinstance(value, type) else value)


def _called(name: str, action: str, function: Callable[..., Any], *arguments: object) -> Any:
    try:
        return function(*arguments)
    except Exception as error:
        raise ConsensusError(
            f"the codec {name} could not {action} ({type(error).__name__}: {error}): mend it"
            + users_traceback(error)
        ) from None


@dataclass(frozen=True)
class UsersCodec(Codec):
    """Its rows may have any type. They travel as their bytes, and `decode` gets them back as they were."""

    own: Any
    #: The type and shape of a row, by the width of the numbers behind it.
    _layouts: dict[int, tuple[np.dtype[Any], tuple[int, ...]]] = field(default_factory=dict, compare=False)

    @cached_property
    def is_random(self) -> bool:
        return "draws" in inspect.signature(self.own.encode).parameters

    def encode(self, rows: Array, draws: Array) -> Array:
        given = (rows.copy(), draws) if self.is_random else (rows.copy(),)
        packed = _called(self.name, "encode", self.own.encode, *given)
        if not isinstance(packed, np.ndarray) or packed.shape[:1] != rows.shape[:1] or packed.dtype.hasobject:
            raise InputError(
                f"the codec {self.name} must encode {len(rows)} rows as one NumPy array of {len(rows)} rows"
            )
        layout = packed.dtype, packed.shape[1:]
        if self._layouts.setdefault(rows.shape[1], layout) != layout:
            raise InputError(f"the codec {self.name} changed the size of its rows: pad them to one size")
        return np.ascontiguousarray(packed).reshape(len(rows), -1).view(np.uint8)

    def decode(self, packed: Array, width: int) -> Array:
        dtype, shape = self._layouts[width]
        given = packed.copy().view(dtype).reshape(len(packed), *shape)
        rows = np.asarray(_called(self.name, "decode", self.own.decode, given, width))
        if rows.shape != (len(packed), width) or rows.dtype.kind not in "biuf":
            raise InputError(
                f"the codec {self.name} decoded an array of shape {rows.shape}: "
                f"return numbers of shape {(len(packed), width)}"
            )
        return rows.astype(float)
