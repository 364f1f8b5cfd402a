"""A x = b, where each node owns a block of the columns. Nodes that share a row are neighbours."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from consensus.arrays import Array, Sparse
from consensus.couplings.base import Coupling, Reading, Site
from consensus.couplings.resource import flows
from consensus.couplings.ties import NONE, Ties
from consensus.network.graph import LocalGraph
from consensus.topology.graph import Edges, Graph, arc_keys
from consensus.topology.partition import Block


class _Plan(NamedTuple):
    #: The columns of A that the nodes here own, node by node, and their number for each node.
    columns: Array
    dims: Array
    #: A port for each node and each row that it touches.
    matrix: Sparse
    offset: Array
    owners: Array
    entries: tuple[Array, Array, Array, Array]
    #: For each port, its row of A and the number of nodes that touch it.
    rows: Array
    holders: Array


class Rows(Coupling):
    def __init__(self, A: Sparse, b: Array, blocks: Array) -> None:
        """`blocks` has each column's node."""
        from scipy import sparse

        self._A, self._b, self._blocks = sparse.csc_array(A), b, blocks
        entries = self._A.tocoo()
        shape = int(blocks.max()) + 1, A.shape[0]
        self._touches = (
            sparse.csr_array((np.ones(entries.nnz), (blocks[entries.col], entries.row)), shape=shape) > 0
        ).astype(float)

    def graph(self) -> Graph:
        from scipy import sparse

        pairs = sparse.triu(self._touches @ self._touches.T, 1).tocoo()
        return Graph.from_edges(Edges(np.arange(pairs.shape[0]), pairs.row, pairs.col), "the blocks")

    def plan(self, graph: Graph, blocks: list[Block]) -> list[Any]:
        from scipy import sparse

        touches, by_block, plans = self._touches.sorted_indices(), np.argsort(self._blocks, kind="stable"), []
        holders, by_row = touches.sum(axis=0), touches.tocsc().sorted_indices()
        first = np.r_[by_row.indices, 0][by_row.indptr[:-1]]
        for block in blocks:
            columns = by_block[np.isin(self._blocks[by_block], block.nodes)]
            (owners, rows), entries = touches[block.nodes].nonzero(), self._A[:, columns].tocoo()
            keys = arc_keys(block.nodes[owners], rows)
            ports = np.searchsorted(keys, arc_keys(self._blocks[columns[entries.col]], entries.row))
            matrix = sparse.csr_array((entries.data, (ports, entries.col)), shape=(len(keys), len(columns)))
            tails, heads = block.ends()
            edges, shared = touches[tails].multiply(touches[heads]).tocsr().sorted_indices().nonzero()
            count, leads = holders[shared], first[shared] == np.minimum(tails, heads)[edges]
            own = np.searchsorted(keys, arc_keys(tails[edges], shared)), edges, count * (count - 1) / 2, leads
            dims = np.bincount(self._blocks, minlength=graph.nodes)[block.nodes]
            plans.append(
                _Plan(columns, dims, matrix, self._b[rows] / holders[rows], owners, own, rows, holders[rows])
            )
        return plans

    def read(self, graph: LocalGraph, plan: _Plan) -> Reading:
        def ties(site: Site, first_extra: int) -> Ties:
            rows = np.full(len(plan.offset), NONE)
            found = flows(graph, plan.matrix, plan.offset, plan.owners, plan.entries, rows, np.zeros(0, bool))
            return replace(found, equation=plan.rows.astype(np.uint64), holders=plan.holders.astype(int))

        dims = [(row, dim, "its block") for row, dim in enumerate(plan.dims.tolist())]
        return Reading(dims, ties, np.zeros(0, int), plan.columns)
