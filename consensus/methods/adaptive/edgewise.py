"""Relaxed Douglas–Rachford on the edges, in the metric of `preconditioned`: for every imperfect network.

xᵢ = argmin gᵢ(p) + hᵢ(p) − ⟨Σⱼ zᵢⱼ, p⟩ + ½ ‖p‖²_{Σⱼ Mᵢⱼ}
zⱼᵢ += α (2 Mᵢⱼ xᵢ − zᵢⱼ − zⱼᵢ),  if i's message reaches j

The map on z is averaged in the norm of M⁻¹, so updating only some of its blocks keeps its fixed points.
"""

from __future__ import annotations

import numpy as np

from consensus.arrays import Array, dots, relax
from consensus.methods.adaptive.edge_factors import EdgeFactors
from consensus.methods.adaptive.estimate import lacks_edge_factors, metric_statistics
from consensus.methods.adaptive.metric import pack
from consensus.methods.adaptive.multipliers import EdgeMultipliers
from consensus.methods.adaptive.preconditioned import relaxation
from consensus.methods.adaptive.prox_terms import ProxTerms, most_prox_terms
from consensus.methods.adaptive.restarts import Restarts
from consensus.methods.base import Method
from consensus.methods.handover import Handover
from consensus.methods.statistics import Statistic

#: α where edges take turns in a fixed order. There an edge reads what the one before it wrote, and that can
#: feed a fast mode: under matchings, 0.9 diverges on a star of 32, and elsewhere it gains nothing on average.
ORDERED_RELAXATION = 0.8


class Edgewise(Method, has_metric=True, has_lam=False, batches="unsampled", asynchronous=True):
    """The default on imperfect networks, with a multiplier on each directed edge."""

    name = "edgewise"
    paper = "this project's, after Bastianello, Carli, Schenato and Todescato 2021"
    weights = "metropolis"
    needs = ("two-way edges",)
    tunable = False
    node_state = ("centre",)
    edge_state = ("anchor",)
    shared_state = ("rho",)
    #: By default, half the relaxation of `preconditioned`, and no more than 0.8 under an ordered schedule.
    alpha: float | None = None

    def choose_steps(self, tau: float | None, lam: float | None) -> tuple[float, float]:
        """Take tau = 1 by default. It only rescales the metric, and any positive value converges."""
        return tau or 1.0, 1.0

    def _statistics(self, tau: float | None) -> tuple[Statistic, ...]:
        return *metric_statistics(self.problem, lacks_edge_factors), most_prox_terms

    def start(self) -> None:
        links = self._links = self.network.links
        links.review_edges()
        metric = self.metric = EdgeFactors(self.problem, self.x, self.tau)
        self.prox_terms = ProxTerms(self.problem, metric.curvature, metric.estimate.kind == "scalar")
        self.rho = relaxation(metric.estimate)
        usual = min(self.rho / 2, ORDERED_RELAXATION) if links.schedule.facts.ordered else self.rho / 2
        alpha = usual if self.alpha is None else self.alpha
        self.z = EdgeMultipliers(self.problem, metric.factors, alpha, metric.estimate.frame)
        #: The prox terms' counterpart of z, and the edges' forces at the last refresh.
        self.centre, self.anchor = self.x.copy(), np.zeros(self.z.held.shape)
        self.node_restarts = Restarts(self.network, "node")
        self.edge_restarts = Restarts(self.network, "edge")
        self._refreshes = True
        # No restarts under delay: messages in flight would overwrite the averaged state.
        self._restarts = links.pace.in_step and not links.faults.delay
        self.resumed()

    def stop_waiting(self) -> None:
        """Learn the metric in step first, since both ends of an edge must change it at once."""
        for iteration in range(self.metric.learning_time()):
            self._advance(iteration)
        self._refreshes = False
        self.z.release()

    def step(self) -> None:
        """Advance one iteration, with one message along each edge."""
        if self._links.review_edges():
            with self.network.setup():
                self.metric.share(pack(self.metric.curvature))
            self._take_up_metric()
        self._advance(self.iteration)

    def _advance(self, iteration: int) -> None:
        if self._refreshes and self.metric.is_due(iteration):
            self._refresh(iteration)
        z = self.z
        self.x = self._solve(self.centre, z.pull(self.centre))
        relax(self.centre, self.x, self.rho)
        z.exchange(self.x, iteration)
        if self._restarts:
            self.node_restarts.after(iteration + 1, self.centre, self.prox_terms.forces)
            self.edge_restarts.after(iteration + 1, z.newest, z.copy)

    def _refresh(self, iteration: int) -> None:
        self.prox_terms.rebalance(self.x, self.metric.proximal())
        with self.network.setup():
            self.metric.refresh(iteration, self.x, self.prox_terms.curvature(), self._dual_motion)
        self._take_up_metric()

    def _take_up_metric(self) -> None:
        self.z.change_factors(self.metric.factors, self.x)
        self.anchor = self.z.forces(self.x)
        self.shed_rounding()  # the means so far are in the old factors' units
        self.resumed()

    def _dual_motion(self) -> Array:
        move = self.z.forces(self.x) - self.anchor
        return self.network.sum_edges(dots(move, move))

    def hand_over(self, into: Handover) -> None:
        super().hand_over(into)
        self.metric.hand_over(into)
        self.prox_terms.hand_over(into)

    def shed_rounding(self) -> None:
        self.node_restarts.skip_average()
        self.edge_restarts.skip_average()

    def resumed(self) -> None:
        self.z.factors, self.z.frame = self.metric.factors, self.metric.estimate.frame
        self._solve = self.metric.local_solver(self.prox_terms, self.rho, self.x)

    def take_update(self) -> None:
        self.resumed()

    def time_constant(self) -> float:
        return self.metric.time_constant()

    def chosen_parameters(self) -> dict[str, object]:
        return self.metric.described()
