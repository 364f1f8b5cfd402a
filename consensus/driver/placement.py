"""The graph, laid out on the ranks. Only the leader ever holds all of it."""

from __future__ import annotations

import ctypes
import os
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import cast

import numpy as np

from consensus.arrays import Array
from consensus.driver.options import Options
from consensus.errors import log, muted
from consensus.formats.graphs import GraphSource
from consensus.formats.schedules import Oracle, Schedule, lay_out, parse_schedule
from consensus.mpi.team import Team
from consensus.network.base import Network
from consensus.network.channel import Channel
from consensus.network.conditions import Conditions
from consensus.network.conditions.compression import parse_codec
from consensus.network.conditions.faults import Faults, parse_faults
from consensus.network.conditions.pace import FreePace, Pace, SimulatedPace, parse_speeds
from consensus.network.conditions.schedule import AlwaysUp, OnSchedule
from consensus.network.graph import GraphFacts, LocalGraph
from consensus.topology import partition as parts
from consensus.topology.distances import longest_way
from consensus.topology.graph import Graph
from consensus.topology.mixing import pushing, round_norm
from consensus.topology.scheduled import LocalSchedule, Scheduled
from consensus.topology.schedules import Listed
from consensus.topology.spectrum import estimate
from consensus.topology.weights import weigh

#: It ends with the labels of the halo.
Plan = tuple[parts.Block, GraphFacts, LocalSchedule | None, Array]


class Placement:
    def __init__(self, team: Team, graph: GraphSource, options: Options | None = None) -> None:
        given = options or Options()
        self.team = team
        team.watchdog.timeout, team.watchdog.aborts = given.stall_timeout, given.abort_on_stall
        #: Reductions made while the data were prepared, which the ledger of each run includes.
        self.reductions = 0
        self._plans: dict[Hashable, Plan] = {}
        self._directed = given.directed
        self._schedules: dict[Schedule | None, tuple[Scheduled, Oracle | None]] = {}
        self.graph: Graph | None = None
        self.owners = np.zeros(0, dtype=np.int32)

        def place() -> list[tuple[Array, Array, int]]:
            whole = self.graph or given.load(graph)
            whole = self.graph = whole.largest_component() if given.largest_component else whole
            schedule = parse_schedule(given.schedule)
            if schedule and schedule.brings_edges and whole.components().any():  # it may only name the nodes
                whole = self.graph = self._laid_out(schedule)[0].graph
            whole.require_connected()
            self.owners = parts.assign(whole, team.size, given.partition)
            return [(nodes, whole.labels[nodes], whole.nodes) for nodes in parts.nodes_by_rank(self.owners)]

        if team.size > 1:
            with team.together(), muted(not team.leads):
                if isinstance(graph, str | os.PathLike):
                    identity = str(graph)
                else:
                    own = given.load(graph)
                    identity = f"{own.nodes} nodes and {own.edges} edges (hash {own.digest()})"
                    self.graph = own if team.leads else None
            team.require_same({"graph": identity})
        self.nodes, self.labels, self.total = team.deal(place)

    @property
    def whole(self) -> Graph:
        """The whole graph: on the leader alone, and until it is released."""
        assert self.graph is not None
        return self.graph

    def network_for(self, options: Options) -> Network:
        """A new network with an empty ledger, under the conditions of one run. The caller closes it."""
        schedule = parse_schedule(options.schedule)
        pushes = options.method is not None and options.method_class._pushes
        key = options.weights or "unit", schedule, options.directed, pushes, options.stopping != "global"
        if key not in self._plans:
            self._plans[key] = self.team.deal(lambda: self._plan(*key))
        block, facts, local, halo = self._plans[key]
        oracle = self._laid_out(schedule)[1] if local and self.team.leads else None

        def fetch(first: int, count: int) -> Listed:
            return self.team.from_leader(lambda: cast(Oracle, oracle).rounds(first, count))

        up = OnSchedule(local, int(options.seed), fetch, len(block.sends)) if local else AlwaysUp()
        with self.team.agreed():
            options.require_servable(up.facts, self.total, self.team.size)
        graph = LocalGraph(block, facts, np.concatenate([self.labels, halo]) if len(halo) else self.labels)
        channel = Channel(graph, self.team.transport(block), self.reductions)
        faults, pace = parse_faults(options.faults) or Faults(), Pace()
        if options.asynchronous:
            speeds = np.array(parse_speeds(options.speeds) or [1.0] * self.total)
            pace = FreePace(channel) if self.team.size > 1 else SimulatedPace(graph, speeds, faults.sleep > 0)
        return Network(
            channel, Conditions(up, faults, parse_codec(options.compress), pace, int(options.seed))
        )

    def _plan(
        self, weights: str, schedule: Schedule | None, directed: bool, pushes: bool, floods: bool
    ) -> list[Plan]:
        if schedule or directed or pushes:
            return self._scheduled_plan(weights, schedule, pushes, floods)
        graph = weigh(self.whole, weights)
        facts = _facts(graph, weights, floods)
        return [(block, facts, None, graph.labels[block.halo]) for block in parts.blocks(graph, self.owners)]

    def _laid_out(self, schedule: Schedule | None) -> tuple[Scheduled, Oracle | None]:
        if schedule not in self._schedules:
            scheduled, oracle = self._schedules[schedule] = lay_out(self.whole, schedule, self._directed)
            scheduled.graph.require_connected("the union of the schedule's rounds")
            if oracle and scheduled.union().components().any():
                log.warning(
                    "the first %d rounds of the schedule leave the graph disconnected; unless later ones "
                    "connect it, the run cannot converge",
                    len(oracle.first),
                )
        return self._schedules[schedule]

    def graph_for(self, options: Options) -> Graph:
        """The edges that a run may use. On the leader alone."""
        schedule = parse_schedule(options.schedule)
        return self._laid_out(schedule)[0].graph if schedule else self.whole

    def _scheduled_plan(
        self, weights: str, schedule: Schedule | None, pushes: bool, floods: bool
    ) -> list[Plan]:
        laid_out = self._laid_out(schedule)[0]
        scheduled = replace(laid_out, graph=weigh(laid_out.graph, weights))
        graph, union, blocks = scheduled.graph, scheduled.union(), parts.blocks(scheduled.graph, self.owners)
        own = scheduled.local_parts(blocks)
        facts = _facts(graph if union.components().any() else union, weights, floods)
        facts = replace(facts, edges=graph.edges, digest=graph.digest() + scheduled.digest())
        if own[0].facts.changes:
            degree = own[0].facts.degree
            bound = min(facts.norm, 2 * degree * float(graph.adjacency.data.max()))
            facts = replace(
                facts, round_norm=round_norm(scheduled, degree) if weights == "metropolis" else bound
            )
        facts = replace(facts, pushing=pushing(scheduled) if pushes else None)
        return [
            (block, facts, local, graph.labels[block.halo]) for block, local in zip(blocks, own, strict=True)
        ]

    def release_graph(self) -> None:
        """Forget the whole graph, so that the leader's memory too follows its own nodes."""
        self.graph, self.owners, self._schedules = None, np.zeros(0, dtype=np.int32), {}
        if self.team.size > 1:
            with suppress(AttributeError, OSError, TypeError):  # glibc keeps freed memory unless it is asked
                ctypes.CDLL(None).malloc_trim(0)


def _facts(graph: Graph, weights: str, floods: bool) -> GraphFacts:
    reach = longest_way(graph) if floods and graph.edges else graph.nodes - 1
    degree = float(graph.adjacency.data.sum()) / graph.nodes
    return GraphFacts(graph.nodes, graph.edges, *estimate(graph), degree, reach, graph.digest(), str(weights))
