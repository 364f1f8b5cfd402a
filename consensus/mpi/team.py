"""The processes of one run: set-up collectives, and failing together. Nothing here runs per iteration.

Each collective call begins with one reduction of a fixed size, which also tells of a failure on any rank and
of settings that differ. Details are gathered only once something is wrong.
"""

from __future__ import annotations

import time
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from operator import add
from typing import Any, TypeVar, cast

import numpy as np

from consensus.arrays import Array
from consensus.errors import ConsensusError, InputError, log
from consensus.mpi import job, recovery
from consensus.mpi.consent import Consent, Settings, digest, disagreement, joined
from consensus.mpi.job import Communicator as Communicator
from consensus.mpi.merging import first, merged
from consensus.mpi.watchdog import STALL_TIMEOUT, Watchdog
from consensus.network.transport import Transport
from consensus.profiling import Profiler
from consensus.topology.partition import Block

T = TypeVar("T")
DEAL_TAG = 32_013
#: Seconds between the looks of a rank that has no node, which leaves its core to the others.
IDLE_POLL = 0.0005


class Team:
    """One process, or the ranks of a communicator."""

    def __init__(self, comm: Communicator = None, founding: Communicator = None) -> None:
        """A team that is to outlive a death is given the `founding` ranks, of which `comm` are alive."""
        self._founding = founding
        self.profiler = Profiler()
        self._seat(comm)

    def _seat(self, comm: Communicator) -> None:
        self._comm, self.survives = comm, self._founding is not None
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.leads = self.rank == 0
        self.watchdog = Watchdog(comm)
        #: The settings that the next collective call compares, and whether it must come before a transport's.
        self._settings: list[Settings] = []
        self._owes_consent = False
        self._is_laying_out = False
        #: The number of ranks at the start, and which of them each member was.
        self.founders: int = self._founding.Get_size() if self.survives else self.size
        self.members: Sequence[int] = (
            tuple(comm.Get_group().Translate_ranks(None, self._founding.Get_group()))
            if self.survives
            else range(self.size)
        )

    @property
    def is_job(self) -> bool:
        """Whether the members are several MPI ranks."""
        return hasattr(self._comm, "Ibarrier")

    def outliving(self, work: Callable[[], T], tell: Callable[[list[int]], None]) -> T:
        """Do `work` until no rank has died during it. `tell` gets the ranks that did."""
        if not self.survives:
            return work()
        while True:
            before, outcome, failure = self.members, list[Any](), None
            try:
                outcome.append(work())
                self._close_watchdog()
            except Exception as error:
                # A call that meets a death may also return nonsense, so any error may be a sign of one.
                if recovery.is_death(error) or recovery.is_disturbed(self._comm):
                    recovery.wake_everyone(failure := error)
                elif isinstance(error, ConsensusError) and error.shared_by:
                    outcome.append(error)
                else:
                    raise
            finished = self._regroup(finished=failure is None)
            if before != self.members:
                tell(sorted(set(before) - set(self.members)))
            elif not finished:
                raise ConsensusError(f"MPI has failed, though no rank has died: {failure}")
            elif isinstance(outcome[0], ConsensusError):
                raise self.shared(outcome[0])
            else:
                return cast(T, outcome[0])

    def _regroup(self, finished: bool) -> bool:
        earlier = self._comm
        comm, all_finished = recovery.regrouped(earlier, finished)
        self._seat(comm)
        if (
            all_finished and comm.Get_size() == earlier.Get_size()
        ):  # after a death, calls may still be pending on it
            recovery.release(earlier)
        log.disabled &= not self.leads  # the command has silenced all ranks but the first
        return all_finished

    def once(self, write: Callable[[], None]) -> None:
        """On the leader; and if that dies meanwhile, again on the next one."""
        writer = None
        while writer != self.members[0]:
            writer = self.members[0]
            if self.leads:
                write()
            if self.survives:
                self._regroup(finished=True)

    def part(self, takes_part: bool) -> Team | None:
        """Return the team of the ranks that take part, or None on the others. The caller disbands it."""
        return self if not self.any(not takes_part) else self._split(takes_part)

    @contextmanager
    def alongside(self, part: Team | None) -> Iterator[None]:
        """Wait at the end of the block for the ranks of `part`, and share any error of theirs."""
        if part is self:
            yield
            return
        failure = None
        try:
            yield
        except ConsensusError as error:
            if part is None or error.shared_by != part.size:
                raise
            failure = error
        self._sit_out()
        self._merged(None, first, failure)

    def _split(self, takes_part: bool) -> Team | None:
        comm = self._comm.Split(0 if takes_part else job.load_mpi().UNDEFINED)
        if not takes_part:
            return None
        team = Team(recovery.opened(comm))
        team.profiler = self.profiler
        team.watchdog.timeout, team.watchdog.aborts = self.watchdog.timeout, self.watchdog.aborts
        return team

    def disband(self) -> None:
        self._close_watchdog()
        recovery.release(self._comm)

    def _close_watchdog(self) -> None:
        self.watchdog.close(lambda calls: self.merge(calls, add))

    def _sit_out(self) -> None:
        """However long the others take, which is no stall."""
        request = self._comm.Ibarrier()
        while not request.Test():
            time.sleep(IDLE_POLL)

    def merge(self, value: T, combine: Callable[[T, T], T]) -> T:
        """Combine the ranks' values in their order, by a function that can be pickled."""
        return self._merged(value, combine, None)

    def _merged(self, value: T, combine: Callable[[T, T], T], failure: ConsensusError | None) -> T:
        if self._comm is None:
            return value
        settings, self._settings, self._owes_consent = self._settings, [], False
        own = Consent(failure, tuple(map(digest, settings)), value)
        found = self._reduce(own, partial(joined, combine))
        if not found.is_given:
            differs = disagreement(self._comm.allgather(settings)) if found.digests is None else None
            if error := differs or found.failure:
                raise self.shared(error) from None
            return self._reduce(value, combine)  # they differed only in settings that some ranks lack
        return cast(T, found.value)

    def _reduce(self, value: T, combine: Callable[[T, T], T]) -> T:
        return merged(self._comm, value, combine, self.watchdog.wait)

    def meet(self) -> None:
        """Wait for the other ranks where the watchdog sees it, and learn of any failure."""
        self.merge(None, first)

    def _catch_up(self) -> None:
        if self._owes_consent:
            self.meet()

    def first_given(self, value: T | None) -> T:
        """Return the value of the lowest rank that has one."""
        return cast(T, self.merge(value, first))

    def any(self, condition: object) -> bool:
        return self.merge(bool(condition), max)

    def sum(self, values: Array) -> Array:
        return np.asarray(self.merge(values, add))

    def allgather(self, value: T) -> list[T]:
        """Return every rank's value.

        It grows with the job, so only a job that outlives deaths may need it.
        """
        if self._comm is None:
            return [value]
        self.meet()
        return list(self._comm.allgather(value))

    def gather(self, value: T) -> list[T]:
        """Return every rank's value on the leader, and nothing elsewhere."""
        if self._comm is None:
            return [value]
        self.meet()
        return list(self._comm.gather(value) or [])

    def from_leader(self, compute: Callable[[], T]) -> T:
        """Compute on the leader alone; every rank gets the value, or the error."""
        with self.together():
            value: Any = compute() if self.leads else None
        self._catch_up()
        shared: T = value if self._comm is None else self._comm.bcast(value)
        return shared

    def deal(self, compute: Callable[[], Iterable[T]]) -> T:
        """Compute one value per rank on the leader; every rank gets its own, or the error."""
        with self.together():
            values = iter(compute() if self.leads else ())
        self._catch_up()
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
        self._owes_consent = True
        if failure is not None or not self._is_laying_out:
            self._merged(None, first, failure)

    @contextmanager
    def laying_out(self) -> Iterator[None]:
        """A block that communicates through the team alone.

        There, a rank that has not failed does not wait for the others, but hears of them in its next call.
        """
        before, self._is_laying_out = self._is_laying_out, True
        try:
            yield
        finally:
            self._is_laying_out = before

    def shared(self, error: ConsensusError) -> ConsensusError:
        """Mark an error that every rank is about to raise, so that it can be caught or told once."""
        self._catch_up()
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

    def require_same(self, settings: Settings) -> None:
        """Refuse to go on unless every rank that has a setting has the same value for it."""
        if self._comm is not None:
            self._settings.append(settings)
            self._owes_consent = True
            if not self._is_laying_out:
                self.meet()

    def measure_links(self, progress: Callable[[float], None]) -> tuple[Array, Array, Array]:
        from consensus.mpi import probing

        return probing.measure_links(self._comm, progress)

    def transport(self, block: Block) -> Transport:
        self._catch_up()
        transport = self._new_transport(block)
        transport.profiler = self.profiler
        return transport

    def _new_transport(self, block: Block) -> Transport:
        if self._comm is None:
            return Transport()
        from consensus.mpi.halo import HaloTransport

        return HaloTransport(block, self._comm, self.watchdog)


@contextmanager
def join(comm: Communicator = None, *, survives: bool | None = None) -> Iterator[Team]:
    """The team of `comm`; of the whole job under a launcher; else this process alone.

    An error on some ranks only would leave the others waiting for ever, so it ends the job.
    With `survives`, the team can go on when a rank dies. None means that the caller has no such option.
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
    if survives and not recovery.is_on():
        raise Team(comm).shared(InputError(_cannot_survive()))
    try:
        if comm == job.load_mpi().COMM_WORLD and not survives:
            job.require_everyone(comm, STALL_TIMEOUT)
        team = (
            Team(recovery.regrouped(comm, True)[0], comm) if survives else Team(recovery.opened(comm.Dup()))
        )
        with job.one_blas_thread():
            yield team
        if survives:
            recovery.release(team._comm)
        else:
            team.disband()
    except BaseException as error:
        if isinstance(error, ConsensusError) and error.shared_by:
            recovery.release(team._comm)
            raise
        job.end_job(error, could_survive=survives is not None)


def _cannot_survive() -> str:
    mpi = job.load_mpi()
    if recovery.is_available(mpi):
        flags = " ".join(recovery.FLAGS)
        return f"to outlive a dead rank, start the job with `mpiexec {flags}`, or with --ranks"
    return job.cannot_recover(mpi)
