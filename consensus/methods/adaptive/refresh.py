"""The metric over the course of a run: made at the start, and refreshed where curvature moves with x."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from consensus.arrays import Array
from consensus.methods.adaptive.balancing import Balancing
from consensus.methods.adaptive.estimate import CurvatureEstimate, lacks_neighbours_curvature
from consensus.methods.adaptive.metric import EdgeMetric, edge_factor, pack, unpack
from consensus.methods.adaptive.prox_terms import ProxTerms
from consensus.methods.handover import Handover
from consensus.methods.problem import Problem
from consensus.methods.rebalancing import TIMES
from consensus.methods.statistics import MetricKind
from consensus.problem.low_rank import Frame
from consensus.problem.solvers.descent import Solver
from consensus.problem.solvers.stepping import Near
from consensus.saved import Saved

#: The iterations before which smooth curvature is measured anew. Rows with kinks change it more often, and
#: go by `TIMES`. Both lists are finite.
REFRESHES = frozenset(2**power for power in range(2, 15))
#: In crossings of the graph: x says nothing new before the first, and until the second the dual leads
#: whatever the metric.
FIRST_REFRESH, FIRST_BALANCING = 1.5, 3.0
#: An asynchronous run keeps the metric that it has after this many iterations, or more on a wide graph.
#: A warm start trusts the metric that it takes over for as long.
LEAST_LEARNING = 32


class AdaptiveMetric:
    """A subclass says how the edges get their matrices."""

    _saved: ClassVar[Saved] = {
        "metric curvature": ("node", "curvature"),
        "metric point": ("node", "point"),
        "metric choice": ("shared", "choice"),
        "metric patchy": ("shared", "estimate.patchy"),
        "metric empty": ("node", "estimate.empty"),
        "metric settled": ("shared", "settled"),
        "balancing factor": ("node", "balancing.factor"),
        "balancing anchor": ("node", "balancing.anchor"),
    }
    curvature: Array

    def __init__(self, problem: Problem, estimate: CurvatureEstimate, x: Array, tau: float) -> None:
        self._problem = problem
        self._network, self.estimate, self._tau = problem.network, estimate, tau
        self.balancing = Balancing(x, estimate.is_guess)
        #: Where curvature was last measured, if it moves.
        self.point = x if estimate.moves else np.zeros((len(x), 0))
        self._times = frozenset(TIMES) if estimate.has_kinks else REFRESHES
        #: No refresh comes before this iteration.
        self.settled = 0
        if estimate.kept is None or problem.start is None:
            self.share(estimate.first(x))
        else:
            self.settled, keys = LEAST_LEARNING, self._network.graph.node_keys
            self.balancing.factor = problem.start.take("balancing", keys, self.balancing.factor)[0]
            if not (problem.start.has("graph", self._graph()) and self.take_over(problem.start)):
                self.share(pack(estimate.kept))

    def _graph(self) -> str:
        """Describe what the edges' matrices depend on, beside the curvature."""
        return f"{self._network.facts.digest} {self._tau}"

    def take_over(self, start: Handover) -> bool:
        """Take the edges' matrices as they were, with no exchange, if all are there."""
        raise NotImplementedError

    def hand_over(self, into: Handover) -> None:
        keys, estimate = self._network.graph.node_keys, self.estimate
        into.put("curvature", keys, self.curvature)
        into.put("balancing", keys, self.balancing.factor)
        into.shared |= dict(zip(("metric", "basis", "dual basis"), self.choice, strict=True))
        into.shared |= {"metric grounds": estimate.grounds, "patchy": estimate.patchy, "graph": self._graph()}

    @property
    def choice(self) -> tuple[MetricKind, Array, Array]:
        return self.estimate.kind, self.estimate.frame.basis, self.estimate.frame.dual

    @choice.setter
    def choice(self, saved: tuple[MetricKind, Array, Array]) -> None:
        self.estimate.kind = saved[0]
        self.estimate.frame = Frame(*saved[1:])

    def described(self) -> dict[str, object]:
        rank = self.estimate.frame.rank
        return {"metric": self.estimate.kind, **({"rank": rank} if rank else {})}

    def local_solver(self, prox_terms: ProxTerms, relaxation: float, x: Array) -> Solver:
        near = Near(self.point if self.point.size else x, x)
        return prox_terms.solver(self.estimate.frame.metric(self.proximal()), relaxation, near)

    def share(self, packed: Array) -> None:
        """Build the edges' matrices from this curvature."""
        raise NotImplementedError

    def proximal(self) -> Array:
        """Return P, the metric of each node's local problem."""
        raise NotImplementedError

    def is_due(self, iteration: int) -> bool:
        listed = iteration in self._times and self.point.shape[1] > 0
        return listed and iteration >= self.settled and self._after(iteration, FIRST_REFRESH)

    def learning_time(self) -> int:
        """Return the iterations that take in the first few refreshes."""
        wanted = max(LEAST_LEARNING, FIRST_BALANCING * self._network.facts.crossing_time)
        return (
            1 + min(k for k in self._times if k >= min(wanted, max(self._times)))
            if self.estimate.moves
            else 0
        )

    def refresh(self, iteration: int, x: Array, extra: Array, dual_motion: Callable[[], Array]) -> None:
        """Measure the curvature again. `dual_motion` gives each node's share of the multipliers' move."""
        balancing = self.balancing
        motion = np.zeros((len(x), 0))
        if balancing.active:
            motion = np.column_stack(
                [dual_motion(), balancing.primal_motion(x, self.estimate.frame.metric(self.proximal()))]
            )
        measured, motion = self.estimate.again(x, self.point, self.curvature, balancing.factor, motion, extra)
        if self._after(iteration, FIRST_BALANCING):
            balancing.correct(motion)
        self.point = x
        self.share(self.estimate.finished(measured * balancing.factor))

    def _after(self, iteration: int, crossings: float) -> bool:
        return iteration >= crossings * self._network.crossing_time

    def time_constant(self) -> float:
        facts = self._network.facts
        return self.estimate.condition() * 4 * edge_factor(facts, self._tau) * facts.degree


class NodeMetric(AdaptiveMetric):
    """Each node keeps its neighbours' curvature, and no edge has a matrix of its own."""

    _saved: ClassVar[Saved] = {**AdaptiveMetric._saved, "balancing sent": ("node", "balancing.sent")}

    def resumed(self) -> None:
        if self.curvature.shape[1:] != self.estimate.shape:  # format 1 saved no choice
            nothing = np.zeros((len(self.estimate.frame.basis), 0))
            self.choice = "scalar" if self.curvature.shape[1] == 1 else "diagonal", nothing, nothing
        self.share(pack(self.curvature))

    def share(self, packed: Array) -> None:
        heard = self._network.exchange(packed)
        self._use(unpack(heard, True) if self.estimate.kind == "full" else heard.copy())

    def _use(self, with_halo: Array) -> None:
        self.edges = EdgeMetric(self._network, with_halo, self.estimate.frame, self._tau)
        self.curvature = self.edges.own

    def take_over(self, start: Handover) -> bool:
        if (
            self._problem.learn(lacks_neighbours_curvature).maxima[0]
            or not self._network.conditions.are_perfect
        ):
            return False
        self._use(start.rows("curvature", self._network.graph.keys))
        return True

    def hand_over(self, into: Handover) -> None:
        super().hand_over(into)
        if self._network.conditions.are_perfect:
            into.put("curvature", self._network.graph.keys, self.edges.with_halo)

    def proximal(self) -> Array:
        return self.edges.proximal()

    def dual_motion(self, relaxation: float) -> Array:
        """Return each node's share of the multipliers' squared move, in one exchange."""
        sent = self.balancing.sent
        self.balancing.sent = np.zeros(self.balancing.sent.shape)
        return self.edges.energies(relaxation * sent)  # w moved by L_M of this
