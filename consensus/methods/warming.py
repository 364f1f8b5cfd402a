"""How any method takes over x and the multipliers.

Multipliers wᵢ that sum to zero are added to the functions, as gᵢ(x) + ⟨wᵢ, x⟩. That *tilt* leaves the sum
as it is. At a solution it makes x the minimum of each node by itself, so a method that starts there with
no multipliers of its own stays there.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from consensus.arrays import Array, dots, norms
from consensus.methods.handover import Handover
from consensus.methods.statistics import LIKE_CURVATURE, LocalProblem, Partial
from consensus.problem import curvature
from consensus.problem.composite import Composite
from consensus.problem.foreign import Foreign
from consensus.problem.local import LocalFunctions
from consensus.problem.terms import QuadraticTerm

#: Multipliers are kept unless the forces have shrunk by this factor, when their rounding would swamp them.
LIKE_FORCES = 1e4
#: A change is like the last if a multiple of that explains all but this share of it; on a lasso's path,
#: more gains nothing. The multiple is at most the second figure.
UNLIKE_CHANGE, LONGEST_STEP = 0.6, 3.0


class Tilt(QuadraticTerm):
    """It is no part of the data, so it says nothing of their scale."""

    attains_minimum = True

    def __init__(self, multipliers: Array) -> None:
        super().__init__()
        self.fields["c"] = multipliers
        self.count = len(multipliers)

    def values(self, x: Array) -> Array:
        return dots(self.fields["c"], x)

    def forces(self, x: Array) -> Array:
        return np.zeros(len(x))


def tilted(g: LocalFunctions, multipliers: Array) -> LocalFunctions:
    return LocalFunctions(
        [(rows, Composite([*f.terms, Tilt(multipliers[rows])], f.count, f.dim)) for rows, f in g.groups]
    )


@dataclass(frozen=True)
class WarmStart:
    """What a run on one shared x has taken over."""

    x: Array
    mean: Array
    tilt: Array
    #: For each node, the `scales` of the data that the metric was made for.
    scales: Array
    #: Whether the earlier metric still suits the data, and no node lacks it.
    keeps_metric: bool
    #: How the summed `slopes` have changed; and x beside the tilt, before a step was predicted from that.
    change: Array
    unmoved: Array


def scales(problem: LocalProblem) -> Array:
    """Return, for each node, at x0: the diagonal of its curvature, and the size of its forces."""
    built_in = problem.whole.only(lambda term: not isinstance(term, Foreign))  # differences would be dear
    curvatures = built_in.each(lambda f, x: curvature.metric(f, x, "diagonal"), problem.x0)
    return np.column_stack([curvatures, norms(problem.whole.gradient(problem.x0)) + problem.forces])


def slopes(problem: LocalProblem, x: Array) -> Array:
    """Return the gradient of the terms that are smooth around x."""
    return problem.whole.each(lambda f, at: f.gradient(at) + f.l1 * np.sign(at), x)


class Warming:
    """A figure: the sums that give new nodes an x, balance the multipliers, and judge the metric."""

    #: Its sums cancel, so rounding would decide which are zero and need not be sent.
    travels_whole = True

    def __init__(self, problem: LocalProblem, start: Handover) -> None:
        self._start, self._keys, dim = start, problem.network.graph.node_keys, problem.g.dim
        (self._x, self._found), (slope, known) = self._taken("x", dim), self._taken("slope", dim)
        self._then = self._taken("scales", dim + 1)[0]
        self._now = scales(problem)
        # Where the data have changed, the multipliers follow, and leave only the mean change to work on.
        self._change = np.nan_to_num(slopes(problem, self._x) - slope, posinf=0, neginf=0) * known[:, None]
        self._dual = self._taken("dual", dim)[0] - self._change

    def _taken(self, name: str, width: int) -> tuple[Array, Array]:
        return self._start.take(name, self._keys, np.zeros((len(self._keys), width)))

    def __call__(self, problem: LocalProblem) -> Partial:
        self._response, responded = self._taken("response", 2 * problem.g.dim)
        counts = np.column_stack([self._found, responded])
        parts = (
            counts,
            self._x,
            self._dual,
            self._change,
            self._response[:, problem.g.dim :],
            self._then,
            self._now,
        )
        return Partial(np.concatenate([part.sum(axis=0) for part in parts]))

    def warm_start(self, problem: LocalProblem) -> WarmStart:
        dim, nodes = problem.g.dim, problem.network.facts.nodes
        (found, responded), x, dual, change, imbalance, then, now = np.split(
            problem.learn(self).sums, np.cumsum([2, dim, dim, dim, dim, dim + 1])
        )
        mean = x / max(found, 1)
        tilt = (self._dual - dual / nodes) * (then[-1] <= LIKE_FORCES * now[-1])
        unmoved = np.hstack([np.where(self._found[:, None], self._x, mean), tilt])
        step = self._secant(change) * (responded == nodes)
        x, tilt = np.hsplit(unmoved + step * (self._response - np.r_[0 * mean, imbalance / nodes]), 2)
        if self._start.has("resumes", True):
            tilt = self._taken("tilt", dim)[0]
            unmoved = self._taken("unmoved", 2 * dim)[0]
            change = self._start.shared["change"]
        judged = np.r_[
            np.ones(dim, bool), not now[:-1].any()
        ]  # without curvature, a metric follows the forces
        keeps = (
            found == nodes and (np.maximum(then, now) <= LIKE_CURVATURE * np.minimum(then, now))[judged].all()
        )
        return WarmStart(
            x, mean, tilt, np.where(judged & keeps, self._then, self._now), bool(keeps), change, unmoved
        )

    def _secant(self, change: Array) -> float:
        """Return how many times the last change this one is, if the two are alike as along a path."""
        last = self._start.shared.get("change")
        if last is None or not self._start.has("solved", True) or not last.any():
            return 0.0
        step = float(change @ last / (last @ last))
        is_like = np.linalg.norm(change - step * last) <= UNLIKE_CHANGE * np.linalg.norm(change)
        return step * bool(is_like and abs(step) <= LONGEST_STEP)


def hand_over(
    problem: LocalProblem, warm_start: WarmStart | None, into: Handover, x: Array, dual: Array
) -> None:
    keys = problem.network.graph.node_keys
    rows = {
        "x": x,
        "dual": dual,
        "slope": slopes(problem, x),
        "scales": warm_start.scales if warm_start else scales(problem),
    }
    if warm_start is not None:
        rows |= {
            "tilt": warm_start.tilt,
            "unmoved": warm_start.unmoved,
            "response": np.hstack([x, dual]) - warm_start.unmoved,
        }
        into.shared["change"] = warm_start.change
    for name, own in rows.items():
        into.put(name, keys, own)
