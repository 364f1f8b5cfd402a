"""Waits for other ranks, and names one that has stopped answering."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection
from time import monotonic, sleep
from typing import Protocol

from consensus.errors import ConsensusError
from consensus.mpi import job

#: Seconds. Longer than an iteration on any problem within the limits, and short beside a job's allowance.
STALL_TIMEOUT = 60.0
ROLL_CALL_TAG = 32_012
#: Seconds past twice the timeout, after which any rank ends the job, since no clerk seems able to.
LAST_RESORT = 10.0
#: Tests between two looks at the clock; about 50 µs, after which a core is offered to other ranks.
SPINS = range(256)


class Request(Protocol):
    def Test(self) -> bool: ...


class Watchdog:
    """After `timeout` seconds every waiting rank tells three clerks whom it waits for.

    The lowest clerk that waits too reports the ranks that said nothing, once per run.
    """

    def __init__(self, comm: job.Communicator) -> None:
        self._comm = comm
        self.timeout, self.aborts = STALL_TIMEOUT, False
        self._called = False
        self._notices: list[Request] = []
        self._calls = self._heard = 0

    def wait(
        self, request: Request, peers: Callable[[], Collection[int]] = tuple, seconds_ago: float = 0
    ) -> None:
        """`peers` gives the ranks whose messages are missing; none for a global call."""
        test = request.Test
        for _ in SPINS:
            if test():
                return
        began, heard = monotonic() - seconds_ago, None
        while not any(test() for _ in SPINS):
            waited = monotonic() - began
            sleep(0.001) if waited > job.GRACE else os.sched_yield()
            if self.aborts and 0 < self.timeout < (waited - LAST_RESORT) / 2:
                job.end_job(
                    ConsensusError(
                        f"no answer for {waited:.0f} s. If a rank is only slow, raise --stall-timeout"
                    )
                )
            if not self.timeout or (self._called and heard is None):
                continue
            if min(job.GRACE, self.timeout / 4) < waited < self.timeout / 2:
                self._collect()  # calls from a stall that has passed
            elif waited > self.timeout and heard is None:
                heard, self._called = {self._comm.Get_rank(): sorted(peers())}, True
                others = self._clerks() - heard.keys()
                self._calls += 1
                self._notices += [self._comm.isend(sorted(peers()), rank, ROLL_CALL_TAG) for rank in others]
            elif waited > self.timeout + 2 * job.GRACE and heard is not None:
                self._report(heard | self._collect())
                heard, self._called = None, True
        self._called &= not self.aborts

    def _clerks(self) -> set[int]:
        """Return ranks that lie far apart, so that they are unlikely to fall silent with one host."""
        size = self._comm.Get_size()
        return {0, size // 2, size - 1}

    def _collect(self) -> dict[int, list[int]]:
        status, heard = job.load_mpi().Status(), {}
        while message := self._comm.improbe(tag=ROLL_CALL_TAG, status=status):
            heard[status.Get_source()] = message.recv()
            self._heard += 1
        return heard

    def close(self, total: Callable[[int], int]) -> None:
        """Receive every call that is still on its way, since MPICH fails on a message left behind.

        `total` adds a number up over the ranks.
        """
        timeout, self.timeout = self.timeout, 0.0  # a call during this wait would not be counted
        calls = total(self._calls)
        self.timeout = timeout
        expected = calls - self._calls if self._comm.Get_rank() in self._clerks() else 0
        while self._heard < expected or not all(notice.Test() for notice in self._notices):
            self._collect()

    def _report(self, waiting: dict[int, list[int]]) -> None:
        rank = self._comm.Get_rank()
        if rank != min(self._clerks() & waiting.keys(), default=None):
            return
        silent = set(range(self._comm.Get_size())) - waiting.keys()
        awaited = silent & {peer for peers in waiting.values() for peer in peers}
        neighbours = [own for own, peers in waiting.items() if awaited.intersection(peers)]
        if not silent:
            text = f"all ranks have waited for each other for {self.timeout:g} s: make the same calls on each"
        else:
            text = f"no answer from {_ranks(awaited or silent)} for {self.timeout:g} s. Waiting: "
            text += f"the neighbouring {_ranks(neighbours)}" if awaited else _ranks(waiting)
        if self.aborts:
            job.abort(ConsensusError(f"{text}. If it is only slow, raise --stall-timeout"), rank)
        job.say(f"consensus: {text}. The job goes on waiting; --abort-on-stall would end it\n")


def _ranks(ranks: Collection[int]) -> str:
    listed = ", ".join(map(str, sorted(ranks)[:10])) + (
        f" and {len(ranks) - 10} more" if len(ranks) > 10 else ""
    )
    return f"rank{'s' * (len(ranks) > 1)} {listed}"
