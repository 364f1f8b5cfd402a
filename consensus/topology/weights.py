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
    #: A doubly stochastic matrix that is not symmetric. `adjacency` then has its symmetric part.
    one_way: Sparse | None = None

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
            if max(abs(own - 1).max() for own in (sums, matrix.sum(axis=0))) > PRINTED or matrix.min() < 0:
                raise InputError(
                    "the matrix of weights is not symmetric: make it so; or make it doubly stochastic, "
                    "and use --directed"
                )
            symmetric = cls.of((matrix + matrix.T) / 2)
            found = cls(f"{symmetric} {Graph(np.arange(len(sums)), matrix.sorted_indices()).digest()[:8]}")
            found.adjacency, found.one_way = symmetric.adjacency, matrix
            return found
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
        if self.one_way is not None:
            raise InputError("without some nodes the weights are not doubly stochastic: let no node leave")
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
        if self.one_way is not None:
            return self._on_arcs(graph)
        if graph.arcs is not None:
            raise InputError("a matrix of weights is for two-way edges: leave out one of it and --directed")
        weighed.require_connected("the graph of the positive weights")
        return weighed

    def _on_arcs(self, graph: Graph) -> Graph:
        if graph.arcs is None:
            raise InputError("the matrix of weights is not symmetric: make it so, or use --directed")
        told = self.heard(graph, backwards=True)
        if len(strays := np.flatnonzero((told > 0) != graph.forward)):
            tail, head = graph.labels[[graph.tails[strays[0]], graph.adjacency.indices[strays[0]]]]
            raise InputError(
                f"the weights and the graph differ on whether node {head} hears node {tail}: let row i of "
                "the matrix have a weight for each node whose edge leads to i"
            )
        return graph.reweighted((told + self.heard(graph)) / 2)

    def heard(self, graph: Graph, *, backwards: bool = False) -> Array:
        """Return, for each edge, the weight that its tail gives to its head; or else the other way."""
        assert self.one_way is not None
        ends = graph.tails, graph.adjacency.indices
        return np.asarray(self.one_way[ends[::-1] if backwards else ends])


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
