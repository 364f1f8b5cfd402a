"""Counts the rows of data that a method reads. A gradient reads each row once: half on the way to the
prediction, and half on the way back.
"""

from __future__ import annotations

from contextvars import ContextVar


class Meter:
    """Counts the rows that are read inside its `with` block."""

    rows = 0.0

    def __enter__(self) -> None:
        self._token = _current.set(self)

    def __exit__(self, *failure: object) -> None:
        _current.reset(self._token)


_current: ContextVar[Meter | None] = ContextVar("meter", default=None)


def read(rows: float) -> None:
    if (meter := _current.get()) is not None:
        meter.rows += rows
