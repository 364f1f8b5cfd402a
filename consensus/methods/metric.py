"""The matrix-weighted Laplacian of the preconditioned method.

M_ij = weight_ij (H_i + H_j) / (2 τ sqrt(λ₂))
P_i  = 2 Σ_j M_ij, and a margin

Then P − L_M is positive definite, since xᵀ L_M x = Σ_edges ‖x_i − x_j‖²_M ≤ Σ_i ‖x_i‖²_{2 Σ_j M_ij}.
"""

from __future__ import annotations

from math import isqrt, sqrt

import numpy as np

from consensus.arrays import Array, chunks, times
from consensus.network.base import Network

MARGIN = 1.01
#: The edges' matrices are kept if they hold at most this many numbers, and else formed as needed.
KEPT_NUMBERS = 2**21


def pack(stack: Array) -> Array:
    """One row per node. A symmetric matrix travels as its upper triangle."""
    if stack.ndim == 2:
        return stack
    rows, columns = np.triu_indices(stack.shape[1])
    return stack[:, rows, columns]


def unpack(packed: Array, full: bool) -> Array:
    if not full:
        return packed
    dim = isqrt(2 * packed.shape[1])
    position = np.zeros((dim, dim), dtype=int)
    position[np.triu_indices(dim)] = np.arange(packed.shape[1])
    return packed.take(np.maximum(position, position.T), axis=1)


class EdgeMetric:
    def __init__(self, network: Network, curvature: Array, tau: float) -> None:
        """Swap curvature with the neighbours. One exchange."""
        self._network, self._own = network, curvature
        facts, block = network.facts, network.block
        # Scaled as if by the mean degree, so that any weighting scheme gives a metric of the same size.
        self._factor = 1 / (2 * tau * sqrt(facts.gap * facts.degree / 0.75)) if facts.edges else 1 / tau
        self.stiffness = 4 * self._factor * facts.degree
        halo = network.exchange(pack(curvature))[network.rows :]
        self._all = np.concatenate([curvature, unpack(halo, curvature.ndim == 3)]) if len(halo) else curvature
        size = curvature[0].size
        self._parts = list(chunks(network.rows, (len(block.columns) // network.rows + 1) * size))
        kept = facts.edges and len(block.columns) * size <= KEPT_NUMBERS
        self._kept = [self._matrices(part) for part in self._parts] if kept else None

    def _edges(self, nodes: slice) -> slice:
        return slice(self._network.block.starts[nodes.start], self._network.block.starts[nodes.stop])

    def _matrices(self, nodes: slice) -> Array:
        network, edges = self._network, self._edges(nodes)
        matrices = self._all.take(network.tails[edges], axis=0)
        matrices += self._all.take(network.block.columns[edges], axis=0)
        matrices *= (self._factor * network.block.weights[edges]).reshape(-1, *[1] * (matrices.ndim - 1))
        return matrices

    def _by_node(self, by_edge: Array, nodes: slice) -> Array:
        starts = self._network.block.starts[nodes]
        return np.add.reduceat(by_edge, starts - starts[0])

    def proximal(self) -> Array:
        """P"""
        if self._network.facts.edges == 0:
            return 0.01 * self._factor * self._own
        total = np.empty(self._own.shape)
        for nodes in self._parts:
            total[nodes] = 2 * MARGIN * self._by_node(self._matrices(nodes), nodes)
        return total

    def laplacian(self, u: Array) -> Array:
        """L_M u. One exchange. Both ends of an edge compute the same flow, so rounding adds no drift."""
        network, result = self._network, np.zeros(u.shape)
        known = network.exchange(u)
        for number, nodes in enumerate(self._parts if network.facts.edges else ()):
            edges = self._edges(nodes)
            gaps = known.take(network.tails[edges], axis=0) - known.take(network.block.columns[edges], axis=0)
            flows = times(self._kept[number] if self._kept else self._matrices(nodes), gaps)
            result[nodes] = self._by_node(flows, nodes)
        return result
