"""The graph, laid out on the ranks. Only the leader ever holds all of it."""

from __future__ import annotations

import copy
import ctypes
import os
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from consensus.arrays import Array
from consensus.caching import collective_property
from consensus.driver.options import Options, listed_columns
from consensus.errors import InputError, log, muted
from consensus.formats.graphs import GraphSource
from consensus.formats.schedules import Oracle, Schedule, lay_out, parse_schedule
from consensus.hashing import label_keys, mixed
from consensus.methods.traits import traits_of
from consensus.mpi import topology
from consensus.mpi.team import Team
from consensus.network.base import Network
from consensus.network.channel import Channel
from consensus.network.conditions import Conditions
from consensus.network.conditions.compression import parse_codec
from consensus.network.conditions.faults import Faults
from consensus.network.conditions.pace import FreePace, Pace, SimulatedPace, parse_speeds
from consensus.network.conditions.schedule import AlwaysUp, OnSchedule
from consensus.network.graph import GraphFacts, LocalGraph
from consensus.profiling import READING
from consensus.topology import partition as parts
from consensus.topology.graph import Graph
from consensus.topology.scheduled import LocalSchedule, Scheduled, ScheduleFacts
from consensus.topology.schedules import Listed
from consensus.topology.weights import WeightMatrix, weigh

if TYPE_CHECKING:
    from consensus.network.sweeps import Sweeps
    from consensus.topology.trees import TreePart


class RankPlan(NamedTuple):
    """One process's part of the graph, under one set of weights and conditions."""

    block: parts.Block
    facts: GraphFacts
    schedule: LocalSchedule | None
    halo_labels: Array
    tree: Array


class KnownPlacement(NamedTuple):
    """What a later run on the same graph and ranks need not work out again."""

    identity: tuple[object, ...]
    owners: Array
    plans: dict[Hashable, RankPlan]


class Placement:
    """Which rank owns which node, and the source of each run's network."""

    def __init__(
        self, team: Team, graph: GraphSource, options: Options | None = None, *, in_parts: bool = False
    ) -> None:
        """Read the graph and deal out its nodes. With `in_parts`, the graph need not be connected."""
        self._in_parts = in_parts
        given = options or Options()
        self.team = team
        team.watchdog.timeout, team.watchdog.aborts = given.stall_timeout, given.abort_on_stall
        #: The bytes of each reduction that prepared the data, which the ledger of `solve` includes.
        self.reductions: list[int] = []
        self._plans: dict[Hashable, RankPlan] = {}
        self._directed = given.directed
        self._columns = listed_columns(given.schedule_columns)
        self._schedules: dict[Schedule | None, tuple[Scheduled, Oracle | None]] = {}
        self.graph: Graph | None = None
        self.owners = np.zeros(0, dtype=np.int32)
        #: For the placement of some of the nodes: that of all, and which nodes those are.
        self._origin: tuple[Placement, Array] | None = None
        earlier: KnownPlacement | None = getattr(given.start, "_layout", None)
        by_hosts = isinstance(given.partition, str) and given.partition == "hosts"
        partition = None if by_hosts else given.partition
        team.require_same({"placement by hosts": by_hosts, "kind of graph": topology.is_communicator(graph)})
        if by_hosts and team.survives:
            raise team.shared(
                InputError(
                    "after a death, nodes would change hosts: leave out partition='hosts' or on_failure"
                )
            )
        hosts = topology.hosts(team) if by_hosts else np.zeros(0, int)
        if topology.is_communicator(graph):
            if given.partition is not None or team.survives:
                raise team.shared(
                    InputError(
                        "in a communicator's graph each rank is its node: leave out partition and on_failure"
                    )
                )
            graph = cast(GraphSource, topology.adjacency(team, graph))

        def place() -> list[tuple[Array, Array, int, bool, Array, tuple[object, ...]]]:
            with team.profiler.phase(READING):
                whole = self.graph or given.load(graph)
            whole = self.graph = whole.largest_component() if given.largest_component else whole
            schedule = parse_schedule(given.schedule)
            if schedule and schedule.brings_edges and whole.components().any():  # it may only name the nodes
                whole = self.graph = self._laid_out(schedule)[0].graph
            plain = schedule is None and partition is None and not by_hosts and whole.arcs is None
            identity = (_identity(whole), in_parts, team.members) if plain else ()
            known = earlier if identity and earlier and earlier.identity[:-1] == identity else None
            if (connected := not (in_parts and whole.components().any())) and not known:
                whole.require_connected()
            owners = known.owners if known else parts.assign(whole, team.founders, partition)
            owners = parts.by_host(whole, owners, hosts) if by_hosts else owners
            self.owners, orphans = parts.among_survivors(owners, team.members)
            self._first_owners = owners
            vacant = orphans[: len(orphans) * (given.on_failure == "drop")]
            return [
                (nodes, whole.labels[nodes], whole.nodes, connected, vacant, identity)
                for nodes in parts.nodes_by_rank(self.owners)
            ]

        if team.size > 1:
            with team.together(), muted(not team.leads):
                if graph is None:
                    identity = None
                elif isinstance(graph, str | os.PathLike):
                    identity = str(graph)
                else:
                    own = given.load(graph)
                    identity = f"{own.nodes} nodes and {own.edges} edges (hash {own.digest()})"
                    self.graph = own if team.leads else None
            team.require_same({"graph": identity})
        self._first_owners = self.owners
        #: `vacant` are the nodes whose functions went with a dead rank.
        self.nodes, self.labels, self.total, self._connected, self.vacant, known = team.deal(place)
        self._identity = (*known, team.rank)
        if earlier and known and not team.any(earlier.identity != self._identity):
            self._plans = dict(earlier.plans)

    @property
    def layout(self) -> KnownPlacement:
        plain = {key: plan for key, plan in self._plans.items() if plan.schedule is None}
        return KnownPlacement(self._identity, self._first_owners, plain)

    def spread(self) -> None:
        """Give every rank the whole graph, since any of them may come to lead."""
        self.graph, self.owners = self.team.from_leader(lambda: (self.graph, self.owners))

    def among(self, team: Team, present: Array) -> Placement:
        """Return the placement of these nodes alone, on the `team` that owns them. It needs `spread`."""
        fewer = copy.copy(self)
        fewer.team = team
        fewer.graph = self.whole.among(present)
        fewer.total = len(present)
        fewer.owners = np.unique(self.owners[present], return_inverse=True)[1].astype(np.int32)
        fewer.nodes = np.flatnonzero(fewer.owners == team.rank)
        fewer.labels = fewer.whole.labels[fewer.nodes]
        fewer.vacant = present[:0]
        fewer._origin = (self, present)
        vars(fewer).pop("_tree", None)
        fewer._connected = not (self._in_parts and fewer.whole.components().any())
        fewer._plans, fewer._schedules, fewer._identity = {}, {}, ()
        return fewer

    @cached_property
    def positions(self) -> dict[Hashable, int]:
        """By label, where the nodes of `among` stand in the graph of all."""
        assert self._origin is not None
        return dict(zip(self.whole.labels.tolist(), self._origin[1].tolist(), strict=True))

    @property
    def whole(self) -> Graph:
        """The whole graph: on the leader alone, and until it is released."""
        assert self.graph is not None
        return self.graph

    def network_for(
        self, options: Options, kind: type[Channel] = Channel, pace: Pace | None = None
    ) -> Network:
        """Return a new network with an empty ledger, under the conditions of one run.

        The caller closes it.
        """
        schedule = parse_schedule(options.schedule)
        pushes = options.method is not None and traits_of(options.method_class).pushes
        faults = options.faults_of_messages or Faults()
        key = (
            options.weights or "unit",
            schedule,
            options.directed,
            pushes,
            options.stopping != "global",
            faults,
        )
        if key not in self._plans:
            self._plans[key] = self.team.deal(lambda: self._plan(*key))
        block, facts, local, halo, tree = self._plans[key]
        oracle = self._laid_out(schedule)[1] if schedule and self.team.leads else None

        def fetch(first: int, count: int) -> Listed:
            rounds = self.team.from_leader(lambda: cast(Oracle, oracle).rounds(first, count))
            return rounds.among(self._origin[1]) if self._origin else rounds

        up = OnSchedule(local, int(options.seed), fetch, len(block.sends)) if local else AlwaysUp()
        with self.team.agreed():
            if options.asynchronous or options.stopping != "global":
                from consensus.driver.setup.servable import require_servable

                require_servable(options, up.facts, self.total, self.team.size, self._connected)
        graph = LocalGraph(
            block, facts, np.concatenate([self.labels, halo]) if len(halo) else self.labels, tree
        )
        channel = kind(graph, self.team.transport(block))
        if options.asynchronous and pace is None:
            speeds = np.array(parse_speeds(options.speeds) or [1.0] * self.total)
            pace = FreePace(channel) if self.team.size > 1 else SimulatedPace(graph, speeds, faults.sleep > 0)
        conditions = Conditions(up, faults, parse_codec(options.compress), pace or Pace(), int(options.seed))
        network = Network(channel, conditions)
        network.sweeps = lambda: self._sweeps(channel)
        return network

    def _sweeps(self, channel: Channel) -> Sweeps:
        from consensus.network.sweeps import Sweeps

        return Sweeps(channel, self._tree, self.team.rank)

    @collective_property
    def _tree(self) -> TreePart:
        """This rank's part of the shallowest tree. Few methods need it, so it is dealt when one asks."""
        from consensus.topology.trees import shallowest

        return self.team.deal(
            lambda: shallowest(self.whole if self._connected else self.whole.bridged()).parts(self.owners)
        )

    def _plan(
        self,
        weights: str,
        schedule: Schedule | None,
        directed: bool,
        pushes: bool,
        floods: bool,
        faults: Faults,
    ) -> list[RankPlan]:
        from consensus.network.pricing import price
        from consensus.topology.distances import diameter_range
        from consensus.topology.spectrum import estimate
        from consensus.topology.trees import shallowest

        scheduled = self._laid_out(schedule)[0] if schedule or directed or pushes else None
        graph = used = weigh(scheduled.graph if scheduled else self.whole, weights)
        if scheduled:
            scheduled = replace(scheduled, graph=graph)
            used = graph if (union := scheduled.union()).components().any() else union
        used = used if self._connected else used.bridged()
        is_one_way = isinstance(weights, WeightMatrix) and weights.one_way is not None
        if is_one_way and pushes:
            raise InputError(
                "a method that pushes mass makes its own weights: leave out the matrix, or use dsgd"
            )
        heard = graph.reweighted(cast(WeightMatrix, weights).heard(graph)) if is_one_way else graph
        blocks = parts.blocks(heard, self.owners)
        tree = shallowest(used)
        # A few searches come close to the diameter of most graphs.
        reach = (
            diameter_range(used, searches=16)[1] if floods and used.edges and used.arcs is None else tree.hops
        )
        figures = *estimate(used), float(used.adjacency.data.sum()) / graph.nodes, min(reach, graph.nodes - 1)
        facts = GraphFacts(
            graph.nodes, graph.edges, *figures, graph.digest(), str(weights), price(tree, scheduled, faults)
        )
        own = scheduled.local_parts(blocks) if scheduled else [None] * len(blocks)
        if scheduled and own[0]:
            facts = _under_schedule(facts, scheduled, own[0].facts, pushes, heard)
        return [
            RankPlan(block, facts, local, graph.labels[block.halo], tree.uses(block))
            for block, local in zip(blocks, own, strict=True)
        ]

    def _laid_out(self, schedule: Schedule | None) -> tuple[Scheduled, Oracle | None]:
        if self._origin:
            with muted():
                scheduled, oracle = self._origin[0]._laid_out(schedule)
            return scheduled.among(self._origin[1]), oracle
        if schedule not in self._schedules:
            scheduled, oracle = self._schedules[schedule] = lay_out(
                self.whole, schedule, self._directed, self._columns
            )
            if not self._in_parts:
                scheduled.graph.require_connected("the union of the schedule's rounds")
            if oracle and not self._in_parts and scheduled.union().components().any():
                log.warning(
                    "the first %d rounds of the schedule leave the graph disconnected; unless later ones "
                    "connect it, the run cannot converge",
                    len(oracle.first),
                )
        return self._schedules[schedule]

    def graph_for(self, options: Options) -> Graph:
        """Return the edges that a run may use. Only the leader can."""
        schedule = parse_schedule(options.schedule)
        return self._laid_out(schedule)[0].graph if schedule else self.whole

    def graph_in_use(self, options: Options) -> Graph:
        """Return the edges that are known to carry messages. Only the leader can."""
        schedule = parse_schedule(options.schedule)
        scheduled = self._laid_out(schedule)[0] if schedule else None
        graph = (
            self.whole
            if scheduled is None
            else scheduled.graph
            if scheduled.open_ended
            else scheduled.union()
        )
        return weigh(graph, options.weights) if isinstance(options.weights, WeightMatrix) else graph

    def release_graph(self) -> None:
        """Forget the whole graph, so that the leader's memory too follows its own nodes."""
        self.graph = None
        self.owners = np.zeros(0, dtype=np.int32)
        self._schedules = {}
        if self.team.size > 1:
            with suppress(AttributeError, OSError, TypeError):  # glibc keeps freed memory unless it is asked
                ctypes.CDLL(None).malloc_trim(0)


def _identity(graph: Graph) -> tuple[str, int]:
    return graph.digest(), int(mixed(label_keys(graph.labels), np.arange(graph.nodes)).sum())


def _under_schedule(
    facts: GraphFacts, scheduled: Scheduled, rounds: ScheduleFacts, pushes: bool, heard: Graph
) -> GraphFacts:
    from consensus.topology.mixing import is_balanced, pushing, round_norm

    if rounds.one_way and not pushes:
        weights = None if facts.weights == "metropolis" else heard.adjacency.data
        facts = replace(facts, is_balanced=is_balanced(scheduled, weights))
    if rounds.changes:
        bound = min(facts.norm, 2 * rounds.degree * float(scheduled.graph.adjacency.data.max()))
        facts = replace(
            facts, round_norm=round_norm(scheduled, rounds.degree) if facts.weights == "metropolis" else bound
        )
    return replace(
        facts, digest=facts.digest + scheduled.digest(), pushing=pushing(scheduled) if pushes else None
    )
