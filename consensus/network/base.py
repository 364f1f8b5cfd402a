"""The network as a method sees it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from math import prod, sqrt

import numpy as np
from numpy.typing import ArrayLike

from consensus.arrays import Array, Matrix, Operator
from consensus.caching import collective_property
from consensus.errors import InputError
from consensus.network.channel import Channel
from consensus.network.conditions.schedule import Timetable
from consensus.network.flood import Flood
from consensus.network.ledger import Communication
from consensus.network.routes import Route, edge_route, node_route
from consensus.network.transport import Transport
from consensus.topology.mixing import Pushing
from consensus.topology.partition import Block

#: Up to this size a dense product beats a sparse one, and spares the rank from importing SciPy.
DENSE_ENTRIES = 4096


@dataclass(frozen=True)
class GraphFacts:
    """The few numbers about the whole graph that every rank knows."""

    nodes: int
    edges: int
    gap: float  # lambda_2; an estimate on large graphs
    norm: float  # an upper bound on lambda_max
    norm_floor: float  # a lower bound on it; the same as `norm` on small graphs
    degree: float  # the mean weighted degree
    reach: int  # an upper bound on the diameter
    digest: str
    weights: str  # the weighting scheme
    round_norm: float | None = None  # under a schedule, `norm` of a single round
    pushing: Pushing | None = None  # for the methods that push mass along the edges

    @property
    def crossing_time(self) -> float:
        """The iterations in which the slowest wave on the graph turns by about a radian."""
        return sqrt(self.norm / self.gap) if self.edges else 0.0


class Network:
    """Moves rows between neighbouring nodes. Each message travels, and is counted, in its own type."""

    #: About how many rounds news takes to cross an edge.
    slowness = 1.0
    #: Whether messages carry errors that do not shrink as the method converges.
    blurs = False
    #: Which edges are up in which round, unless all are in every round.
    timetable: Timetable | None = None
    #: Whether nodes step without waiting for their neighbours.
    asynchronous = False
    #: Of the block's nodes, then of its halo.
    labels: Array

    def __init__(self, block: Block, facts: GraphFacts, transport: Transport | None = None) -> None:
        self.block, self.facts, self.rows = block, facts, len(block.nodes)
        self.transport = transport or Transport()
        self.channel = Channel(self.transport, facts.nodes, facts.edges, len(block.columns))
        self._node_route = node_route(block)
        self._product: Operator = self._laplacian_rows().dot

    @property
    def ledger(self) -> Communication:
        return self.channel.ledger

    @property
    def perfect(self) -> Network:
        """The same graph and ledger, without codec or faults."""
        return self

    @property
    def runs_free(self) -> bool:
        """Whether the ranks are out of step, so that none may make a global call of its own accord."""
        return self.asynchronous and self.transport.ranks > 1

    def laplacian(self, v: Array) -> Array:
        """This process's rows of L v. One exchange."""
        if type(v) is not np.ndarray or v.ndim != 2 or len(v) != self.rows:
            return in_rows(self.laplacian, v, self.rows, "node")
        return self._product(self.channel.carry(self._node_route, v))

    def exchange(self, v: Array) -> Array:
        """Send each row to its node's neighbours; return own rows, then the halo's, until the next call."""
        return in_rows(lambda rows: self.channel.carry(self._node_route, rows), v, self.rows, "node")

    def exchange_edges(self, messages: Array) -> Array:
        """Send one row along each directed edge; return for each the row that came back. One exchange."""
        route, reverse = self.edge_route
        return in_rows(lambda rows: self.channel.carry(route, rows)[reverse], messages, len(reverse), "edge")

    def sum_edges(self, by_edge: Array) -> Array:
        """For each node here, the sum of the rows of its edges. Nothing is sent."""
        if len(by_edge) == 0:  # a node alone
            return np.zeros((1, *by_edge.shape[1:]))
        return np.add.reduceat(by_edge, self.block.starts[:-1], dtype=np.result_type(by_edge, float))

    def multicast(self, node: int, message: Array) -> tuple[Array, Array, Array] | None:
        """One node sends `message` to its neighbours, and no other node speaks. Every rank calls this.

        Only the owner's `message` is read. Returns the rows here that hear it, their entries in the
        node's column of L, and the message; or None where nobody hears.
        """
        heard = self.channel.multicast(node, int(self.all_degrees[node]), self._edges_of(node), message)
        column = self._columns.get(node)
        return None if column is None else (*column, heard)

    def sum(self, values: ArrayLike) -> Array:
        """Add an array over all processes. One reduction."""
        return self.channel.reduce(values, "sum")

    def max(self, values: ArrayLike) -> Array:
        """The entrywise maximum of an array over all processes. One reduction."""
        return self.channel.reduce(values, "max")

    @contextmanager
    def setup(self) -> Iterator[None]:
        """Book the exchanges made inside as set-up, apart from the iterations' own."""
        channel = self.channel
        channel.settle()
        ledger, flood, inside = channel.ledger, channel.flood, Communication()
        channel.ledger, channel.flood = inside, None
        try:
            yield
            channel.settle()
        finally:
            channel.ledger, channel.flood = ledger, flood
            ledger.setup_exchanges += inside.total_exchanges
            ledger.setup_messages += inside.total_messages
            ledger.setup_bytes += inside.total_bytes
            ledger.lost += inside.lost
            ledger.ack_bytes += inside.ack_bytes
            ledger.reductions += inside.reductions
            ledger.reduction_bytes += inside.reduction_bytes

    def start_flood(self, x: Array, figures: Array) -> None:
        """Let the coming exchanges spread the maxima of `figures`, and of the gaps in x across edges."""

        def ends(route: Route) -> tuple[Array | slice, Array]:
            by_node = route is self._node_route
            return (slice(None), self.block.columns) if by_node else (self.tails, self.edge_route[1])

        self.channel.flood = Flood(self.block.starts, ends, self.facts.reach, x, figures)

    @property
    def nodes(self) -> Array:
        """The position in the whole graph of each node here."""
        return self.block.nodes

    @cached_property
    def heads(self) -> Array:
        """For each directed edge out of this process's nodes, the position of the node that it leads to."""
        return np.asarray(np.r_[self.block.nodes, self.block.halo][self.block.columns])

    @property
    def weights(self) -> Array:
        """The weight of each directed edge, as a column."""
        return self.block.weights[:, None]

    @cached_property
    def tails(self) -> Array:
        """For each directed edge out of this process's nodes, the row of the node that it leaves."""
        return np.repeat(np.arange(self.rows, dtype=np.int32), np.diff(self.block.starts))

    @cached_property
    def degrees(self) -> Array:
        """The weighted degree of each node here, as a column."""
        return np.bincount(self.tails, self.block.weights, self.rows).astype(float)[:, None]

    def apply(self, with_halo: Array) -> Array:
        """L times rows that `exchange` already brought. Nothing is sent."""
        return self._product(with_halo)

    def neighbour_sum(self, with_halo: Array) -> Array:
        """The weighted sum over each node's neighbours of rows that `exchange` already brought."""
        total: Array = self.degrees * with_halo[: self.rows]
        total -= self._product(with_halo)
        return total

    def pause(self) -> None:
        """Leave no message on its way, and the ledger up to date. Every process calls this."""
        self.channel.settle()

    def close(self) -> None:
        self.transport.close()

    @cached_property
    def edge_route(self) -> tuple[Route, Array]:
        return edge_route(self.block, self.tails)

    def _laplacian_rows(self) -> Matrix:
        block, own = self.block, np.arange(self.rows)
        shape = (self.rows, self.rows + len(block.halo))
        if shape[0] * shape[1] <= DENSE_ENTRIES or self.rows == 1:
            dense = np.zeros(shape)
            dense[self.tails, block.columns] = -block.weights
            dense[own, own] = self.degrees[:, 0]
            return dense
        from scipy import sparse

        adjacency = sparse.csr_array((block.weights, block.columns, block.starts), shape=shape)
        return sparse.diags_array(adjacency.sum(axis=1), shape=shape, format="csr") - adjacency

    def _edges_of(self, node: int) -> slice:
        row = self._rows_by_node.get(node)
        return slice(0) if row is None else slice(*self.block.starts[row : row + 2])

    @cached_property
    def _rows_by_node(self) -> dict[int, int]:
        return {node: row for row, node in enumerate(self.nodes.tolist())}

    @cached_property
    def _columns(self) -> dict[int, tuple[Array, Array]]:
        """The nonzeros of L in this process's rows, by the node of their column."""
        own = np.arange(self.rows)
        rows, values = np.r_[own, self.tails], np.r_[self.degrees[:, 0], -self.block.weights]
        nodes = np.r_[self.block.nodes, self.block.halo][np.r_[own, self.block.columns]]
        order = np.argsort(nodes, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(nodes[order])) + 1)
        return {int(nodes[group[0]]): (rows[group], values[group, None]) for group in groups}

    @collective_property
    def all_degrees(self) -> Array:
        """Every node's number of neighbours, by which `multicast` counts messages. One reduction."""
        degrees = np.zeros(self.facts.nodes)
        degrees[self.block.nodes] = np.diff(self.block.starts)
        return self.sum(degrees)


def in_rows(send: Operator, messages: ArrayLike, count: int, owner: str) -> Array:
    """Send messages of any shape as flat rows."""
    array = np.asarray(messages)
    if array.shape[:1] != (count,) or array.dtype.kind not in "biufc":
        raise InputError(
            f"a method sent an array of shape {array.shape} and type {array.dtype}: "
            f"send numbers, with one row for each {owner} here, of which there are {count}"
        )
    arrived = send(array.reshape(count, prod(array.shape[1:])))
    return arrived.reshape(len(arrived), *array.shape[1:])
