"""Measures the link between each two ranks, one pair at a time so that no two share a wire."""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable, Sequence
from time import perf_counter, sleep
from typing import Any

import numpy as np

from consensus.arrays import Array

TAG = 32_014
#: Round trips of a few bytes, whose median is twice the latency.
PINGS = 7
#: Bursts of these many messages, each small enough to leave without waiting for an answer. They double
#: until they take the seconds below, or as many times the latency.
PIECE_BYTES, MOST_PIECES = 2**13, 2**10
LEAST_SECONDS, LEAST_LATENCIES = 0.02, 6


def _wait(requests: Sequence[Any], idle: bool = False) -> None:
    while not all(request.Test() for request in requests):
        sleep(0.001) if idle else os.sched_yield()


def _burst(comm: Any, sender: int, receivers: Sequence[int], pieces: int, size: int) -> float:
    """The seconds until each receiver has answered, on all those ranks."""
    piece, seconds, began = np.zeros((pieces, size), np.uint8), np.zeros(1), perf_counter()
    if comm.rank != sender:
        _wait([comm.Irecv(row, sender, TAG) for row in piece])
        _wait([comm.Isend(piece[0, :1], sender, TAG), comm.Irecv(seconds, sender, TAG)])
        return float(seconds[0])
    answers = np.zeros((len(receivers), 1), np.uint8)
    requests = [comm.Isend(row, peer, TAG) for row in piece for peer in receivers]
    _wait(requests + [comm.Irecv(own, peer, TAG) for own, peer in zip(answers, receivers, strict=True)])
    seconds[0] = perf_counter() - began
    _wait([comm.Isend(seconds, peer, TAG) for peer in receivers])
    return float(seconds[0])


def _measure(comm: Any, sender: int, receivers: Sequence[int]) -> tuple[float, float]:
    """The latency to the farthest receiver, and the bytes a second to all of them."""
    trip, pieces = float(np.median([_burst(comm, sender, receivers, 1, 1) for _ in range(PINGS)])), 2
    enough = trip + max(LEAST_SECONDS, LEAST_LATENCIES * trip / 2)
    while _burst(comm, sender, receivers, pieces, PIECE_BYTES) < enough and pieces < MOST_PIECES:
        pieces *= 2
    # The difference between two bursts leaves out the latency, and what a shaper lets through at once.
    short, long = (_burst(comm, sender, receivers, count, PIECE_BYTES) for count in (pieces, 3 * pieces))
    return trip / 2, len(receivers) * 2 * pieces * PIECE_BYTES / max(long - short, long / 10)


def measure_links(comm: Any, progress: Callable[[float], None]) -> tuple[Array, Array, Array]:
    """Matrices of latency and of bandwidth, by sender and receiver; and each rank's uplink."""
    size, found = comm.size, np.zeros((2, comm.size, comm.size))
    for number, (sender, receiver) in enumerate(itertools.product(range(size), repeat=2)):
        receivers = [receiver] if receiver != sender else [rank for rank in range(size) if rank != sender]
        _wait([comm.Ibarrier()], idle=True)
        if comm.rank in (sender, *receivers):
            found[:, sender, receiver] = np.array(_measure(comm, sender, receivers)) * (comm.rank == sender)
        progress(number / size**2)
    latency, bandwidth = comm.allreduce(found)
    return latency, bandwidth, bandwidth.max(axis=1)
