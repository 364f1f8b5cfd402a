"""Terms known by their prox, without an inner loop.

Each is one more node, joined to its owner by an edge that costs nothing and has the scalar metric c:

x  = the local solve without them, with w + Σ y in place of w, and P + Σ c in place of P
y⁺ = y + ρ (v − c prox_{φ/c}(v/c) − y),  where v = y + c (2x − z)

The whole is still one splitting, so one pass per iteration is enough.
"""

from __future__ import annotations

from operator import itemgetter
from typing import ClassVar

import numpy as np

from consensus.arrays import EPSILON, Array, norms
from consensus.methods.handover import Handover
from consensus.methods.problem import Problem
from consensus.methods.statistics import LocalProblem, Partial
from consensus.problem.composite import Composite
from consensus.problem.low_rank import Metric, added, applied
from consensus.problem.solvers import choice as solvers
from consensus.problem.solvers.descent import Solver
from consensus.problem.solvers.stepping import Near
from consensus.problem.terms import Term
from consensus.saved import Saved

#: The first c, over the geometric mean of H's eigenvalues. From 1 to 4, random problems took equally long.
FIRST = 4.0
#: c stays between these multiples of P's least and largest eigenvalue. Below, an idle term already costs
#: nothing; above, a pressing one is already as good as exact.
LOWEST, HIGHEST = 0.1, 100.0
#: A refresh changes c by at most this factor, so a few refreshes cross the spectrum of raw features.
MOST_CHANGE = 10.0


def _apart(f: Composite, scalar: bool) -> list[Term]:
    """Return the terms that are split off: in a scalar metric all but a lone one, else no polyhedra."""
    if not scalar:
        return f.in_any_metric().others
    return [] if f.closed_form else [term for term in f.terms if term.role == "other"]


def most_prox_terms(problem: LocalProblem) -> Partial:
    """Find the most terms that a node splits off: in a metric that is not scalar, and in one that is."""
    return Partial(
        maxima=[max(len(_apart(f, scalar)) for _, f in problem.whole.groups) for scalar in (False, True)]
    )


class ProxTerms:
    """The forces and the stiffness of the terms that are split off their nodes."""

    _saved: ClassVar[Saved] = {
        "prox forces": ("node", "forces"),
        "prox stiffness": ("node", "stiffness"),
        "prox anchor": ("node", "anchor"),
        "prox force anchors": ("node", "force_anchors"),
    }

    def __init__(self, problem: Problem, curvature: Array, scalar: bool) -> None:
        self._problem = problem
        self._scalar = scalar
        most = int(problem.learn(most_prox_terms).maxima[int(scalar)])
        self.forces = np.zeros((len(curvature), most, self._problem.whole.dim))
        self.force_anchors = self.forces.copy()
        self.anchor = problem.first[:, : self._problem.whole.dim * bool(most)].copy()
        self.stiffness = np.zeros((len(curvature), most))
        if most:
            self.stiffness += FIRST * np.exp(np.log(_eigenvalues(curvature)).mean(axis=1, keepdims=True))
        self._keys = problem.network.graph.node_keys if most else None
        if (
            self._keys is not None
            and problem.start
            and problem.warm_start
            and problem.warm_start.keeps_metric
        ):
            self.stiffness = problem.start.take("prox stiffness", self._keys, self.stiffness)[0]
            self.forces = problem.start.take("prox forces", self._keys, self.forces)[0]
            self.force_anchors = self.forces.copy()

    def hand_over(self, into: Handover) -> None:
        if self._keys is not None:
            into.put("prox stiffness", self._keys, self.stiffness)
            into.put("prox forces", self._keys, self.forces)

    def rebalance(self, x: Array, proximal: Array) -> None:
        """Move each c towards the ratio of its force's motion to that of x."""
        if self.stiffness.size:
            moved = np.linalg.norm(self.forces - self.force_anchors, axis=2)
            ratio = moved / np.maximum(norms(x - self.anchor), np.finfo(float).tiny)[:, None] / self.stiffness
            values = _eigenvalues(proximal)
            self.stiffness = np.clip(
                self.stiffness * np.clip(np.sqrt(ratio), 1 / MOST_CHANGE, MOST_CHANGE),
                LOWEST * values.min(axis=1, keepdims=True),
                HIGHEST * values.max(axis=1, keepdims=True),
            )
            self.anchor = x
            self.force_anchors = self.forces.copy()

    def curvature(self) -> Array:
        """Return the curvature that active terms add to their nodes, which is about c."""
        return np.asarray((self.stiffness * self.forces.any(axis=2)).sum(axis=1, keepdims=True))

    def solver(self, proximal: Metric, relaxation: float, near: Near) -> Solver:
        """Return the local solver (z, w) -> x, which also updates the forces."""
        groups = self._problem.whole.groups
        return self._problem.whole.joined(
            [
                self._solver(rows, f, proximal[rows], relaxation, near.mapped(itemgetter(rows)))
                if len(groups) > 1
                else self._solver(rows, f, proximal, relaxation, near)
                for rows, f in groups
            ]
        )

    def _solver(self, rows: Array, f: Composite, proximal: Metric, relaxation: float, near: Near) -> Solver:
        terms = _apart(f, self._scalar)
        if not terms:
            return solvers.recording_solver(f, proximal, near)
        c = self.stiffness[rows, : len(terms)].T[:, :, None]
        metric = added(proximal, c.sum(axis=0))
        rest = f.only(lambda term: term not in terms)
        rest.warm = f.warm
        solve_rest = solvers.solver(rest, metric.copy(), near)

        def solve(z: Array, w: Array | float) -> Array:
            y = self.forces[rows, : len(terms)].swapaxes(0, 1)
            pull = w + y.sum(axis=0)
            x = solve_rest(z, pull)
            v = y / c + (2 * x - z)
            new = c * (v - [term.proxes(own, 1 / step) for term, own, step in zip(terms, v, c, strict=True)])
            self.forces[rows, : len(terms)] = (y + relaxation * (new - y)).swapaxes(0, 1)
            move = z - x
            f.last_solve = lambda: (x, applied(metric, move) - pull + new.sum(axis=0))
            f.warm["forces"] = new
            return x

        return solve


def _eigenvalues(stack: Array) -> Array:
    values = np.linalg.eigvalsh(np.nan_to_num(stack)) if stack.ndim == 3 else stack
    return np.asarray(np.maximum(values, EPSILON * values.max(axis=1, keepdims=True)))
