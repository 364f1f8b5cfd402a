"""The metric of `preconditioned`, doubled, with a factor C of its own for each edge: 2 M_ij = C Cᵀ."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from consensus.arrays import Array
from consensus.methods.adaptive.coded_blending import CodedBlending
from consensus.methods.adaptive.estimate import CurvatureEstimate, lacks_edge_factors
from consensus.methods.adaptive.factors import factor, squared
from consensus.methods.adaptive.metric import ALONE, edge_factor, unpack
from consensus.methods.adaptive.refresh import AdaptiveMetric
from consensus.methods.handover import Handover
from consensus.methods.problem import Problem
from consensus.saved import Saved


class EdgeFactors(AdaptiveMetric):
    """A metric in which each edge keeps the factor of its own matrix."""

    _saved: ClassVar[Saved] = {
        **AdaptiveMetric._saved,
        "edge factors": ("edge", "factors"),
        "factors told": ("edge", "blending.told"),
        "factors heard": ("edge", "blending.heard"),
    }

    def __init__(self, problem: Problem, x: Array, tau: float) -> None:
        estimate = CurvatureEstimate(problem)
        self.blending = estimate.blending = CodedBlending(problem.network, estimate.shape)
        super().__init__(problem, estimate, x, tau)

    def share(self, packed: Array) -> None:
        self.curvature = unpack(packed, self.estimate.kind == "full")
        sums = self.blending.share(packed)
        scales = 2 * edge_factor(self._network.facts, self._tau) * self._network.graph.weights
        self.factors = factor(sums * scales.reshape(-1, *[1] * (sums.ndim - 1)))

    def take_over(self, start: Handover) -> bool:
        if self._problem.learn(lacks_edge_factors).maxima[0]:
            return False
        self.curvature = np.asarray(self.estimate.kept)
        self.factors = start.rows("factors", self._network.graph.edge_keys)
        return True

    def hand_over(self, into: Handover) -> None:
        super().hand_over(into)
        graph = self._network.graph
        into.put("factors", graph.edge_keys, self.factors, graph.keys[graph.tails])

    def proximal(self) -> Array:
        network, in_use = self._network, self._network.links.in_use
        if network.facts.edges == 0:
            return ALONE / self._tau * self.curvature
        if in_use is None:
            return network.sum_edges(squared(self.factors))
        total = network.sum_edges((in_use[:, 0] * squared(self.factors).T).T)
        alone = network.sum_edges(in_use)[:, 0] == 0
        total[alone] = ALONE / self._tau * self.curvature[alone]
        return total
