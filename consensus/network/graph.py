"""This process's part of the graph. Nothing here sends anything."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from math import sqrt
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from consensus.arrays import Array, Matrix, run_sums
from consensus.hashing import label_keys, mixed
from consensus.network.routes import Route, edge_route, node_route
from consensus.topology.partition import Block

if TYPE_CHECKING:
    from consensus.topology.mixing import Pushing


#: Up to this size a dense product beats a sparse one, and spares the rank from importing SciPy.
DENSE_ENTRIES = 4096
#: The columns of an array with a row per edge: the message that leaves by it, and the one that comes in.
OUT, IN = 0, 1


class ReductionPrice(NamedTuple):
    """What one reduction costs on a network."""

    rounds: int = 0
    #: The mean number of times that an edge of the tree sends its message, and whether that is acknowledged.
    tries: float = 1.0
    acknowledged: bool = False


FREE = ReductionPrice()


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
    reduction: ReductionPrice = FREE
    round_norm: float | None = None  # under a schedule, `norm` of a single round
    pushing: Pushing | None = None  # for the methods that push mass along the edges
    #: Whether each node's weights in and out are equal in every round, as they are on two-way edges.
    is_balanced: bool = True

    @property
    def crossing_time(self) -> float:
        """The iterations in which the slowest wave on the graph turns by about a radian."""
        return sqrt(self.norm / self.gap) if self.edges else 0.0


class LocalGraph:
    """Arrays have a row for each node here, or for each directed edge out of those nodes."""

    def __init__(
        self, block: Block, facts: GraphFacts, labels: Array | None = None, tree: Array | None = None
    ) -> None:
        """`labels` are of the block's nodes, then its halo. `tree` has a reduction's messages by edge."""
        self.tree = np.zeros(len(block.columns), np.int8) if tree is None else tree
        self.block = block
        self.facts = facts
        self.rows = len(block.nodes)
        self.labels = np.r_[block.nodes, block.halo] if labels is None else labels
        self.node_route = node_route(block)

    @property
    def nodes(self) -> Array:
        """The position in the whole graph of each node here."""
        return self.block.nodes

    @cached_property
    def keys(self) -> Array:
        """Of the labels, by which another run on another graph knows the same node."""
        return label_keys(self.labels)

    @property
    def node_keys(self) -> Array:
        return self.keys[: self.rows]

    @cached_property
    def edge_keys(self) -> Array:
        return mixed(self.keys[self.tails], self.keys[self.block.columns])

    @cached_property
    def heads(self) -> Array:
        """For each edge, the position of the node that it leads to."""
        return np.asarray(np.r_[self.block.nodes, self.block.halo][self.block.columns])

    @cached_property
    def tails(self) -> Array:
        """For each edge, the row of the node that it leaves."""
        return np.repeat(np.arange(self.rows, dtype=np.int32), np.diff(self.block.starts))

    @cached_property
    def weights(self) -> Array:
        """The weight of each edge, as a column."""
        return self.block.weights[:, None]

    @cached_property
    def degrees(self) -> Array:
        """The weighted degree of each node, as a column."""
        return np.bincount(self.tails, self.block.weights, self.rows).astype(float)[:, None]

    @property
    def sides(self) -> Array:
        """For each edge, +1 if its node comes before the other end in node order, and else −1."""
        return np.where(self.nodes[self.tails] < self.heads, 1.0, -1.0)

    def sum_edges(self, by_edge: Array) -> Array:
        """Return, for each node, the sum of the rows of its edges."""
        return run_sums(by_edge, self.block.starts)

    @cached_property
    def edge_route(self) -> tuple[Route, Array]:
        return edge_route(self.block, self.tails)

    @cached_property
    def route_places(self) -> Array:
        """For each row of the edges' route, its place in a flattened array of OUT and IN."""
        route, reverse = self.edge_route
        edges = np.arange(len(self.tails))
        places = np.zeros(route.rows, int)
        places[reverse], places[edges] = 2 * edges + IN, 2 * edges + OUT
        return places

    def laplacian_rows(self) -> Matrix:
        block = self.block
        own = np.arange(self.rows)
        shape = (self.rows, self.rows + len(block.halo))
        if shape[0] * shape[1] <= DENSE_ENTRIES or self.rows == 1:
            dense = np.zeros(shape)
            dense[self.tails, block.columns] = -block.weights
            dense[own, own] = self.degrees[:, 0]
            return dense
        from scipy import sparse

        adjacency = sparse.csr_array((block.weights, block.columns, block.starts), shape=shape)
        return sparse.diags_array(adjacency.sum(axis=1), shape=shape, format="csr") - adjacency

    def edges_of(self, node: int) -> slice:
        row = self._rows_by_node.get(node)
        return slice(0) if row is None else slice(*self.block.starts[row : row + 2])

    @cached_property
    def _rows_by_node(self) -> dict[int, int]:
        return {node: row for row, node in enumerate(self.nodes.tolist())}

    @cached_property
    def columns(self) -> dict[int, tuple[Array, Array]]:
        """The nonzeros of L in this process's rows, by the node of their column."""
        own = np.arange(self.rows)
        rows, values = np.r_[own, self.tails], np.r_[self.degrees[:, 0], -self.block.weights]
        nodes = np.r_[self.nodes, self.heads]
        order = np.argsort(nodes, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(nodes[order])) + 1)
        return {int(nodes[group[0]]): (rows[group], values[group, None]) for group in groups}
