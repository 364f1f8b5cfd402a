"""MPI's fault tolerance (ULFM): noticing that a rank has died, and regrouping the others.

A rank that meets a death revokes every communicator that we have open, which wakes all ranks that wait on
one. COMM_WORLD is revoked only by a rank that has said why the job must end.
"""

from __future__ import annotations

import array
import os
import sys
import time
from contextlib import suppress
from typing import Any

#: What starts Open MPI's launcher so. Without the second setting, MPI_Finalize may hang after a death.
FLAGS = ("--with-ft", "ulfm", "--mca", "async_mpi_finalize", "1")
#: What that launcher tells its ranks.
VARIABLE = "OMPI_MCA_mpi_ft_enable"
#: Seconds in which a revocation reaches the other ranks, before its sender exits.
SPREADING = 0.2

_open: list[Any] = []
#: MPI may still write to the buffers of calls that failed, so whatever holds them is never freed.
_abandoned: list[object] = []


def is_on() -> bool:
    """Whether the launcher lets ranks outlive a dead one."""
    return os.environ.get(VARIABLE, "0").lower() in ("1", "true")


def _mpi() -> Any:
    return sys.modules["mpi4py.MPI"]


def is_available(mpi: Any) -> bool:
    """Whether this library could do so."""
    name, version = mpi.get_vendor()
    return bool(name == "Open MPI" and version >= (5,) and hasattr(mpi, "ERR_REVOKED"))


def is_death(error: BaseException | None) -> bool:
    """Whether MPI raised this because some other rank is dead or has given up."""
    mpi = sys.modules.get("mpi4py.MPI")
    return bool(is_on() and mpi and isinstance(error, mpi.Exception))  # a broken call may give any class


def is_disturbed(comm: Any) -> bool:
    """Whether a rank of `comm` has died, once news of that has had time to come."""
    deadline = time.monotonic() + SPREADING
    try:
        while time.monotonic() < deadline:
            comm.Iprobe()
    except _mpi().Exception:
        return True
    return bool(comm.Is_revoked() or comm.Get_failed().Get_size())


def opened(comm: Any) -> Any:
    if is_on():
        _open.append(comm)
    return comm


def is_failing() -> bool:
    """Whether an error is on its way that other ranks have yet to be woken for."""
    error = sys.exception()
    return is_on() and error is not None and not getattr(error, "shared_by", 0)


def release(comm: Any) -> None:
    _open[:] = [own for own in _open if own is not comm]
    comm.Free()


def wake_everyone(error: BaseException) -> None:
    _abandoned.append(error)
    while _open:
        with suppress(_mpi().Exception):
            _open[-1].Revoke()
        _abandoned.append(_open.pop())


def is_told() -> bool:
    """Whether some rank has said why the job ends."""
    return is_on() and bool(_mpi().COMM_WORLD.Is_revoked())


def leave(error: BaseException, status: int) -> None:
    """End this rank, and make the others follow. MPI_Abort would not."""
    _mpi().COMM_WORLD.Revoke()
    time.sleep(SPREADING)
    wake_everyone(error)
    time.sleep(SPREADING)
    os._exit(status)


def dead_ranks(comm: Any) -> list[int]:
    comm.Ack_failed()
    dead = comm.Get_failed()
    return sorted(dead.Translate_ranks(None, comm.Get_group())) if dead.Get_size() else []


def regrouped(comm: Any, finished: bool) -> tuple[Any, bool]:
    """The communicator of the ranks that are alive, and whether all of them have `finished`."""
    # Shrink cannot be interrupted. So the ranks first meet where they would hear that the job is to end.
    with suppress(_mpi().Exception):
        request = comm.Iagree(present := array.array("i", [1]))
        _abandoned.append(present)
        while not request.Test():
            if is_told():
                leave(ConnectionError(), 1)
            os.sched_yield()
    while True:
        comm = comm.Shrink()
        with suppress(_mpi().Exception):  # one more has died, which all survivors learn alike
            all_finished = bool(comm.Agree(finished))
            return opened(comm), all_finished
