"""The transport over MPI ranks: one message per pair of neighbouring ranks per exchange."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from time import perf_counter
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from mpi4py import MPI

from consensus.arrays import Array
from consensus.mpi import recovery
from consensus.mpi.watchdog import Watchdog
from consensus.network.routes import Route
from consensus.network.transport import Transport
from consensus.profiling import HALO, REDUCTIONS
from consensus.topology.partition import Block

if TYPE_CHECKING:
    from consensus.mpi.mailbox import Mailbox, OpenReduction


HALO_TAG, MULTICAST_TAG, MAIL_TAG, ACK_TAG, LETTER_TAG = 1, 2, 3, 4, 5


class _Plan:
    """Buffers and persistent requests for rows of one width and type. They travel as plain bytes."""

    def __init__(self, comm: MPI.Comm, route: Route, like: Array) -> None:
        self.buffer = np.empty((route.rows, like.shape[1]), like.dtype)
        self.own = self.buffer[: len(like)]
        self.requests: list[MPI.Prequest] = []
        self.packing: list[tuple[Array, Array]] = []
        self.messages, self.bytes = len(route.sends), 0
        for peer, rows in route.sends.items():
            if (np.diff(rows) == 1).all():  # adjacent rows are sent from where they lie
                outgoing = self.own[rows[0] : rows[-1] + 1]
            else:
                outgoing = np.empty((len(rows), like.shape[1]), like.dtype)
                self.packing.append((rows, outgoing))
            self.requests.append(comm.Send_init(outgoing.view(np.uint8), peer, HALO_TAG))
            self.bytes += outgoing.nbytes
        # Receiving comes second, while the messages are on their way.
        for peer, part in route.receives.items():
            self.requests.append(comm.Recv_init(self.buffer[part].view(np.uint8), peer, HALO_TAG))
        self._peers = [*route.sends, *route.receives]

    def awaited(self) -> set[int]:
        return {peer for peer, request in zip(self._peers, self.requests, strict=True) if not request.Test()}


class _Arrival:
    """A request that is done once a letter of unknown length has come."""

    def __init__(self, comm: MPI.Comm, sender: int) -> None:
        self._comm, self._sender = comm, sender

    def Test(self) -> bool:
        return self._comm.Iprobe(self._sender, LETTER_TAG)


class HaloTransport(Transport):
    """Talks on a communicator of its own, so the caller's traffic never meets ours."""

    def __init__(self, block: Block, comm: MPI.Intracomm, watchdog: Watchdog) -> None:
        self._watchdog, self._wait = watchdog, watchdog.wait
        # A graph communicator would gain nothing, as reordering has hung (open-mpi/ompi 8939). And Open MPI
        # can crash if a rank dies while any communicator is being made, so then the team's own must do.
        self._borrows = recovery.is_on()
        self._comm = comm if self._borrows else comm.Dup()
        self.ranks, self._block = comm.Get_size(), block
        self._plans: dict[tuple[Route, int, np.dtype[np.generic]], _Plan] = {}
        #: Once the ranks stop waiting for each other: for messages, and for acknowledgements.
        self._mail: list[Mailbox] = []
        #: The bytes that the profiler has been told of.
        self._booked = 0

    def swap(self, route: Route, rows: Array) -> Array:
        key = route, rows.shape[1], rows.dtype
        plan = self._plans.get(key)
        if plan is None:
            plan = self._plans[key] = _Plan(self._comm, route, rows)
        plan.own[...] = rows
        for chosen, outgoing in plan.packing:
            plan.own.take(chosen, axis=0, out=outgoing, mode="clip")
        # For a few requests, one call each is quicker than Startall and Testall, which copy the list.
        for request in plan.requests:
            request.Start()
        self.messages += plan.messages
        self.bytes += plan.bytes
        started = perf_counter()
        for request in plan.requests:
            if not request.Test():
                self._wait(request, plan.awaited)
        self._book(started)
        return plan.buffer

    def _book(self, started: float) -> None:
        """Note the time of an exchange that has just ended."""
        ended = perf_counter()
        self.waited += ended - started
        if self.profiler.is_on:
            self.profiler.sent(HALO, started, ended, self.bytes - self._booked)
            self._booked = self.bytes

    def swap_some(self, route: Route, rows: Array, lengths: Array) -> Array:
        every, used = (
            np.zeros((route.rows, rows.shape[1]), np.uint8),
            np.arange(rows.shape[1]) < lengths[:, None],
        )
        every[: len(rows)] = rows
        incoming = {peer: np.empty(lengths[part].sum(), np.uint8) for peer, part in route.receives.items()}
        outgoing = {peer: rows[chosen][used[chosen]] for peer, chosen in route.sends.items()}
        self._swap_buffers(incoming, outgoing)
        for peer, part in route.receives.items():
            every[part][used[part]] = incoming[peer]
        return every

    def swap_chosen(self, route: Route, rows: Array, chosen: Array, waits: bool = False) -> Array:
        if not self._mail and rows.shape[1] and np.count_nonzero(chosen) == len(chosen):
            return self.swap(route, rows)
        every = np.zeros((route.rows, rows.shape[1]), np.uint8)
        every[: len(rows)] = rows
        # The rows that come are packed at the start of their part, and spread out afterwards.
        incoming = {
            peer: every[part][: np.count_nonzero(chosen[part])] for peer, part in route.receives.items()
        }
        outgoing = {peer: rows.take(own[chosen[own]], axis=0) for peer, own in route.sends.items()}
        if self._mail and not waits:
            started = perf_counter()
            self._post(self._mail[0], outgoing)
            for peer in (peer for peer, packed in incoming.items() if packed.size):
                incoming[peer][...] = self._mail[0].take(peer).reshape(incoming[peer].shape)
            self._book(started)
        else:
            self._swap_buffers(incoming, outgoing)
        for peer, part in route.receives.items():
            if 0 < len(incoming[peer]) < part.stop - part.start:
                packed = incoming[peer].copy()
                every[part] = 0
                every[part][chosen[part]] = packed
        return every

    def acknowledge(self, route: Route, chosen: Array) -> None:
        if not self._mail:
            return super().acknowledge(route, chosen)
        box = self._mail[1]
        self._post(box, {peer: np.ones(chosen[own].sum(), np.uint8) for peer, own in route.sends.items()})
        box.discard()  # the sender has drawn its message's fate already
        return None

    def _post(self, box: Mailbox, outgoing: dict[int, Array]) -> None:
        for peer, rows in outgoing.items():
            if rows.size:
                box.post(peer, rows)
                self.messages += 1
                self.bytes += rows.size

    def _swap_buffers(self, incoming: dict[int, Array], outgoing: dict[int, Array]) -> None:
        started, comm = perf_counter(), self._comm
        requests = [(peer, comm.Irecv(rows, peer, HALO_TAG)) for peer, rows in incoming.items() if rows.size]
        for peer, rows in outgoing.items():
            if rows.size:
                requests.append((peer, comm.Isend(rows, peer, HALO_TAG)))
                self.messages += 1
                self.bytes += rows.size
        for _, request in requests:
            if not request.Test():
                self._wait(request, lambda: {peer for peer, other in requests if not other.Test()})
        self._book(started)

    @cached_property
    def _listeners(self) -> dict[int, list[int]]:
        """For each node here, the other ranks that hold a neighbour of it."""
        listeners: dict[int, list[int]] = {}
        for peer, rows in self._block.sends.items():
            for node in self._block.nodes[rows].tolist():
                listeners.setdefault(node, []).append(peer)
        return listeners

    @cached_property
    def _speakers(self) -> dict[int, int]:
        """The rank of each node of the halo."""
        every = np.r_[self._block.nodes, self._block.halo]
        return {node: peer for peer, part in self._block.receives.items() for node in every[part].tolist()}

    def multicast(self, node: int, message: Array) -> Array:
        # Blocking calls cannot deadlock here: every rank walks the same order of speakers.
        started = perf_counter()
        if node in self._speakers:
            message = np.empty_like(message)
            self._wait_for(self._comm.Irecv, message, self._speakers[node])
        for peer in self._listeners.get(node, ()):
            self._wait_for(self._comm.Isend, message, peer)
            self.messages += 1
            self.bytes += message.nbytes
        self._book(started)
        return message

    def _wait_for(self, call: Callable[[Array, int, int], MPI.Request], message: Array, peer: int) -> None:
        self._wait(call(message.view(np.uint8), peer, MULTICAST_TAG), lambda: [peer])

    def pass_letters(self, letters: Mapping[int, list[Any]], senders: Sequence[int]) -> list[Any]:
        started = perf_counter()
        sends = [self._comm.isend(own, rank, LETTER_TAG) for rank, own in letters.items()]
        self.messages += len(sends)
        self.bytes += sum(numbers.nbytes for own in letters.values() for _, numbers in own)
        arrived = []
        for sender in senders:
            self._wait(_Arrival(self._comm, sender), lambda sender=sender: [sender])  # type: ignore[misc]
            arrived += self._comm.recv(source=sender, tag=LETTER_TAG)
        for request in sends:
            self._wait(request, lambda: list(letters))
        self._book(started)
        return arrived

    def reduce(self, values: Array, operation: Literal["sum", "max"]) -> Array:
        started = perf_counter()
        self._wait(self._comm.Iallreduce(MPI.IN_PLACE, values, MPI.SUM if operation == "sum" else MPI.MAX))
        ended = perf_counter()
        self.waited += ended - started
        if self.profiler.is_on:
            self.profiler.sent(REDUCTIONS, started, ended, values.nbytes)
        return values

    def stop_waiting(self) -> Mailbox:
        from consensus.mpi.mailbox import Mailbox

        self._mail = [
            Mailbox(self._comm, list(self._block.sends), self._watchdog, tag) for tag in (MAIL_TAG, ACK_TAG)
        ]
        return self._mail[0]

    def start_reducing(self, maxima: Array, sums: Array) -> OpenReduction:
        from consensus.mpi.mailbox import OpenReduction

        requests = [
            self._comm.Iallreduce(MPI.IN_PLACE, *pair) for pair in ((maxima, MPI.MAX), (sums, MPI.SUM))
        ]
        return OpenReduction(requests, maxima, sums, self._watchdog)

    def drain(self) -> None:
        for box in self._mail:
            box.drain()

    def close(self) -> None:
        if recovery.is_failing():
            return
        for plan in self._plans.values():
            for request in plan.requests:
                request.Free()
        self._plans.clear()
        if not self._borrows:
            self._comm.Free()
