"""A cost on the difference across each edge."""

from __future__ import annotations

import inspect
from collections.abc import Hashable, Mapping
from dataclasses import replace
from operator import eq
from typing import Any

import numpy as np

from consensus.arrays import Array, is_sparse
from consensus.couplings.base import Coupling, Reading, Site, as_rows
from consensus.couplings.ties import COST, Ties, ranks_within
from consensus.errors import ConsensusError, InputError, users_traceback
from consensus.functions.base import Function, as_function
from consensus.hashing import mixed
from consensus.network.graph import LocalGraph
from consensus.problem.foreign import is_function
from consensus.problem.local import Stack, stacks_of
from consensus.problem.parts import batches
from consensus.topology.graph import Graph, arc_keys, as_labels
from consensus.topology.partition import Block

Pair = tuple[Hashable, Hashable]


class EdgeCost(Coupling):
    """Each edge (i, j), with i before j in node order, adds cost(A_ij x_i − A_ji x_j).

    cost: any function or set; one for all edges, or a mapping or a callable by edge. None is no cost.
        A mapping's key (j, i) turns the difference round
    maps: `maps[i, j]` is A_ij, from a mapping or a callable (default: the identity)

    >>> pull = consensus.couplings.EdgeCost(L1(1))
    >>> consensus.solve("path:2", SquaredL2(1, [[0.0], [6.0]]), coupling=pull).x.round(6)
    array([1., 5.])
    """

    def __init__(self, cost: Any, maps: Any = None) -> None:
        if isinstance(cost, type):
            raise InputError(
                f"EdgeCost was given the class {cost.__name__}: call it, as in {cost.__name__}(1.0)"
            )
        self.cost, self.maps = cost, maps

    def among(self, positions: Mapping[Hashable, int]) -> EdgeCost:
        def kept(given: Any) -> Any:
            if not isinstance(given, Mapping):
                return given
            return {pair: value for pair, value in given.items() if all(end in positions for end in pair)}

        return EdgeCost(kept(self.cost), kept(self.maps))

    def plan(self, graph: Graph, blocks: list[Block]) -> list[Any]:
        if not (callable(self.cost) or isinstance(self.cost, Mapping)):
            raise InputError("EdgeCost's cost must be a function, or a mapping or a callable by edge")
        for what, given in (("cost", self.cost), ("maps", self.maps)):
            if isinstance(given, Mapping):
                edges = set(
                    zip(
                        graph.labels[graph.tails].tolist(),
                        graph.labels[graph.adjacency.indices].tolist(),
                        strict=True,
                    )
                )
                for pair in (pair for pair in given if pair not in edges):
                    raise InputError(
                        f"EdgeCost's {what} has an entry for {pair!r}, which is no edge of the graph: "
                        "remove it, or add the edge"
                    )
        return [None] * len(blocks)

    def _costs(self, pairs: list[Pair], sides: Array) -> tuple[list[Function | None], Array]:
        """Return each directed edge's cost, and +1 where its own node comes first in that cost's key."""
        found: dict[Pair, Function | None] = {}
        keys = [
            self._key(pair if side > 0 else pair[::-1])
            for pair, side in zip(pairs, sides.tolist(), strict=True)
        ]
        for key in dict.fromkeys(keys):
            own = _of_edge(self.cost, key)
            found[key] = None if own is None else _one_function(own, f"the edge {key!r}")
        return [found[key] for key in keys], np.where(list(map(eq, keys, pairs)), 1.0, -1.0)

    def _key(self, pair: Pair) -> Pair:
        """Return the edge as a mapping of costs has it."""
        if not isinstance(self.cost, Mapping):
            return pair
        listed = [key for key in (pair, pair[::-1]) if key in self.cost]
        given = [key for key in listed if self.cost[key] is not None]
        if not listed:
            raise InputError(f"EdgeCost's cost has no entry for the edge {pair!r}: add one, or None")
        if len(given) > 1:
            raise InputError(
                f"EdgeCost's cost has both {pair!r} and {pair[::-1]!r}, and an edge has one cost: "
                "keep one key, or give the other in a second EdgeCost"
            )
        return (given or listed)[0]

    def read(self, graph: LocalGraph, plan: None) -> Reading:
        ends = graph.labels[graph.tails], graph.labels[graph.block.columns]
        edges, stacks, maps = np.arange(len(graph.tails)), list[Stack](), None
        sides = graph.sides
        if not is_function(self.cost) or self.maps is not None:
            pairs = list(zip(*(own.tolist() for own in ends), strict=True))
        if is_function(self.cost):
            stacks = [(edges, [term.take(0 * edges) for term in _one_function(self.cost, "all edges").terms])]
        else:
            costs, sides = self._costs(pairs, graph.sides)
            edges = np.array([edge for edge, cost in enumerate(costs) if cost is not None], int)
            stacks = stacks_of([cost.terms for cost in costs if cost is not None])
        tails, dims = graph.tails[edges], []
        if self.maps is not None:
            given = ((pairs[edge], _of_edge(self.maps, pairs[edge])) for edge in edges.tolist())
            maps = [None if own is None else as_rows(own, f"the map of {pair!r}") for pair, own in given]
            dims = [
                (int(row), own.shape[1], f"the map of {pairs[edge]!r}")
                for row, edge, own in zip(tails, edges, maps, strict=True)
                if own is not None
            ]

        def named(number: int) -> str:
            return f"({ends[0][edges[number]]}, {ends[1][edges[number]]})"

        def ties(site: Site, first_extra: int) -> Ties:
            from scipy import sparse

            widths = site.dims[tails]
            if maps is None:
                matrix = site.picking(
                    np.repeat(site.starts[tails], widths)
                    + ranks_within(np.repeat(np.arange(len(edges)), widths))
                )
            else:
                own = [
                    sparse.eye_array(dim) if m is None else m
                    for m, dim in zip(maps, widths.tolist(), strict=True)
                ]
                matrix, widths = site.side_by_side(own, tails), np.array([m.shape[0] for m in own], int)
            for rows, terms in stacks:
                for dim in {term.dim for term in terms} - {None}:
                    for number in rows[widths[rows] != dim][:1]:
                        raise InputError(
                            f"the cost of the edge {named(number)} takes {dim} numbers, "
                            f"but its first node shows {widths[number]}: make them match"
                        )
            labels = (
                as_labels([f"pair {named(n)}" for n in range(len(edges))])
                if any(
                    t.role in ("other", "smooth") and hasattr(t, "objects")
                    for _, terms in stacks
                    for t in terms
                )
                else edges
            )
            found = Ties.direct(
                matrix,
                COST,
                widths,
                edges,
                tails,
                sides[edges],
                ranks_within(np.repeat(np.arange(len(edges)), widths)),
            )
            pair = np.sort([graph.nodes[tails], graph.heads[edges]], axis=0)
            keys = mixed(mixed(arc_keys(*pair).astype(np.uint64), 0)[found.block], found.label)
            costs = list(batches(stacks, widths.cumsum() - widths, widths, labels))
            return replace(found, costs=costs, equation=keys, holders=np.full(len(keys), 2))

        return Reading(dims, ties, np.zeros(0, int))


def _one_function(given: Any, where: str) -> Function:
    try:
        function = as_function(given)
    except InputError as error:
        raise InputError(f"the cost of {where}: {error}") from None
    if function.count is not None:
        raise InputError(
            f"the cost of {where} is stacked: give one function, or a mapping or a callable by edge"
        )
    return function


def _of_edge(given: Any, pair: Pair) -> Any:
    """A callable may take the two nodes, or the pair. One matrix serves all edges."""
    if isinstance(given, Mapping):
        return given.get(pair)
    if not callable(given) or is_sparse(given):
        return given
    try:
        inspect.signature(given).bind(*pair)
    except (TypeError, ValueError):
        arguments: tuple[Any, ...] = (pair,)
    else:
        arguments = pair
    try:
        return given(*arguments)
    except Exception as error:
        kind = InputError if isinstance(error, InputError) else ConsensusError
        raise kind(
            f"the edge {pair!r} raised {type(error).__name__}: {error}{users_traceback(error)}"
        ) from None
