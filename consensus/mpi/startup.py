"""Runs before the heavy imports, which take seconds on a cluster: a SIGUSR1 during them must not kill."""

from __future__ import annotations

import os
import signal
import sys
import threading
from contextlib import suppress
from types import FrameType

from consensus.mpi import detection

#: Names the file in which ranks tell `run_on_ranks` that they listen, with a zero, and then their status.
STATUS_VARIABLE = "CONSENSUS_STATUS_FILE"
#: Tells ranks, whose standard error is a pipe, that a terminal is behind it.
TERMINAL_VARIABLE = "CONSENSUS_TERMINAL"
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)


class Alarm:
    """A signal handler that only raises a flag."""

    raised = False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if self.raised and number == signal.SIGINT:
            raise KeyboardInterrupt  # asked twice: stop without waiting for the iteration
        self.raised = True


def tell_supervisor(status: int) -> bool:
    with suppress(KeyError, OSError):
        with open(os.open(os.environ[STATUS_VARIABLE], os.O_WRONLY | os.O_APPEND), "wb") as file:
            file.write(bytes([status]))
        return True
    return False


#: Keeps a batch system's warning until a run can act on it.
WARNING = Alarm()
_is_rank = detection.launch() is not None
_is_command = "consensus" in map(os.path.basename, sys.orig_argv[1:3])
if (
    (_is_rank or _is_command or "SLURM_JOB_ID" in os.environ)
    and threading.current_thread() is threading.main_thread()
    and signal.getsignal(signal.SIGUSR1) is signal.SIG_DFL
):
    signal.signal(signal.SIGUSR1, WARNING)
if _is_rank:
    detection.claim()
    tell_supervisor(0)
