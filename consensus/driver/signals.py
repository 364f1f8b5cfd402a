"""Turns a request to stop into a flag that the loop reads."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from consensus.network.launcher import STOP_SIGNALS


class Alarm:
    raised = False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if self.raised and number == signal.SIGINT:
            raise KeyboardInterrupt  # asked twice: stop without waiting for the iteration
        self.raised = True


@contextmanager
def listening(take_over: bool = True) -> Iterator[Alarm]:
    """An alarm for SIGINT, SIGTERM and SIGUSR1. A surrounding block's alarm is shared."""
    current = signal.getsignal(signal.SIGUSR1)
    if (
        isinstance(current, Alarm)
        or not take_over
        or threading.current_thread() is not threading.main_thread()
    ):
        yield current if isinstance(current, Alarm) else Alarm()
        return
    alarm = Alarm()
    previous = {number: signal.signal(number, alarm) for number in STOP_SIGNALS}
    try:
        yield alarm
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)
