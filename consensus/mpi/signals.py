"""Turns a request to stop into a flag that the loop reads."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from consensus.mpi.startup import STOP_SIGNALS, WARNING, Alarm


@contextmanager
def listening(take_over: bool = True) -> Iterator[Alarm]:
    """An alarm for SIGINT, SIGTERM and SIGUSR1. A surrounding block's alarm is shared."""
    current = signal.getsignal(signal.SIGUSR1)
    surrounded = isinstance(current, Alarm) and current is not WARNING
    if surrounded or not take_over or threading.current_thread() is not threading.main_thread():
        yield current if isinstance(current, Alarm) else Alarm()
        return
    alarm = Alarm()
    previous = {number: signal.signal(number, alarm) for number in STOP_SIGNALS}
    if WARNING.raised:
        alarm.raised, WARNING.raised = True, False
    try:
        yield alarm
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)
