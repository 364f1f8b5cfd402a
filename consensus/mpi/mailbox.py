"""Messages and reductions between ranks that do not wait for each other."""

from __future__ import annotations

from collections import deque
from time import monotonic

import numpy as np
from mpi4py import MPI

from consensus.arrays import Array
from consensus.mpi.watchdog import Watchdog

#: The most messages, and bytes, on their way to one rank. A fast rank needs a few steps to answer a slow
#: one's news, and with a shorter queue the slow one would hear the answer a step late.
WINDOW, WINDOW_BYTES = 32, 2**25
COUNT_TAG = 5

Letter = tuple[MPI.Request, Array]


class Mailbox:
    """A send completes only once the receiver has looked for it, which is what bounds the queues."""

    def __init__(self, comm: MPI.Comm, peers: list[int], watchdog: Watchdog, tag: int) -> None:
        self._tag = tag
        self._comm, self._watchdog, self._status = comm, watchdog, MPI.Status()
        self._outgoing: dict[int, deque[Letter]] = {peer: deque() for peer in peers}
        self._incoming: dict[int, deque[Letter]] = {peer: deque() for peer in peers}
        self._sent, self._seen = dict.fromkeys(peers, 0), dict.fromkeys(peers, 0)

    def has_room(self, peer: int) -> bool:
        queue = self._outgoing[peer]
        while queue and queue[0][0].Test():
            queue.popleft()
        return len(queue) < 2 or len(queue) < min(WINDOW, WINDOW_BYTES / queue[0][1].size)

    def post(self, peer: int, message: Array) -> None:
        self._outgoing[peer].append((self._comm.Issend(message, peer, self._tag), message))
        self._sent[peer] += 1

    def look(self) -> None:
        """Start to receive what has come. A probe that fails may make the progress that the next needs."""
        for peer, queue in self._incoming.items():
            while len(queue) < WINDOW and (self._receive(peer) or self._receive(peer)):
                pass

    def _receive(self, peer: int) -> bool:
        found = self._comm.Improbe(peer, self._tag, self._status)
        if found is not None:
            message = np.empty(self._status.Get_count(MPI.BYTE), np.uint8)
            self._incoming[peer].append((found.Irecv(message), message))
            self._seen[peer] += 1
        return found is not None

    def senders(self) -> list[int]:
        """The ranks whose next message is here in full."""
        return [peer for peer, queue in self._incoming.items() if queue and queue[0][0].Test()]

    def take(self, peer: int) -> Array:
        return self._incoming[peer].popleft()[1]

    def discard(self) -> None:
        """Drop what has come, and let go of what has been sent."""
        self.look()
        while peers := self.senders():
            for peer in peers:
                self.take(peer)
        for peer in self._outgoing:
            self.has_room(peer)

    def drain(self) -> None:
        """Receive all that has been sent. Every rank calls this."""
        sent, due = np.array(list(self._sent.values()), np.int64), np.empty(len(self._sent), np.int64)
        requests = [
            call(counts[place : place + 1], peer, COUNT_TAG)
            for place, peer in enumerate(self._sent)
            for call, counts in ((self._comm.Irecv, due), (self._comm.Isend, sent))
        ]
        for request in requests:
            self._watchdog.wait(request)
        for peer, count in zip(self._sent, due, strict=True):
            while self._seen[peer] < count:
                self._receive(peer)
        for queue in (*self._incoming.values(), *self._outgoing.values()):
            for request, _ in queue:
                self._watchdog.wait(request)


class OpenReduction:
    """Reductions in place, which go on beside the iterations."""

    def __init__(self, requests: list[MPI.Request], maxima: Array, sums: Array, watchdog: Watchdog) -> None:
        self._requests, self._watchdog, self._began = requests, watchdog, monotonic()
        self.maxima, self.sums = maxima, sums

    def is_done(self, *, wait: bool) -> bool:
        """After the stall time-out this waits in any case, so that the silent rank is named."""
        age = monotonic() - self._began
        if wait or 0 < self._watchdog.timeout < age:
            for request in self._requests:
                self._watchdog.wait(request, seconds_ago=age)
        return all(request.Test() for request in self._requests)
