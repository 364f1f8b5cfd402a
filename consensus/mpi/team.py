"""The processes of one run: set-up collectives, and failing together. Nothing here runs per iteration."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import numpy as np

from consensus.arrays import Array
from consensus.errors import ConsensusError, InputError
from consensus.mpi import job
from consensus.mpi.job import Communicator as Communicator
from consensus.mpi.watchdog import STALL_TIMEOUT, Watchdog
from consensus.network.transport import Transport
from consensus.topology.partition import Block

T = TypeVar("T")
DEAL_TAG = 1


class Team:
    """One process, or the ranks of a communicator."""

    def __init__(self, comm: Communicator = None) -> None:
        self._comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.leads = self.rank == 0
        self.watchdog = Watchdog(comm)

    def allgather(self, value: T) -> list[T]:
        if self._comm is None:
            return [value]
        self._arrive()
        return list(self._comm.allgather(value))

    def _arrive(self) -> None:
        """Wait for the other ranks where the watchdog sees it."""
        self.watchdog.wait(self._comm.Ibarrier())

    def sum(self, values: Array) -> Array:
        return values if self._comm is None else np.asarray(self._comm.allreduce(values))

    def gather(self, value: T) -> list[T]:
        """Every rank's value on the leader, and nothing elsewhere."""
        return [value] if self._comm is None else list(self._comm.gather(value) or [])

    def from_leader(self, compute: Callable[[], T]) -> T:
        """Compute on the leader alone; every rank gets the value, or the error."""
        with self.together():
            value: Any = compute() if self.leads else None
        shared: T = value if self._comm is None else self._comm.bcast(value)
        return shared

    def deal(self, compute: Callable[[], Iterable[T]]) -> T:
        """Compute one value per rank on the leader; every rank gets its own, or the error."""
        with self.together():
            values = iter(compute() if self.leads else ())
        return next(values) if self._comm is None else self._hand_out(values)

    def _hand_out(self, values: Iterator[T]) -> T:
        """One rank at a time, so that the leader holds one share at most beside its own."""
        from mpi4py.util import pkl5  # sends arrays where they lie, in pieces that MPI's counts can hold

        comm = pkl5.Intracomm(self._comm)
        own: T = next(values) if self.leads else comm.recv(source=0, tag=DEAL_TAG)
        for rank, value in enumerate(values, 1):
            comm.send(value, rank, DEAL_TAG)
        return own

    @contextmanager
    def together(self) -> Iterator[None]:
        """If the block fails on any rank, raise one error on all. It must not communicate."""
        if self._comm is None:
            yield
            return
        failure: ConsensusError | None = None
        try:
            yield
        except ConsensusError as error:
            failure = error
        except Exception:
            failure = ConsensusError(f"rank {self.rank} failed:\n{traceback.format_exc().rstrip()}")
        first = next((error for error in self.allgather(failure) if error is not None), None)
        if first is not None:
            raise self.shared(first) from None

    def shared(self, error: ConsensusError) -> ConsensusError:
        """Mark an error that every rank is about to raise, so that it can be caught or told once."""
        error.shared_by = self.size
        return error

    @contextmanager
    def agreed(self) -> Iterator[None]:
        """For checks on values that all ranks hold alike: they fail everywhere or nowhere."""
        try:
            yield
        except InputError as error:
            self.shared(error)
            raise

    def require_same(self, settings: Mapping[str, object]) -> None:
        """Refuse to go on unless every rank that has a setting has the same value for it."""
        everyone = self.allgather(settings)
        for name in settings:
            held = [(rank, own[name]) for rank, own in enumerate(everyone) if own.get(name) is not None]
            for rank, value in held[1:]:
                if value != held[0][1]:
                    raise self.shared(
                        InputError(
                            f"the ranks disagree on {name}: rank {held[0][0]} has {held[0][1]} and "
                            f"rank {rank} has {value}. Give every rank the same {name}"
                        )
                    )

    def transport(self, block: Block) -> Transport:
        if self._comm is None:
            return Transport()
        from consensus.mpi.halo import HaloTransport

        return HaloTransport(block, self._comm, self.watchdog)


@contextmanager
def join(comm: Communicator = None) -> Iterator[Team]:
    """The team of `comm`; of the whole job under a launcher; else this process alone.

    An error on some ranks only would leave the others waiting for ever, so it ends the job.
    """
    if isinstance(comm, Team):
        yield comm
        return
    if comm is None:
        comm = job.launched_world()
    elif not hasattr(comm, "Create_dist_graph_adjacent") or not comm:
        raise InputError("comm must be an mpi4py intracommunicator that includes this rank, or None")
    else:
        job.check_launcher()
    if comm is None or comm.Get_size() == 1:
        yield Team()
        return
    if comm == job.load_mpi().COMM_WORLD:
        job.require_everyone(comm, STALL_TIMEOUT)
    with ExitStack() as cleanup:
        private = comm.Dup()
        cleanup.callback(private.Free)
        team = Team(private)
        try:
            with job.one_blas_thread():
                yield team
            team.watchdog.close()
        except BaseException as error:
            if isinstance(error, ConsensusError) and error.shared_by:
                raise
            job.end_job(error)
