"""The network as a method sees it. This class runs in one process; `halo` extends it over ranks."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from consensus.arrays import Array
from consensus.network.ledger import Communication
from consensus.network.relay import Relay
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


class Network:
    """Moves rows between neighbouring nodes, and counts everything that it moves."""

    def __init__(self, block: Block, facts: GraphFacts) -> None:
        self.block = block
        self.facts = facts
        self.ledger = Communication()
        self.relay: Relay | None = None
        self.rows = len(block.nodes)
        self.ranks = 1
        self.rank_messages = self.rank_bytes = 0
        self.waited = 0.0
        self._directed_edges = 2 * facts.edges
        self._product: Callable[[Array], Array] = self._laplacian_rows().dot

    def laplacian(self, v: Array) -> Array:
        """This process's rows of L v. One exchange."""
        return self._product(self.exchange(v))

    def exchange(self, v: Array) -> Array:
        """Send each row to its node's neighbours; return own rows, then the halo's, until the next call."""
        if self.relay is not None and self.relay.active:
            return self._exchange_with_signal(v, self.relay)
        ledger = self.ledger
        ledger.exchanges += 1
        ledger.messages += self._directed_edges
        ledger.bytes += self._directed_edges * 8 * v.shape[1]
        return self._with_halo(v)

    def _exchange_with_signal(self, v: Array, relay: Relay) -> Array:
        signal, self.relay = relay.outgoing(), None
        both = self.exchange(np.hstack([v, signal]))
        self.relay = relay
        self.ledger.stopping_bytes += self._directed_edges * 8 * signal.shape[1]
        relay.incoming(both[:, v.shape[1] :])
        return np.ascontiguousarray(both[:, : v.shape[1]])

    @contextmanager
    def setup(self) -> Iterator[None]:
        """Book the exchanges made inside as set-up, apart from the iterations' own."""
        ledger, relay, inside = self.ledger, self.relay, Communication()
        self.ledger, self.relay = inside, None
        try:
            yield
        finally:
            self.ledger, self.relay = ledger, relay
            ledger.setup_exchanges += inside.total_exchanges
            ledger.setup_messages += inside.total_messages
            ledger.setup_bytes += inside.total_bytes
            ledger.reductions += inside.reductions

    def whisper(self, node: int, delta: Array) -> tuple[Array, Array, Array] | None:
        """One node sends `delta` to its neighbours, and no other node speaks. Every rank calls this.

        Only the owner's `delta` is read. Returns the rows here that hear it, their entries in the
        node's column of L, and `delta`; or None where nobody hears.
        """
        degree = int(self._all_degrees[node])
        self.ledger.exchanges += 1
        self.ledger.messages += degree
        self.ledger.bytes += degree * delta.nbytes
        column = self._columns.get(node)
        return None if column is None else (*column, self._deliver(node, delta))

    def sum(self, values: Any) -> Array:
        """Add an array over all processes. One reduction."""
        self.ledger.reductions += 1
        return self._reduce(np.array(values, dtype=float), "sum")

    def max(self, values: Any) -> Array:
        """The entrywise maximum of an array over all processes. One reduction."""
        self.ledger.reductions += 1
        return self._reduce(np.array(values, dtype=float), "max")

    @cached_property
    def tails(self) -> Array:
        """For each directed edge out of this process's nodes, its row; `block.columns` is its other end."""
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

    def close(self) -> None:
        """Release whatever the transport holds."""

    def _laplacian_rows(self) -> Any:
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

    @cached_property
    def _columns(self) -> dict[int, tuple[Array, Array]]:
        """The nonzeros of L in this process's rows, by the node of their column."""
        own = np.arange(self.rows)
        rows, values = np.r_[own, self.tails], np.r_[self.degrees[:, 0], -self.block.weights]
        nodes = np.r_[self.block.nodes, self.block.halo][np.r_[own, self.block.columns]]
        order = np.argsort(nodes, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(nodes[order])) + 1)
        return {int(nodes[group[0]]): (rows[group], values[group, None]) for group in groups}

    @cached_property
    def _all_degrees(self) -> Array:
        degrees = np.zeros(self.facts.nodes)
        degrees[self.block.nodes] = np.diff(self.block.starts)
        return self._reduce(degrees, "sum")

    def plan_whispers(self) -> None:
        """Learn every node's degree, by which `whisper` counts messages. One reduction."""
        self.ledger.reductions += 1
        self._all_degrees  # noqa: B018

    def _with_halo(self, v: Array) -> Array:
        return v

    def _deliver(self, node: int, delta: Array) -> Array:
        return delta

    def _reduce(self, values: Array, operation: str) -> Array:
        return values
