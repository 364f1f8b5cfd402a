"""How any method takes over x and the multipliers.

Multipliers wᵢ that sum to zero are added to the functions, as gᵢ(x) + ⟨wᵢ, x⟩. That *tilt* leaves the sum
as it is. At a solution it makes x the minimum of each node by itself, so a method that starts there with
no multipliers of its own stays there.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from consensus.arrays import Array, dots, norms
from consensus.methods.figures import LocalProblem, Shares
from consensus.problem import curvature
from consensus.problem.composite import Composite
from consensus.problem.local import LocalFunctions
from consensus.problem.terms import QuadraticTerm

#: A metric is kept while the summed curvature is within this factor of what it was made for.
LIKE_CURVATURE = 3.0
#: Multipliers are kept unless the forces have shrunk by this factor, when their rounding would swamp them.
LIKE_FORCES = 1e4


class Tilt(QuadraticTerm):
    """It is no part of the data, so it says nothing of their scale."""

    attains_minimum = True

    def __init__(self, multipliers: Array) -> None:
        super().__init__()
        self.fields["c"], self.count = multipliers, len(multipliers)

    def values(self, x: Array) -> Array:
        return dots(self.fields["c"], x)

    def forces(self, x: Array) -> Array:
        return np.zeros(len(x))


def tilted(g: LocalFunctions, multipliers: Array) -> LocalFunctions:
    return LocalFunctions(
        [(rows, Composite([*f.terms, Tilt(multipliers[rows])], f.count, f.dim)) for rows, f in g.groups]
    )


@dataclass(frozen=True)
class Warmth:
    """What a run on one shared x has taken over."""

    x: Array
    mean: Array
    tilt: Array
    #: For each node, the `scales` of the data that the metric was made for.
    scales: Array
    #: Whether the earlier metric still suits the data, and no node lacks it.
    keeps_metric: bool


def scales(problem: LocalProblem) -> Array:
    """For each node, at x0: the diagonal of its curvature, and the size of its forces."""
    smooth = problem.whole.only(lambda term: term.smooth and term.role != "other")
    bends = problem.whole.each(lambda f, x: curvature.metric(f, x, "diagonal"), problem.x0)
    return np.column_stack([bends, norms(smooth.gradient(problem.x0)) + problem.forces])


def _taken(problem: LocalProblem, name: str, width: int) -> tuple[Array, Array]:
    assert problem.start is not None
    graph = problem.network.graph
    return problem.start.take(name, graph.node_keys, np.zeros((graph.rows, width)))


class Warming:
    """A figure: the sums that give new nodes an x, balance the multipliers, and judge the metric."""

    def __init__(self, problem: LocalProblem) -> None:
        dim = problem.g.dim
        (self._x, self._found), (self._dual, _) = (_taken(problem, name, dim) for name in ("x", "dual"))
        self._then, self._now = _taken(problem, "scales", dim + 1)[0], scales(problem)
        # Where the data have changed, the multipliers follow the gradient, and leave only its mean to work
        # on.
        slope, known = _taken(problem, "slope", dim)
        self._dual -= (problem.smooth.gradient(self._x) - slope) * known[:, None]

    def __call__(self, problem: LocalProblem) -> Shares:
        parts = self._found[:, None], self._x, self._dual, self._then, self._now
        return Shares(np.concatenate([part.sum(axis=0) for part in parts]))

    def warmth(self, problem: LocalProblem) -> Warmth:
        assert problem.start is not None
        dim, nodes = problem.g.dim, problem.network.facts.nodes
        (found,), x, dual, then, now = np.split(problem.learn(self).sums, np.cumsum([1, dim, dim, dim + 1]))
        mean, tilt = x / max(found, 1), (self._dual - dual / nodes) * (then[-1] <= LIKE_FORCES * now[-1])
        if "tilt" in problem.start.tables and problem.start.has("resumes", True):
            tilt = _taken(problem, "tilt", dim)[0]
        # Where there is no curvature, the metric follows the forces.
        judged = slice(-1) if now[:-1].any() else slice(None)
        alike = (np.maximum(then, now) <= LIKE_CURVATURE * np.minimum(then, now))[judged].all()
        keeps = bool(alike and found == nodes)
        own = np.column_stack([self._then[:, :-1], self._now[:, -1]]) if keeps and now[:-1].any() else None
        kept = self._then if keeps else self._now
        return Warmth(
            np.where(self._found[:, None], self._x, mean), mean, tilt, kept if own is None else own, keeps
        )
