"""Tells from the environment whether this process is a rank. It imports nothing heavy, and starts no MPI."""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

#: `none` or `mpi` overrides all that follows.
OVERRIDE = "CONSENSUS_LAUNCHER"
#: Left by a rank for its children: its process id, and its place in its job.
OWNER = "CONSENSUS_RANK_OWNER"
#: The variables for the rank and the job's size. Where that size is missing, those of `HOST_SIZES` bound it.
LAUNCHERS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("PMI_ID", "PMI_SIZE"),  # MPICH with -pmi-port
    ("PALS_RANKID", "PMI_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
    ("PMIX_RANK", ""),
)
HOST_SIZES = ("MPI_LOCALNRANKS", "PALS_LOCAL_SIZE", "PMI_LOCAL_SIZE")
#: These differ between a job and another that it starts.
JOB_NAMES = ("PMIX_NAMESPACE", "PMI_PORT", "PMI_JOBID", "PALS_APID", "SLURM_STEP_ID")
#: Packages that run independent tasks on the ranks of a job.
POOLS = ("mpi4py.futures", "schwimmbad", "mpipool", "dask_mpi")
#: Slurm numbers its batch, extern and interactive steps from the top of 32 bits.
SPECIAL_STEPS = 2**32 - 16


class Launch(NamedTuple):
    rank: int
    size: int
    #: False if the job may be larger, which only MPI can tell.
    exact: bool = True


def _number(name: str) -> int | None:
    return int(os.environ[name]) if os.environ.get(name, "").isdecimal() else None


def _place(environment: Mapping[str, str]) -> str:
    return ",".join(environment.get(name, "") for name in (*(rank for rank, _ in LAUNCHERS), *JOB_NAMES))


def _environment_of(process: int) -> dict[str, str]:
    """As it was when the process started; empty where that cannot be read."""
    with suppress(OSError):
        entries = Path(f"/proc/{process}/environ").read_bytes().decode(errors="replace").split("\0")
        return dict(entry.partition("=")[::2] for entry in entries)
    return {}


def _ancestors() -> Iterator[int]:
    process = os.getppid()
    with suppress(OSError):
        while process > 1:
            yield process
            process = int(Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[1])


@lru_cache(maxsize=1)
def _ancestor_has_mpi(process: int, place: str) -> bool:
    """A rank may be started through a wrapper, but one that has loaded MPI is the rank itself."""
    with suppress(OSError):
        for ancestor in _ancestors():
            if _place(_environment_of(ancestor)) != place:
                break
            if "/libmpi" in Path(f"/proc/{ancestor}/maps").read_text(errors="replace"):
                return True
    return False


def _is_child_of_a_rank() -> bool:
    owner, _, place = os.environ.get(OWNER, "").partition(" ")
    if place == _place(os.environ):
        return owner != str(os.getpid())
    workers = sys.modules.get("multiprocessing.process")
    return bool(workers and workers.parent_process()) or _ancestor_has_mpi(os.getpid(), _place(os.environ))


def _is_in_a_pool() -> bool:
    """Whether a pool of workers has called this code. Each worker has a task of its own."""
    frame = sys._current_frames().get(threading.main_thread().ident or 0)
    while frame is not None and not str(frame.f_globals.get("__package__")).startswith(POOLS):
        frame = frame.f_back
    return frame is not None


def _is_in_a_slurm_shell() -> bool:
    """Under `srun --pty` or `salloc` the shell is the task, and what is typed there is not."""
    if (_number("SLURM_STEP_ID") or 0) >= SPECIAL_STEPS:
        return True
    task = _number("SLURM_TASK_PID")
    if "SLURM_PTY_PORT" not in os.environ or _number("SLURM_PROCID") or task == os.getpid():
        return False
    # A step started from that shell inherits the variable, but has no terminal.
    with suppress(OSError):
        if task and "SLURM_PROCID" in _environment_of(task):
            return os.readlink(f"/proc/{task}/fd/0").startswith("/dev/pts/")
    return True


def _announced() -> Launch | None:
    by_mpiexec = "MPI_LOCALNRANKS" in os.environ
    for rank_name, size_name in LAUNCHERS[: 4 if by_mpiexec else 2] if _is_in_a_slurm_shell() else LAUNCHERS:
        rank, size = _number(rank_name), _number(size_name)
        if rank is None or (rank_name == "PMI_ID" and "PMI_PORT" not in os.environ):
            continue
        if size is not None:
            return Launch(rank, size)
        if rank_name != "SLURM_PROCID":  # a batch script has that one too
            return Launch(rank, max(rank + 1, *(_number(name) or 0 for name in HOST_SIZES)), exact=False)
    return None


def launch() -> Launch | None:
    """This process's place in a job; None if it is no rank."""
    override, announced = os.environ.get(OVERRIDE, "").lower(), _announced()
    if override == "mpi":
        return announced or Launch(0, 1, exact=False)
    if override == "none" or announced is None or _is_child_of_a_rank() or _is_in_a_pool():
        return None
    return announced


def claim() -> None:
    """Let this rank's children know that they are none."""
    os.environ[OWNER] = f"{os.getpid()} {_place(os.environ)}"


def without_launcher(environment: Mapping[str, str]) -> dict[str, str]:
    """The environment for a new job, with no trace of one around it."""
    prefixes: tuple[str, ...] = (
        "OMPI_COMM_WORLD_",
        "OMPI_UNIVERSE",
        "PMI_",
        "PMIX_",
        "MPI_LOCAL",
        "HYDI_",
        OWNER,
        OVERRIDE,
    )
    prefixes += ("OMPI_MCA_mpi_ft_enable",)
    return {
        name: value
        for name, value in environment.items()
        if not name.startswith(prefixes) or name.startswith("PMIX_MCA_")
    }
