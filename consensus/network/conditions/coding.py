"""How a message is encoded: the policy that applies a codec to rows, and to corrections that shrink."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from consensus.arrays import Array
from consensus.network.conditions.codecs import Codec
from consensus.network.conditions.draws import CODEC, Draws
from consensus.network.conditions.rotation import Rotations
from consensus.network.graph import IN, OUT

#: After a correction that vanished in a narrow codec, its unit shrinks by this much: half of float16's range.
UNDERFLOW = 2.0**-12
#: A unit stays this far from the least float, so that a correction divided by it stays finite.
LEAST_UNIT = 1e-280
#: A codec is tried on this many numbers, which gives its figures to a few percent.
PROBED_NUMBERS = 4096


class Coding:
    """Applies a codec to the corrections on a process's edges."""

    def __init__(self, codec: Codec, draws: Draws) -> None:
        self.codec = codec
        self._draws = draws
        self._rotations = Rotations(draws)

    @cached_property
    def _contractive(self) -> Codec:
        return self.codec.contractive()

    def encode(self, rows: Array, keys: Array, round_: int, codec: Codec | None = None) -> Array:
        codec = codec or self.codec
        return codec.encode(
            rows, self._draws.rows(keys, CODEC, round_, rows.shape[1]) if codec.is_random else rows[:, :0]
        )

    def encoded(
        self, rows: Array, edges: Array | slice, clock: tuple[int, int], memory: dict[str, Array]
    ) -> tuple[Array, Callable[[Array, Array], Array]]:
        """Encode corrections on these edges. `clock` has this process's round, and a shared one.

        With them comes the function that takes the bytes heard and which messages arrive. It gives both
        directions as they are decoded if they do arrive, with the shape (OUT and IN, edges, d).
        """
        codec, width = self._contractive, rows.shape[1]
        if codec.narrow:
            units = memory.setdefault("units", np.ones(self._draws.edge_keys.shape))[edges]
            rows = rows / units[:, :1]
        if codec.evenly:
            rotated, rotated_back = self._rotations.at(clock[1], width)
            rows = rotated(rows)
        packed = self.encode(rows, self._draws.edge_keys[edges, OUT], clock[0], codec)

        def decoded(heard: Array, arrives: Array) -> Array:
            if np.count_nonzero(arrives) < arrives.size:
                heard = np.where(arrives[:, IN, None], heard, packed)  # silence is no valid code
            both = codec.decode(np.concatenate([packed, heard]), width)
            both = (rotated_back(both) if codec.evenly else both).reshape(2, len(packed), width)
            if codec.narrow:
                largest = np.abs(both).max(axis=2).T
                both *= units.T[:, :, None]
                memory["units"][edges] = np.maximum(
                    units * np.where(arrives, np.maximum(largest, UNDERFLOW), 1), LEAST_UNIT
                )
            return both

        return packed, decoded

    def quality(self, width: int) -> tuple[float, float]:
        """Return the best factor on a decoded correction, and the share of its square that this then removes.

        Every process tries the codec on the same Gaussian rows, so nothing is sent.
        """
        stream = np.random.default_rng(0)
        codec = self._contractive
        rows = stream.standard_normal((max(2, PROBED_NUMBERS // width), width))
        decoded = codec.decode(codec.encode(rows, stream.random(rows.shape)), width)
        gain = float(np.vdot(decoded, rows))
        power = float(np.vdot(decoded, decoded))
        return (
            (gain / power, gain**2 / power / float(np.vdot(rows, rows))) if gain > 0 < power else (0.0, 0.0)
        )
