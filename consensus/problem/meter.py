"""Counts the rows of data that a method reads. A gradient reads each row once: half on the way to the
prediction, and half on the way back.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class Meter:
    rows = 0.0

    @contextmanager
    def running(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)


_current: ContextVar[Meter | None] = ContextVar("meter", default=None)


def read(rows: float) -> None:
    if (meter := _current.get()) is not None:
        meter.rows += rows
