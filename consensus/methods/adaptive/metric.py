"""The matrix-weighted Laplacian of the preconditioned method.

M_ij = weight_ij (H_i + H_j) / (3 τ sqrt(λ₂ · mean degree))
P_i  = 2 Σ_j M_ij, and a margin

Then P − L_M is positive definite, since xᵀ L_M x = Σ_edges ‖x_i − x_j‖²_M ≤ Σ_i ‖x_i‖²_{2 Σ_j M_ij}.
"""

from __future__ import annotations

from math import isqrt, sqrt

import numpy as np

from consensus.arrays import Array, chunks, dots, times
from consensus.network.base import Network
from consensus.network.graph import GraphFacts
from consensus.problem.low_rank import Frame

#: Any factor above 1 makes P − L_M definite, and this one survives rounding.
MARGIN = 1.01
#: Nodes with like curvature do best with more, and nodes with unlike curvature with less.
#: 2 costs 14% of the benchmark's rounds; 4.5 costs 1%, and twice as many at worst.
SOFTNESS = 3.0
#: A node without neighbours takes proximal steps in this share of its curvature, so nearly Newton's.
ALONE = 0.01


def pack(stack: Array) -> Array:
    """Return one row per node, in which a symmetric matrix stands as its upper triangle."""
    if stack.ndim == 2:
        return stack
    rows, columns = np.triu_indices(stack.shape[1])
    return stack[:, rows, columns]


def positions(dim: int) -> Array:
    """Return where each entry of a symmetric matrix lies in its packed row."""
    position = np.zeros((dim, dim), dtype=int)
    position[np.triu_indices(dim)] = np.arange(dim * (dim + 1) // 2)
    return np.maximum(position, position.T)


def unpack(packed: Array, full: bool) -> Array:
    return packed.take(positions(isqrt(2 * packed.shape[1])), axis=1) if full else packed


def edge_factor(facts: GraphFacts, tau: float) -> float:
    """Return M_ij over weight_ij (H_i + H_j). Scaling all weights changes nothing."""
    return 1 / (SOFTNESS * tau * sqrt(facts.gap * facts.degree)) if facts.edges else 1 / tau


class EdgeMetric:
    """Applies L_M, from the curvature of the nodes and of their neighbours."""

    def __init__(self, network: Network, with_halo: Array, frame: Frame, tau: float) -> None:
        """`with_halo` is the curvature of the nodes here, and then that of their neighbours."""
        self._network = network
        self._factor = edge_factor(network.facts, tau)
        self._frame, self.with_halo = frame, with_halo
        self.own = self.with_halo[: network.rows]
        self._excess = network.apply(self.with_halo.reshape(len(self.with_halo), -1)).reshape(self.own.shape)

    def proximal(self) -> Array:
        """Return P, the metric of each node's local problem."""
        if self._network.facts.edges == 0:
            return ALONE * self._factor * self.own
        total: Array = self.own * (2 * self._network.degrees).reshape(-1, *[1] * (self.own.ndim - 1))
        total -= self._excess
        total *= 2 * MARGIN * self._factor
        return total

    def add_laplacian(self, total: Array, scale: float, u: Array) -> None:
        """Add scale L_M u to `total`. That is H (L u) − (L H) u + L (H u), so no edge needs a matrix.

        One exchange. u is overwritten, since on a million nodes each array counts.
        """
        if not self._frame.rank:
            return self._add_product(total, scale, self._network.exchange(u))
        lifted = np.zeros(self.own.shape)
        self._add_product(lifted, scale, self._frame.lifted(self._network.exchange(u)))
        total += self._frame.lowered(lifted)
        return None

    def _add_product(self, total: Array, scale: float, known: Array) -> None:
        network, scale = self._network, scale * self._factor
        # A common offset changes nothing, and without it rounding would go on pushing nodes that agree.
        known -= known[0].copy()
        known *= scale
        gaps = network.apply(known)
        for part in chunks(*total.shape):
            total[part] += times(self.own[part], gaps[part]) - times(self._excess[part], known[part])
        del gaps
        for part in chunks(*known.shape):
            known[part] = times(self.with_halo[part], known[part])
        total += network.apply(known)

    def energies(self, u: Array) -> Array:
        """Return each node's share of uᵀ L_M u, in one exchange."""
        network = self._network
        known = self._frame.lifted(self._network.exchange(u))
        by_edge = np.empty(len(network.tails))
        for edges in chunks(len(by_edge), self.own[0].size + u.shape[1]):
            tails, heads = network.tails[edges], network.block.columns[edges]
            gaps = known[tails] - known[heads]
            by_edge[edges] = dots(gaps, times(self.with_halo[tails] + self.with_halo[heads], gaps))
        return np.bincount(network.tails, by_edge * network.block.weights, network.rows) * self._factor / 2
