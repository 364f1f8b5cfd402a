"""Ranks as threads, and a network that replays another run's messages. Neither needs MPI."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from typing import Any, Literal, TypeVar

import numpy as np

from consensus.arrays import Array
from consensus.errors import ConsensusError, muted
from consensus.mpi.team import Team
from consensus.network.routes import Route
from consensus.network.transport import Transport
from consensus.topology.partition import Block

T = TypeVar("T")
#: Seconds after which a thread that waits for the others is taken to wait for ever.
LONGEST_WAIT = 20.0


class OutOfStep(ConsensusError):
    def __init__(self) -> None:
        super().__init__("its processes did not all make the same calls of the network, in the same order")


class _Threads:
    """The collective calls of a communicator, for one of several threads."""

    def __init__(self, rank: int, slots: list[Any], barrier: threading.Barrier) -> None:
        self._rank, self._slots, self._barrier = rank, slots, barrier

    def Get_rank(self) -> int:
        return self._rank

    def Get_size(self) -> int:
        return len(self._slots)

    def allgather(self, value: T, call: object = None) -> list[T]:
        self._slots[self._rank] = call, value
        self._barrier.wait()
        calls, values = zip(*self._slots, strict=True)
        self._barrier.wait()
        if len(set(calls)) > 1:
            raise OutOfStep
        return list(values)

    def gather(self, value: T) -> list[T]:
        return self.allgather(value)

    def bcast(self, value: T) -> T:
        return self.allgather(value)[0]


class _ThreadTransport(Transport):
    def __init__(self, threads: _Threads, nodes: Array) -> None:
        self._threads, self.ranks, self._nodes = threads, threads.Get_size(), nodes

    def swap(self, route: Route, rows: Array) -> Array:
        outgoing = {peer: rows[chosen] for peer, chosen in route.sends.items()}
        everyone = self._threads.allgather(outgoing, (rows.shape[1], rows.dtype))
        return np.concatenate([rows, *(everyone[peer][self._threads.Get_rank()] for peer in route.receives)])

    def swap_some(self, route: Route, rows: Array, lengths: Array) -> Array:
        everyone = self._threads.allgather(
            {peer: rows[chosen] for peer, chosen in route.sends.items()}, "some"
        )
        arrived = [everyone[peer][self._threads.Get_rank()][:, : rows.shape[1]] for peer in route.receives]
        return np.concatenate(
            [rows, *(np.pad(a, ((0, 0), (0, rows.shape[1] - a.shape[1]))) for a in arrived)]
        )

    def multicast(self, node: int, message: Array) -> Array:
        offers = self._threads.allgather(message.copy() if node in self._nodes else None, node)
        return next(offer for offer in offers if offer is not None)

    def pass_letters(self, letters: Mapping[int, list[Any]], senders: Sequence[int]) -> list[Any]:
        everyone = self._threads.allgather(letters, "letters")
        return [letter for sender in senders for letter in everyone[sender][self._threads.Get_rank()]]

    def reduce(self, values: Array, operation: Literal["sum", "max"]) -> Array:
        everyone = self._threads.allgather(values, (operation, values.shape))
        return np.asarray(np.sum(everyone, axis=0) if operation == "sum" else np.max(everyone, axis=0))


class _ThreadTeam(Team):
    def _reduce(self, value: T, combine: Callable[[T, T], T]) -> T:
        everyone: list[T] = self._comm.allgather(value)
        return reduce(combine, everyone)

    def _split(self, takes_part: bool) -> Team | None:
        members = np.flatnonzero(self.allgather(takes_part)).tolist()
        shared = self.from_leader(
            lambda: ([None] * len(members), threading.Barrier(len(members), timeout=LONGEST_WAIT))
        )
        return _ThreadTeam(_Threads(members.index(self.rank), *shared)) if takes_part else None

    def disband(self) -> None:
        pass

    def _sit_out(self) -> None:
        pass

    def _hand_out(self, values: Iterator[T]) -> T:
        return self.allgather(list(values))[0][self.rank]

    def _new_transport(self, block: Block) -> Transport:
        return _ThreadTransport(self._comm, block.nodes)


def on_threads(count: int, work: Callable[[Team], T]) -> list[T]:
    slots, barrier = [None] * count, threading.Barrier(count, timeout=LONGEST_WAIT)

    def member(rank: int) -> T:
        try:
            threads = _Threads(rank, slots, barrier)
            result = work(_ThreadTeam(threads))
            threads.allgather(None, "the end")
            return result
        except BaseException:
            barrier.abort()
            raise

    with muted(), ThreadPoolExecutor(count) as pool:
        jobs = [pool.submit(member, rank) for rank in range(count)]
    errors = [error for job in jobs if (error := job.exception())]
    if errors:
        raise next((e for e in errors if not isinstance(e, threading.BrokenBarrierError)), OutOfStep())
    return [job.result() for job in jobs]


class Tape(Transport, Team):
    """One process that records all that its nodes hear, or else lets them hear a recording."""

    def __init__(self, recording: Iterable[Array] | None = None) -> None:
        Team.__init__(self)
        self.heard: list[Array] = []
        self.reductions = 0
        self._recording = None if recording is None else iter(recording)

    def transport(self, block: Block) -> Transport:
        return self

    def _hear(self, rows: Array, ragged: bool = False) -> Array:
        self.heard.append(rows.copy())
        if self._recording is None:
            return rows
        recorded = next(self._recording, None)
        if recorded is None or len(recorded) != len(rows) or not (ragged or recorded.shape == rows.shape):
            raise OutOfStep
        return recorded.copy()

    def swap(self, route: Route, rows: Array) -> Array:
        return self._hear(rows)

    def swap_some(self, route: Route, rows: Array, lengths: Array) -> Array:
        return self._hear(rows, ragged=True)

    def multicast(self, node: int, message: Array) -> Array:
        return self._hear(message)

    def pass_within(self, letters: list[Any]) -> list[Any]:
        return [(node, self._hear(message)) for node, message in letters]

    def reduce(self, values: Array, operation: Literal["sum", "max"]) -> Array:
        self.reductions += 1
        return self._hear(values)
