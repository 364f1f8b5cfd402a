"""The network over MPI ranks: one message per pair of neighbouring ranks per exchange."""

from __future__ import annotations

from time import perf_counter
from typing import Any

import numpy as np
from mpi4py import MPI

from consensus.arrays import Array
from consensus.network.base import GraphFacts, Network
from consensus.topology.partition import Block

HALO_TAG, WHISPER_TAG = 1, 2


class _Plan:
    """Buffers and persistent requests for exchanging rows of one width."""

    def __init__(self, comm: Any, block: Block, width: int) -> None:
        self.buffer = np.empty((len(block.nodes) + len(block.halo), width))
        self.own = self.buffer[: len(block.nodes)]
        self.requests = [
            comm.Recv_init(self.buffer[columns], peer, HALO_TAG) for peer, columns in block.receives.items()
        ]
        self.packing: list[tuple[Array, Array]] = []
        self.bytes = 0
        for peer, rows in block.sends.items():
            if rows[-1] - rows[0] + 1 == len(rows):  # adjacent rows are sent from where they lie
                outgoing = self.own[rows[0] : rows[-1] + 1]
            else:
                outgoing = np.empty((len(rows), width))
                self.packing.append((rows, outgoing))
            self.requests.append(comm.Send_init(outgoing, peer, HALO_TAG))
            self.bytes += outgoing.nbytes
        # For a few requests, one call each is quicker than Startall and Waitall, which copy the list.
        self.calls = [request.Start for request in self.requests] + [
            request.Wait for request in self.requests
        ]


class HaloNetwork(Network):
    """Talks on a communicator of its own, so the caller's traffic never meets ours."""

    def __init__(self, block: Block, facts: GraphFacts, comm: Any) -> None:
        super().__init__(block, facts)
        peers = list(block.sends)
        # Reordering has hung neighbour communication (open-mpi/ompi 8939).
        self._comm = comm.Create_dist_graph_adjacent(peers, peers, reorder=False)
        self.ranks = comm.Get_size()
        self._peer_count = len(peers)
        self._plans: dict[int, _Plan] = {}
        self._listeners: dict[int, list[int]] = {}
        self._speakers: dict[int, int] = {}

    def _with_halo(self, v: Array) -> Array:
        plan = self._plans.get(v.shape[1])
        if plan is None:
            plan = self._plans[v.shape[1]] = _Plan(self._comm, self.block, v.shape[1])
        plan.own[...] = v
        for rows, outgoing in plan.packing:
            plan.own.take(rows, axis=0, out=outgoing, mode="clip")
        started = perf_counter()
        for start_or_wait in plan.calls:
            start_or_wait()
        self.waited += perf_counter() - started
        self.rank_messages += self._peer_count
        self.rank_bytes += plan.bytes
        return plan.buffer

    def plan_whispers(self) -> None:
        super().plan_whispers()
        block, self._listeners = self.block, {}
        for peer, rows in block.sends.items():
            for node in block.nodes[rows].tolist():
                self._listeners.setdefault(node, []).append(peer)
        every = np.r_[block.nodes, block.halo]
        self._speakers = {n: peer for peer, part in block.receives.items() for n in every[part].tolist()}

    def _deliver(self, node: int, delta: Array) -> Array:
        # Blocking calls cannot deadlock here: every rank walks the same order of speakers.
        started = perf_counter()
        if node in self._speakers:
            delta = np.empty_like(delta)
            self._comm.Recv(delta, self._speakers[node], WHISPER_TAG)
        for peer in self._listeners.get(node, ()):
            self._comm.Send(delta, peer, WHISPER_TAG)
            self.rank_messages += 1
            self.rank_bytes += delta.nbytes
        self.waited += perf_counter() - started
        return delta

    def _reduce(self, values: Array, operation: str) -> Array:
        started = perf_counter()
        self._comm.Allreduce(MPI.IN_PLACE, values, MPI.SUM if operation == "sum" else MPI.MAX)
        self.waited += perf_counter() - started
        return values

    def close(self) -> None:
        for plan in self._plans.values():
            for request in plan.requests:
                request.Free()
        self._plans.clear()
        self._comm.Free()
