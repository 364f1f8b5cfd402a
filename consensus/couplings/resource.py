"""Sums over the nodes that must meet a total. Each edge carries a flow of what is summed."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from consensus.arrays import Array, Sparse, as_floats
from consensus.couplings.base import Coupling, Reading, Site, as_rows, by_label, of_node, require_for_nodes
from consensus.couplings.ties import FLOW, NONE, Ties
from consensus.errors import InputError, unknown
from consensus.functions import Box
from consensus.network.graph import LocalGraph
from consensus.problem.composite import Composite
from consensus.problem.parts import Batch
from consensus.topology.graph import Graph
from consensus.topology.partition import Block

SENSES = ("==", "<=")


class Resource(Coupling):
    """Σ_i A_i x_i equals `total`, or with `sense="<="` stays within it.

    `matrices[node]` is A_i, from a mapping, a sequence in node order, or a callable. None is a node that
    takes no part. The result's `prices` are the rates at which the least objective grows with `total`.

    >>> demand = consensus.couplings.Resource([[[1.0]]] * 3, [7.0])
    >>> result = consensus.solve("ring:3", [SquaredL2(c) for c in (1, 2, 4)], coupling=demand)
    >>> result.x.round(6), result.prices.round(6)
    (array([4., 2., 1.]), array([4.]))
    """

    spans = True

    def __init__(self, matrices: Any, total: Any, sense: str = "==") -> None:
        if not isinstance(sense, str) or sense not in SENSES:
            hint = " For at least a total, negate the matrices and the total" * (str(sense) == ">=")
            raise InputError(f"{unknown('sense of a Resource', sense, SENSES)}.{hint}")
        self.matrices, self.total, self.sense = (
            matrices,
            as_floats(total, "the Resource's total").ravel(),
            sense,
        )

    def among(self, positions: Mapping[Hashable, int]) -> Resource:
        return Resource(by_label(self.matrices, positions), self.total, self.sense)

    def plan(self, graph: Graph, blocks: list[Block]) -> list[Any]:
        require_for_nodes(
            self.matrices,
            graph,
            "the Resource's list of matrices"
            if not isinstance(self.matrices, Mapping)
            else "the Resource's mapping",
        )
        return [None] * len(blocks)

    def read(self, graph: LocalGraph, plan: None) -> Reading:
        count, matrices = len(self.total), []
        for position, label in zip(graph.nodes.tolist(), graph.labels.tolist(), strict=False):
            given = of_node(self.matrices, position, label, "the Resource's mapping")
            matrices.append(
                np.zeros((count, 0)) if given is None else as_rows(given, f"the matrix of node {label!r}")
            )
            if matrices[-1].shape[0] != count:
                raise InputError(
                    f"the Resource's total has {count} entries, "
                    f"but the matrix of node {label!r} has {matrices[-1].shape[0]} rows: make them match"
                )

        def ties(site: Site, first_extra: int) -> Ties:
            rows, edges = np.tile(np.arange(count), graph.rows), np.repeat(np.arange(len(graph.tails)), count)
            ports = graph.tails[edges] * count + np.tile(np.arange(count), len(graph.tails))
            matrix, limit = site.side_by_side(matrices, np.arange(graph.rows)), self.sense == "<="
            offset, owners = self.total[rows] / graph.facts.nodes, np.repeat(np.arange(graph.rows), count)
            spread, leads = np.full(len(edges), float(graph.facts.edges)), np.ones(len(edges), bool)
            found = flows(
                graph, matrix, offset, owners, (ports, edges, spread, leads), rows, np.full(count, limit)
            )
            return replace(found, equation=rows.astype(np.uint64))

        dims = [
            (row, own.shape[1], "its matrix in the Resource")
            for row, own in enumerate(matrices)
            if own.shape[1]
        ]
        return Reading(dims, ties, np.zeros(0, int))


def flows(
    graph: LocalGraph,
    matrix: Sparse,
    offset: Array,
    owners: Array,
    entries: tuple[Array, Array, Array, Array],
    rows: Array,
    at_most: Array,
) -> Ties:
    """`entries` has each flow's port, edge, `spread` and `leads`.

    Under a limit, each port gets one more flow that leads nowhere and takes up the slack. A port on no
    edge gets one that must be zero.
    """
    ports, edges, spread, leads = entries
    limited = bool(at_most.any())
    alone = np.flatnonzero((np.bincount(ports, minlength=len(offset)) == 0) | limited)
    port, edge, ones = np.r_[ports, alone], np.r_[edges, np.full(len(alone), NONE)], np.ones(len(alone))
    slack = Composite([Box(-np.inf if limited else 0.0, 0.0)], len(alone), 1)
    costs = [Batch.of(len(ports) + np.arange(len(alone))[:, None], slack)] if len(alone) else []
    by_entry = (
        port,
        np.full(len(port), FLOW),
        edge,
        owners[port],
        np.r_[graph.sides[edges], ones],
        np.arange(len(port)),
    )
    labels = np.r_[ports, len(offset) + alone]
    return Ties(
        matrix,
        offset,
        rows,
        *by_entry,
        labels,
        np.r_[spread, ones / 2],
        np.r_[leads, ones > 0],
        costs,
        at_most,
    )
