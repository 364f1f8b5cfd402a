"""The optimality conditions of the problem as posed, as one relative residual.

Each node finds a point near x and a true subgradient there. Their sum r should vanish, and is turned into
a distance by a Newton step, (H + F/size)⁻¹ r. H is the Hessian of the smooth terms, and F the forces of the
others, coordinate by coordinate. All are taken at x, so no bound, outlier or start elsewhere has a say.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from consensus.arrays import EPSILON, Array, norms
from consensus.driver.stopping.newton_step import Hessian
from consensus.hashing import mixed, uniform
from consensus.methods.problem import Problem
from consensus.problem import curvature
from consensus.problem.composite import Composite
from consensus.problem.local import LocalFunctions
from consensus.problem.solvers.budget import inner_budget, limited
from consensus.problem.solvers.newton import PRECISION
from consensus.problem.terms import Term

#: A coordinate is judged against at least this share of the largest, since its own figures may be noise.
#: With the default tolerance that is 1e-12, as far as iterates reliably get.
FLOOR = 1e-4
#: The rounding of a gradient, relative to the sizes of its summands.
ROUNDING = 100 * EPSILON


@dataclass(frozen=True)
class Optimality:
    """The outcome of a test of the optimality conditions."""

    residual: float
    #: Minus each node's subgradient, less their mean.
    dual: Array | None = None
    #: The size of all subgradients of nonsmooth terms. While it changes, the run is not at rest.
    multiplier_size: float = 0.0
    #: The point that was tested; under a coupling, the prices.
    x: Array | None = None


def _by_prox(term: Term) -> bool:
    return term.role == "other" or not term.smooth


@dataclass(frozen=True)
class Hints:
    """Subgradients that the last local solves came across. Wrong ones can only make the test fail."""

    source: LocalFunctions
    subgradients: Array

    @classmethod
    def of(cls, problem: Problem, rows: Array) -> Hints | None:
        if (found := problem.last_subgradients()) is None:
            return None
        both = problem.g.only(lambda term: term.role == "other" and term.smooth)
        return cls(found[0], found[1] + both.gradient(rows))


class OptimalityTest:
    """Everything about the point x that does not depend on the subgradients chosen. One reduction."""

    def __init__(self, problem: Problem, x: Array, tol: float, size: float | None = None) -> None:
        self._problem = problem
        self._network = problem.network
        self.x = x
        self._tol = tol
        self._size = size or float(np.linalg.norm(x))
        everywhere = np.broadcast_to(x, problem.x0.shape)
        full = 1 < len(x) <= curvature.FULL_DIMENSION and problem.kinds.coupled
        parts = [problem.g.only(lambda term: not _by_prox(term)), *([problem.h] if problem.h else [])]
        self._gradients = parts[0].gradient(everywhere)
        if problem.h is not None:
            self._gradients += problem.h.gradient(everywhere)
        groups = [(everywhere[: f.count], f) for part in parts for _, f in part.groups]
        self._hessian = Hessian(self._network, groups, full)
        rough = np.r_[sum(_summands(f, at) for at, f in groups), self._hessian.bends]
        self._slope, totals, _ = self._network.combine(self._gradients.sum(axis=0), rough)
        summands = totals[: len(x)]
        self._bends = self._hessian.bends = np.maximum(totals[len(x) :], 0)
        self._floor = self._hessian.own_floor()
        roots = np.sqrt(self._bends)
        self._noise = ROUNDING * (summands + roots * (roots @ np.abs(x) if full else roots * np.abs(x)))
        # Each coordinate's share of x, in the norm of the curvature, does not depend on its unit.
        share = np.divide(np.linalg.norm(roots * x), roots, out=np.full(len(x), np.inf), where=roots > 0)
        self._sizes = np.clip(share, min(1.0, max(FLOOR, 10 * ROUNDING / tol)) * self._size, self._size)
        lost = np.divide(ROUNDING * summands, self._bends, out=np.zeros(len(x)), where=roots > 0)
        self._sizes = np.maximum(
            np.maximum(self._sizes, np.minimum(lost, self._reach(summands)) / tol), 1e-150
        )

    def _reach(self, summands: Array) -> float:
        """Return the rounding of x where curvature is largest. A flat coordinate gets no more."""
        return float(ROUNDING * summands.max() / self._bends.max()) if self._bends.any() else 0.0

    def distance(self, move: Array) -> float:
        """Return the length of a move, relative to x."""
        return float(np.nan_to_num(np.linalg.norm(move / self._sizes), nan=np.inf, posinf=np.inf))

    def balancing(self, pull: Array) -> Hints:
        """Return the subgradient that would cancel `pull` at a single node."""
        return Hints(self._problem.g, -pull - self._gradients)

    def measure(
        self, rows: Array, hints: Hints | None, smooth: bool, pull: Array | None = None
    ) -> Optimality:
        """Test the nodes' `rows`. `pull` is a force from outside, as that of A x = b."""
        outside = np.zeros(len(self.x)) if pull is None else pull
        if smooth:
            found = self._conclude(rows, None, np.abs(outside), outside)
            if found.residual <= self._tol or pull is None:
                return found
            return min(found, self._conclude(rows, None, 0 * outside, 0 * outside), key=lambda f: f.residual)
        # Where nothing presses on the nonsmooth terms, their multipliers are noise, and zero is right.
        found = self._with_subgradients(rows, hints, outside) if hints else Optimality(math.inf)
        if found.residual > self._tol:
            free = self._with_subgradients(rows, None, 0 * outside)
            if free.residual < found.residual and (hints or free.residual <= self._tol):
                return replace(free, multiplier_size=found.multiplier_size)
        return found

    def _with_subgradients(self, rows: Array, hints: Hints | None, outside: Array) -> Optimality:
        network = self._network
        terms = self._problem.g.only(_by_prox)
        wanted = np.zeros(rows.shape) if hints is None else hints.subgradients
        inner = sum(term.forces(rows[own]).sum() for own, term in terms.terms()) / math.sqrt(len(self.x))
        pressed = network.combine(rough=np.abs(wanted).sum(axis=0) + inner)[1] + np.abs(outside)
        stiffness = (
            self._bends + np.maximum(pressed, FLOOR * pressed.max()) / self._sizes
        ) / network.facts.nodes
        stiffness = np.where(stiffness > 0, stiffness, stiffness.max() or 1)
        points = np.empty(rows.shape)
        subgradients = np.empty(rows.shape)
        forces = np.zeros(len(self.x))
        for own, f in terms.groups:
            metric = np.exp(np.log(stiffness).mean(keepdims=True)) if f.others else stiffness
            metric = np.tile(metric, (f.count, 1))
            start = rows[own]
            _warm_from(hints, own, f)
            with limited(inner_budget()) as budget:
                solve = LocalFunctions([(own, f)]).solver(metric)
                start = start if hints else solve(start, 0.0)
                points[own] = solve(start, -wanted[own])
            subgradients[own] = wanted[own] + metric * (start - points[own])
            forces += _inner_forces(f) + np.abs(subgradients[own]).sum(axis=0)
            forces += PRECISION / self._tol * (metric * np.abs(start)).sum(axis=0)
            if budget.unfinished:
                points[own] = np.inf
        return self._conclude(points, subgradients, forces, outside)

    def _conclude(
        self, points: Array, subgradients: Array | None, forces: Array, outside: Array
    ) -> Optimality:
        """Turn the points and subgradients into a residual, in one reduction and the Newton step's."""
        network = self._network
        slope = self._slope
        multiplier_size = 0.0
        dual = self._gradients
        offsets = points - self.x
        offsets /= self._sizes
        farthest = np.nan_to_num(norms(offsets), nan=np.inf, posinf=np.inf).max()
        del offsets
        if subgradients is None:
            _, (floor,), (apart,) = network.combine(rough=self._floor, maxima=farthest)
        else:
            # Each node has a weight of its own, lest a force that passes from one to another seem to rest.
            weighted = uniform(mixed(network.nodes.astype(np.uint64), 0)) @ np.abs(subgradients).sum(axis=1)
            own = np.r_[subgradients.sum(axis=0), forces.sum() + weighted]
            total, rough, (apart,) = network.combine(own, np.r_[forces, self._floor], farthest)
            slope = slope + total[:-1]
            multiplier_size = float(total[-1])
            dual = dual + subgradients
            forces = rough[:-1] + np.abs(outside)
            floor = rough[-1]
        resistance = (np.maximum(forces, FLOOR * forces.max()) + self._noise / self._tol) / self._sizes
        step = self._hessian.step_length(
            slope + outside, resistance, self._sizes, floor, max(self._tol, apart)
        )
        return Optimality(
            max(float(apart), step), slope / network.facts.nodes - dual, multiplier_size, self.x
        )


def _warm_from(hints: Hints | None, rows: Array, f: Composite) -> None:
    """Start the test's splitting from the method's forces, which saves thousands of steps."""
    for own, source in hints.source.groups if hints else ():
        forces = source.warm.get("forces")
        if forces is not None and len(forces) == len(f.others) and np.array_equal(own, rows):
            f.warm["forces"] = forces


def _summands(f: Composite, x: Array) -> Array:
    """Return the sizes of what adds up to the gradient, which set its rounding."""
    total = np.broadcast_to(np.abs(f.linear), x.shape).sum(axis=0)
    for term in f.curved:
        total += np.abs(term.gradients(x)).sum(axis=0)
    return np.asarray(total + _pulled_sizes(f, f.slopes(x)))


def _inner_forces(f: Composite) -> Array:
    """Return the forces of a node's nonsmooth terms, which may cancel among themselves."""
    separable = np.broadcast_to(f.l1, (f.count, f.dim)).sum(axis=0)
    others = np.abs(f.warm["forces"]).sum(axis=(0, 1)) if "forces" in f.warm else 0
    return np.asarray(
        separable + others + (_pulled_sizes(f.in_any_metric(), f.warm["u"]) if "u" in f.warm else 0)
    )


def _pulled_sizes(f: Composite, slopes: Array) -> Array | float:
    return 0.0 if f.rows is None else f.rows.magnitudes(slopes)
