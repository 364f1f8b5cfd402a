"""Quadratic models of the nodes' functions, passed along a spanning tree. No global sum is made.

    (Hᵢ, cᵢ)  = the model ½ xᵀH x + c·x of node i's smooth terms, about a point yᵢ that follows xᵢ
    m(i → j) = (1, Hᵢ, cᵢ) + Σ m(k → i), over i's other neighbours k on the tree      # the one exchange
    xᵢ       = argmin of the sum of i's model and all m(k → i), plus the shared nonsmooth term for each node

A lost message leaves the last one standing. Convergence is measured, and not proved.
"""

from __future__ import annotations

import math

import numpy as np

from consensus.arrays import EPSILON, Array, dots, plus, times
from consensus.methods.adaptive.metric import pack, unpack
from consensus.methods.base import Method
from consensus.methods.needs import DIFFERENCE, UnmetUnderWay, prox_marks
from consensus.methods.statistics import LocalProblem, Partial, Statistic
from consensus.network.graph import IN, OUT
from consensus.problem import curvature
from consensus.problem.composite import Composite
from consensus.problem.solvers.systems import inverses

#: Added to a unit diagonal, so that the few rows that a node has first heard of give a step.
RIDGE = 1e-12
#: Columns are collinear if one's variance is inflated this much. Then each model is tied to its point by the
#: second share of its diagonal, since nothing else would make the nodes agree on one of the many solutions.
COLLINEAR, TETHER = 1e10, 1e-5
#: A Hessian is sent again once it is off by this share. Newton's error then shrinks about this much a step.
STALE = 0.1
#: A model moves only as far as the slope grows by at most this many times more than it foresees.
TRUST = 1.0
#: Enough halvings of a move to come back from the step that `RIDGE` allows.
HALVINGS = 60


class Relay(Method, has_lam=False, batches="unsampled", look_every=10, sums_hessians=True):
    """Newton's method, on sums that reach each node from its neighbours on a spanning tree."""

    name = "relay"
    paper = "min-sum message passing on a tree, after Moallemi and Van Roy 2010"
    needs = ("two-way edges", "exact messages", "convex")
    tunable = False
    node_state = ("y", "caution", "tether")
    edge_state = ("told", "heard")

    def _statistics(self, tau: float | None) -> tuple[Statistic, ...]:
        return (_bends,)

    def choose_steps(self, tau: float | None, lam: float | None) -> tuple[float, float]:
        if tau is not None:
            raise self.problem.refusal("relay has no step size: leave out tau")
        if self.g.dim > curvature.DECOMPOSED_DIMENSION:
            raise self.problem.refusal(
                f"relay would send a Hessian of side {self.g.dim:,}: use preconditioned"
            )
        return 1.0, 1.0

    def start(self) -> None:
        dim = self.g.dim
        self.network.links.keep_to(self.network.graph.tree > 0)
        self._tree = np.flatnonzero(self.network.graph.tree)
        #: For each edge, the last model to have crossed it each way: its count of nodes, c, and H packed.
        self.told, self.heard = np.zeros((2, len(self.network.tails), 1 + dim + dim * (dim + 1) // 2))
        self.y = self.x.copy()
        self.take_update()

    def take_update(self) -> None:
        self._smooth = self.problem.by_gradient.plus(self.problem.h)
        marks = prox_marks(self.problem)
        self._marks = np.sqrt(np.arange(1.0, 1 + len(marks))) @ marks  # lest opposite probes cancel
        #: The share of a safe curvature that each node's model keeps at least.
        self.caution = np.ones((len(self.x), 1))
        self.tether = np.zeros((len(self.x), 1))

    def step(self) -> None:
        own = self._own_models()
        self._exchange(own + self.network.sum_edges(self.heard))
        count, c, H = self._parts(own + self.network.sum_edges(self.network.links.late("relay", self.heard)))
        slope, metric = (times(H, self.x) + c) / count, _definite(H) / count[:, None]
        inverse = inverses(metric)
        inflation = np.diagonal(inverse * metric, axis1=1, axis2=2).max(axis=1, keepdims=True)
        self.tether[(count == self.network.facts.nodes) & (inflation > COLLINEAR)] = TETHER
        if self.nonsmooth.any(lambda f: bool(f.terms)):
            self.x = self.nonsmooth.solver(metric)(self.x, slope)
        else:
            self.x = self.x - times(inverse, slope)
        self._follow(metric)

    def _parts(self, models: Array) -> tuple[Array, Array, Array]:
        count, c, packed = np.split(models, [1, 1 + self.g.dim], axis=1)
        return count, c, unpack(packed, True)

    def _own_models(self) -> Array:
        def hessians(f: Composite, y: Array, caution: Array) -> Array:
            weights = np.maximum(curvature.second_derivatives(f, y), caution * curvature.row_weights(f, y))
            return curvature.metric(f, y, "full", weights)

        H = self._smooth.each(hessians, self.y, self.caution)
        H = plus(H, self.tether * np.diagonal(H, axis1=1, axis2=2))
        return np.hstack([np.ones((len(H), 1)), self._smooth.gradient(self.y) - times(H, self.y), pack(H)])

    def _exchange(self, totals: Array) -> None:
        """Send each neighbour the total without its own side. H goes along only if the last one is stale."""
        links, tails, tree = self.network.links, self.network.tails, self._tree
        models, width = totals[tails] - self.heard, 1 + self.g.dim
        is_stale = models[:, 0] != self.told[:, 0]
        changed = tree[~is_stale[tree] & (models[tree, width:] != self.told[tree, width:]).any(axis=1)]
        if len(changed):
            count, _, H = self._parts(totals)
            change = unpack(models[changed, width:] - self.told[changed, width:], True)
            relative = inverses(_definite(H))[tails[changed]] @ change
            errors = np.sqrt(np.abs((relative * relative.swapaxes(1, 2)).sum(axis=(1, 2))))
            is_stale[changed] = errors > STALE * models[changed, 0] / count[tails[changed], 0]
            # With the old H, this c gives the same slope at x, so the solution stays exact.
            models[changed, 1:width] += times(change, self.x[tails[changed]]) * ~is_stale[changed, None]
        models[~is_stale, width:] = self.told[~is_stale, width:]
        arrives = links.begin(links.in_use)
        # The count's sign says whether H follows.
        heads = np.column_stack(
            [np.where(is_stale, -1, 1) * models[:, 0], models[:, 1:width], self._marks[tails]]
        )
        heads = links.carry(heads)
        follows = np.column_stack([is_stale, heads[:, 0] < 0]) & links.sent
        packed = np.ascontiguousarray(models[:, width:]).view(np.uint8)
        packed = links.carry(packed, follows * packed.shape[1]).view(float)
        links.acknowledge()
        came, with_H = arrives[:, IN], arrives[:, IN] & follows[:, IN]
        self._require_same_terms(heads[came, -1], self._marks[tails[came]])
        self.told[arrives[:, OUT]] = models[arrives[:, OUT]]
        self.heard[came, :width] = np.column_stack([np.abs(heads[came, 0]), heads[came, 1:-1]])
        if with_H.any():
            self.heard[with_H, width:] = packed[with_H]

    def _require_same_terms(self, theirs: Array, ours: Array) -> None:
        if not np.allclose(theirs, ours, DIFFERENCE, EPSILON):
            raise UnmetUnderWay(
                "relay needs every node to have the same nonsmooth terms and constraints: use "
                "preconditioned or interior-point"
            )

    def _follow(self, metric: Array) -> None:
        """Move y towards x, but no further than the model foresees the node's own slope."""
        move, before = self.x - self.y, self._smooth.gradient(self.y)
        own = self._smooth.each(lambda f, y: curvature.hessians(f, y, True), self.y)
        foreseen = dots(move, times(own + TRUST * metric, move)) + RIDGE * dots(np.abs(before), np.abs(move))
        lengths = np.ones(len(move))
        for _ in range(HALVINGS):
            growth = dots(self._smooth.gradient(self.y + lengths[:, None] * move) - before, move)
            if (
                holds := (growth <= lengths * foreseen) | (np.abs(move) <= RIDGE * np.abs(self.y)).all(axis=1)
            ).all():
                break
            lengths[~holds] /= 2
        self.y = self.y + lengths[:, None] * move
        fading = self._crossing / (self._crossing + 4)
        self.caution = np.where(lengths[:, None] < 1, 1.0, fading * self.caution)

    @property
    def _crossing(self) -> int:
        """The rounds in which news crosses the tree."""
        return math.ceil(max(1, self.network.facts.reach) * self.network.conditions.hop_time)

    def iterations_to_shrink(self, factor: float) -> int | None:
        """A quadratic is solved once all have heard all. For other losses the motion tells more."""
        is_known = self.network.conditions.are_perfect and not self.problem.learn(_bends).maxima[0]
        return self._crossing if is_known else None


def _bends(problem: LocalProblem) -> Partial:
    """Tell whether any Hessian changes with x."""
    return Partial(
        maxima=problem.whole.any(lambda f: f.curved or (f.loss and not f.squares and not f.loss.kinked))
    )


def _definite(H: Array) -> Array:
    diagonal = np.diagonal(H, axis1=1, axis2=2)
    largest = diagonal.max(axis=1, keepdims=True)
    return plus(H, np.where(diagonal > 0, RIDGE * diagonal, np.where(largest > 0, largest, 1.0)))
