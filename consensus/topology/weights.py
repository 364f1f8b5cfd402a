"""Edge weights of the Laplacian."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal, get_args

import numpy as np

from consensus.arrays import Array, Sparse, as_matrix
from consensus.errors import InputError, unknown
from consensus.topology.graph import Graph

Weights = Literal["unit", "given", "metropolis", "optimal"]
WEIGHTS = get_args(Weights)
#: Papers print their matrices to about three digits.
PRINTED = 5e-3


class WeightMatrix(str):
    """A user's own weights, under a name that tells their kind and their content."""

    adjacency: Sparse

    @classmethod
    def of(cls, given: object) -> WeightMatrix:
        """From a mixing matrix W = I − L, a Laplacian L, or an adjacency matrix."""
        from scipy import sparse

        matrix = as_matrix(given, "weights")
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise InputError(
                f"weights has shape {matrix.shape}: give a square matrix, or one of {', '.join(WEIGHTS)}"
            )
        matrix = sparse.csr_array(matrix)
        sums, diagonal, largest = matrix.sum(axis=1), matrix.diagonal(), abs(matrix).max()
        if abs(matrix - matrix.T).max() > 1e-9 * largest:
            raise InputError("the matrix of weights is not symmetric: make it so, or use --directed")
        if (abs(sums - 1) <= PRINTED).all():
            kind = "mixing"
        elif diagonal.any() and (abs(sums) <= PRINTED * diagonal).all():
            kind, matrix = "Laplacian", -matrix
        elif not diagonal.any():
            kind = "adjacency"
        else:
            row = int(abs(sums - 1).argmax())
            raise InputError(
                f"row {row} of the weights sums to {sums[row]:.6g}: give a mixing matrix whose rows sum "
                "to 1, a Laplacian, or edge weights with a zero diagonal"
            )
        upper = sparse.triu(matrix, 1, format="csr")
        upper.data[abs(upper.data) < 1e-14 * largest] = 0
        upper.eliminate_zeros()
        if (upper.data < 0).any():
            raise InputError("the matrix gives an edge a negative weight: the methods need positive ones")
        adjacency = sparse.csr_array(upper + upper.T).sorted_indices()
        found = cls(f"{kind} matrix {Graph(np.arange(len(sums)), adjacency).digest()[:8]}")
        found.adjacency = adjacency
        return found

    def among(self, nodes: Array) -> WeightMatrix:
        fewer = WeightMatrix(self)
        fewer.adjacency = self.adjacency[nodes][:, nodes]
        return fewer

    def on(self, graph: Graph) -> Graph:
        """An edge of weight zero is left out."""
        if (rows := self.adjacency.shape[0]) != graph.nodes:
            raise InputError(f"the weights have {rows} rows: give one for each of the {graph.nodes} nodes")
        weighed = Graph(graph.labels, self.adjacency)
        if len(strays := np.setdiff1d(weighed.keys, graph.keys)):
            ends = graph.labels[[strays[0] >> 32, strays[0] & 0xFFFFFFFF]]
            raise InputError(
                f"the weights join nodes {ends[0]} and {ends[1]}, which are no neighbours: put the rows in "
                "the order of the graph's nodes, or add that edge"
            )
        if graph.arcs is not None:
            raise InputError("a matrix of weights is for two-way edges: leave out one of it and --directed")
        weighed.require_connected("the graph of the positive weights")
        return weighed


def mixes_as_it_is(scheme: str) -> bool:
    """Whether I − L is the mixing matrix that was meant."""
    return scheme == "metropolis" or scheme.startswith("mixing")


def weigh(graph: Graph, scheme: str) -> Graph:
    """Apply a weighting scheme. `given` keeps the weights that the graph was read with."""
    if isinstance(scheme, WeightMatrix):
        return scheme.on(graph)
    if scheme not in WEIGHTS:
        raise unknown("weights", scheme, WEIGHTS)
    if scheme == "given" or graph.edges == 0:
        return graph
    if scheme == "unit":
        return graph if (graph.adjacency.data == 1).all() else graph.reweighted(np.ones(2 * graph.edges))
    if scheme == "metropolis":
        degrees = graph.degrees
        return graph.reweighted(1 / (1 + np.maximum(degrees[graph.tails], degrees[graph.adjacency.indices])))
    from consensus.topology.design import optimal_weights

    return replace(optimal_weights(graph), arcs=graph.arcs)
