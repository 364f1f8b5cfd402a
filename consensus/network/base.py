"""The network as a method sees it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property
from math import prod
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from consensus.arrays import Array, Operator
from consensus.caching import collective_property
from consensus.errors import InputError
from consensus.network.channel import Channel, unbilled
from consensus.network.conditions import Conditions
from consensus.network.ledger import Communication
from consensus.network.rounding import rounded_columns, rounded_sums, rounded_up

if TYPE_CHECKING:
    from consensus.network.links import Links
    from consensus.network.substitution import Substitution
    from consensus.network.sweeps import Sweeps


class Network:
    """Moves rows between neighbouring nodes, under its conditions. Each message is counted as it travels.

    A method that handles codecs and faults itself uses `links`. For any other, `Substitution` stands in.
    """

    def __init__(self, channel: Channel, conditions: Conditions | None = None) -> None:
        self.channel = self.transport = channel
        self.graph = channel.graph
        self.conditions = conditions or Conditions()
        self.block, self.facts, self.rows = self.graph.block, self.graph.facts, self.graph.rows
        self.nodes, self.sum_edges = self.graph.nodes, self.graph.sum_edges
        #: The method's finished iterations. Each message of an iteration is delayed in a queue of its own.
        self.iteration = 0
        #: Lays out the spanning tree for messages along it. Every process calls it, during set-up.
        self.sweeps: Callable[[], Sweeps]
        self._substitution: Substitution | None = None
        if self.conditions.are_perfect:
            #: L times rows that `exchange` already brought. Nothing is sent.
            self.apply: Operator = self.graph.laplacian_rows().dot
            return
        from consensus.network import substitution

        self._substitution = substitution.Substitution(self.links)
        # Two neighbours of a node may hear different things from it, so the halo has a row for each edge.
        self.block = replace(self.block, halo=self.heads, columns=self.rows + np.arange(len(self.heads)))
        self.apply = self._substitution.apply
        if norm := self.facts.round_norm:
            self.facts = replace(self.facts, norm=norm, norm_floor=min(norm, self.facts.norm_floor))

    def laplacian(self, v: Array) -> Array:
        """Return this process's rows of L v, in one exchange."""
        if type(v) is not np.ndarray or v.ndim != 2 or len(v) != self.rows:
            return _in_rows(self.laplacian, v, self.rows, "node")
        return self.apply(self._with_halo(v))

    def exchange(self, v: Array) -> Array:
        """Send each row to its node's neighbours; return own rows, then the halo's, until the next call."""
        if type(v) is np.ndarray and v.ndim == 2 and len(v) == self.rows and v.dtype.kind == "f":
            return self._with_halo(v)
        return _in_rows(self._with_halo, v, self.rows, "node")

    def exchange_edges(self, messages: Array) -> Array:
        """Send one row along each directed edge; return for each the row that came back. One exchange."""
        return _in_rows(self._from_heads, messages, len(self.tails), "edge")

    def _with_halo(self, rows: Array) -> Array:
        if self._substitution is None:
            return self.channel.carry(self.graph.node_route, rows)
        return self._substitution.with_halo(rows, self.iteration)

    def _from_heads(self, rows: Array) -> Array:
        if self._substitution is None:
            route, reverse = self.graph.edge_route
            return np.asarray(self.channel.carry(route, rows)[reverse])
        return self._substitution.from_heads(rows, self.iteration)

    def multicast(self, node: int, message: Array) -> tuple[Array, Array, Array] | None:
        """Send one node's `message` to its neighbours, while no other speaks. Every rank calls this.

        Only the owner's `message` is read. Returns the rows here that hear it, their entries in the
        node's column of L, and the message; or None where nobody hears.
        """
        if self.conditions.schedule.facts.changes or self.conditions.schedule.facts.one_way:
            raise self.refusal("multicast needs a fixed graph of two-way edges: use exchange in its place")
        degree = int(self.all_degrees[node])
        if self._substitution and not self.channel.setting_up:
            return self._substitution.multicast(node, degree, message)
        heard = self.channel.multicast(node, degree, message)
        column = self.graph.columns.get(node)
        return None if column is None else (*column, heard)

    def sum(self, values: ArrayLike) -> Array:
        """Add an array over all processes. One reduction."""
        return self.channel.reduce(values, "sum")

    def max(self, values: ArrayLike) -> Array:
        """Return the entrywise maximum of an array over all processes, in one reduction."""
        return self.channel.reduce(values, "max")

    def combine(
        self, sums: ArrayLike = (), rough: ArrayLike = (), maxima: ArrayLike = (), bounds: ArrayLike = ()
    ) -> list[Array]:
        """Reduce exact sums, sums of which five digits are enough, and maxima, in one reduction.

        The `bounds` are more maxima, which follow the others and are rounded up by at most 6%.
        """
        exact, coarse, largest = (np.ravel(np.asarray(part, float)) for part in (sums, rough, maxima))
        size = exact.nbytes + coarse.nbytes // 2 + largest.nbytes + 2 * np.size(bounds)
        largest = np.r_[largest, rounded_up(np.asarray(bounds, float), 2)]
        totals, largest = self.channel.combine(np.r_[exact, coarse], largest, lambda *totals: size)
        return [totals[: len(exact)], rounded_sums(totals[len(exact) :]), largest]

    def sum_columns(self, columns: Array) -> Array:
        """Add a matrix over all processes, to within 1e-4 of each column's largest entry. One reduction."""
        size = 2 * (columns.size + columns.shape[1])
        own = np.array(columns, float, order="C")
        return rounded_columns(self.channel.combine(own, np.zeros(0), lambda *totals: size)[0])

    def neighbour_sum(self, with_halo: Array) -> Array:
        """Return the weighted sum over each node's neighbours of rows that `exchange` already brought."""
        total: Array = self.degrees * with_halo[: self.rows]
        total -= self.apply(with_halo)
        return total

    @property
    def tails(self) -> Array:
        return self.graph.tails

    @property
    def heads(self) -> Array:
        return self.graph.heads

    @property
    def weights(self) -> Array:
        """Under a schedule, those of the last exchange's round."""
        return self.graph.weights if self._substitution is None else self._substitution.weights

    @property
    def degrees(self) -> Array:
        return self.graph.degrees if self.weights is self.graph.weights else self.sum_edges(self.weights)

    @collective_property
    def all_degrees(self) -> Array:
        """Every node's number of neighbours, by which the ledger counts a multicast. No node needs them."""
        degrees = np.zeros(self.facts.nodes)
        degrees[self.nodes] = np.diff(self.block.starts)
        return unbilled(self.channel).reduce(degrees, "sum")

    @cached_property
    def links(self) -> Links:
        from consensus.network.links import Links

        return Links(self.channel, self.conditions)

    @property
    def ledger(self) -> Communication:
        return self.channel.ledger

    @property
    def crossing_time(self) -> float:
        """The rounds in which the slowest wave on the graph turns by about a radian, waits included."""
        return self.graph.facts.crossing_time * self.conditions.hop_time

    @property
    def blurred(self) -> bool:
        """Whether messages carry errors that do not shrink as the method converges."""
        return not self.conditions.are_perfect and self.links.blurred

    def setup(self) -> AbstractContextManager[None]:
        """Book the exchanges made inside as set-up, apart from the iterations' own."""
        return self.channel.setup()

    def stop_waiting(self) -> None:
        """End the set-up of an asynchronous run. From here on an exchange gives the latest row that came."""
        assert self._substitution is not None
        self._substitution.stop_waiting()

    def pause(self) -> None:
        """Leave no message on its way, and the ledger up to date. Every process calls this."""
        self.conditions.pace.pause()
        self.channel.settle()

    def refusal(self, message: str) -> InputError:
        """Return an error that every rank raises alike, because it rests on global figures alone."""
        error = InputError(message)
        error.shared_by = self.channel.ranks
        return error

    def close(self) -> None:
        unbilled(self.channel).close()


def _in_rows(send: Operator, messages: ArrayLike, count: int, owner: str) -> Array:
    """Send messages of any shape as flat rows."""
    array = np.asarray(messages)
    if array.shape[:1] != (count,) or array.dtype.kind not in "biufc":
        raise InputError(
            f"a method sent an array of shape {array.shape} and type {array.dtype}: "
            f"send numbers, with one row for each {owner} here, of which there are {count}"
        )
    arrived = send(array.reshape(count, prod(array.shape[1:])))
    return arrived.reshape(len(arrived), *array.shape[1:])
