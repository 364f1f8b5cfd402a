"""The optimality conditions of the problem as posed, as one relative residual.

Each node finds a point near x and a true subgradient there. Their sum r should vanish, and is turned into
a distance by a Newton step, (H + F/size)⁻¹ r. H is the Hessian of the smooth terms, and F the forces of the
others, coordinate by coordinate. All are taken at x, and each coordinate has its own size and forces. So no
bound, outlier, start or unit elsewhere has a say.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from consensus.arrays import EPSILON, Array, norms
from consensus.driver.stopping.newton_step import Hessian
from consensus.hashing import mixed, uniform
from consensus.methods.problem import Problem
from consensus.problem import curvature, magnitudes
from consensus.problem.composite import Composite
from consensus.problem.local import LocalFunctions
from consensus.problem.solvers.budget import inner_budget, limited
from consensus.problem.solvers.newton import PRECISION
from consensus.problem.terms import Term

#: Stands for the size of a coordinate for which only zero will do. Its square is still a float.
NO_SIZE = 1e-100
#: A subgradient above this share of its node's largest is no noise.
CLEAR = 1e-6
#: The rounding of a gradient, relative to the sizes of its summands.
ROUNDING = 100 * EPSILON
#: Where coordinates differ more in stiffness, a projection in one metric for all would lose half the digits.
UNLIKE_STIFFNESS = EPSILON**-0.5


@dataclass(frozen=True)
class Optimality:
    """The outcome of a test of the optimality conditions."""

    residual: float
    #: Minus each node's subgradient, less their mean.
    dual: Array | None = None
    #: A sum of logarithms of the values and multipliers that fail. While it changes, the run is not at rest.
    signature: float = 0.0
    #: The point that was tested, if all nodes share it.
    x: Array | None = None
    #: Each coordinate's part of the residual, as far as this process knows.
    misses: Array | None = None
    #: The objective at x and the nodes' greatest distance from x, if they came with the test's reduction.
    of_answer: Sequence[float] | None = None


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


class Survey:
    """The mean of some rows, and the magnitudes of the problem there. One reduction.

    Each node measures at its own row. Where the rows differ enough to matter, the test fails on that.
    """

    def __init__(self, problem: Problem, rows: Array, tol: float, hints: Hints | None = None) -> None:
        network, dim = problem.network, rows.shape[1]
        full = 1 < dim <= curvature.FULL_DIMENSION and problem.kinds.coupled
        groups = [(_of_group(rows, own), f) for part in _smooth_parts(problem) for own, f in part.groups]
        self.hessian = Hessian(network, groups, full)
        rough: list[Any] = [sum(_summands(f, at) for at, f in groups), self.hessian.diagonal]
        if problem.kinds.nonsmooth or problem.kinds.by_prox:
            rough += _pressures(problem, rows, hints)
        tight = np.zeros(dim)
        for own, f in (group for part in (problem.g, problem.h) if part for group in part.groups):
            at = _of_group(rows, own)
            is_tiny = np.abs(at) <= tol * norms(at)[:, None]
            at = np.where(is_tiny, 0.0, at) if is_tiny.any() else at
            tight = np.maximum(tight, magnitudes.tightness(f, at).max(axis=0))
        total, totals, largest = network.combine(rows.sum(axis=0), rough, bounds=np.r_[tight, hints is None])
        self.mean = total / network.facts.nodes
        self.summands, diagonal, *self.pressures = totals.reshape(-1, dim)
        self.hessian.diagonal = np.maximum(diagonal, 0)
        self.floor = self.hessian.own_floor()
        self.tight = largest[:-1]
        #: The hints, if every process has some.
        self.hints = None if largest[-1] else hints


def _of_group(rows: Array, own: Array) -> Array:
    """Return a group's rows, without a copy if they are all."""
    return rows if len(own) == len(rows) else rows[own]


def _smooth_parts(problem: Problem) -> list[LocalFunctions]:
    return [problem.g.only(lambda term: not _by_prox(term)), *([problem.h] if problem.h else [])]


def _pressures(problem: Problem, rows: Array, hints: Hints | None) -> list[Array]:
    """Return the sizes of the hinted subgradients, and those of the nonsmooth terms' own forces."""
    inner = problem.g.only(_by_prox).each(magnitudes.own_forces, rows).sum(axis=0)
    return [np.abs(hints.subgradients).sum(axis=0) if hints else np.zeros(len(inner)), inner]


class OptimalityTest:
    """Everything about the point x that does not depend on the subgradients chosen."""

    def __init__(
        self,
        problem: Problem,
        x: Array,
        tol: float,
        tight: Array | float = 0.0,
        survey: Survey | None = None,
    ) -> None:
        """`tight` adds relations from outside. Without a `survey` of rows near x, one is taken at x."""
        self._problem, self._network, self.x, self._tol = problem, problem.network, x, tol
        everywhere = np.broadcast_to(x, problem.x0.shape)
        self._gradients, *of_h = (part.gradient(everywhere) for part in _smooth_parts(problem))
        for gradient in of_h:
            self._gradients += gradient
        survey = self._survey = survey or Survey(problem, everywhere, 0.0)
        self._hessian = survey.hessian
        self._curvature = survey.hessian.diagonal
        self._tight = np.maximum(tight, survey.tight)
        self._sizes = self._own_sizes(survey.summands)
        related = np.divide(1, self._tight, out=np.abs(x), where=self._tight > 0)
        self._noise = ROUNDING * (survey.summands + self._curvature * np.minimum(related, np.abs(x).sum()))
        #: The coordinates whose subgradients the last `measure` took as zero, though they were above noise.
        self.silenced = np.zeros(len(x), bool)
        #: This process's parts of `Optimality.of_answer`, for the test's reduction to carry.
        self.of_answer: tuple[float, float] | None = None

    def _own_sizes(self, summands: Array) -> Array:
        sizes = magnitudes.own_sizes(self.x, self._tight, self._tol, largest=float(np.linalg.norm(self.x)))
        if self._curvature.any():
            # Where gradients cancel, their rounding limits x. A flat coordinate gets a stiff one's bound.
            lost = np.divide(summands, self._curvature, out=np.zeros(len(sizes)), where=self._curvature > 0)
            lost = np.minimum(lost, summands.max() / self._curvature.max())
            sizes = np.maximum(sizes, ROUNDING * lost / self._tol)
        return np.asarray(np.maximum(sizes, NO_SIZE))

    def under_pull(self, pull: Array, gross: Array, smooth: bool) -> Optimality:
        """Test a single node under a force from outside, which is a sum of terms of the size `gross`."""
        rows = self.x[None]
        if smooth:
            return self._conclude(rows, None, gross, pull)
        hints = Hints(self._problem.g, -pull - self._gradients)
        return self._with_subgradients(rows, hints, np.ones(len(pull), bool), pull, gross)

    def measure(
        self, rows: Array, hints: Hints | None, smooth: bool, kept: Array | None = None
    ) -> Optimality:
        """Test the nodes' `rows`. Tiny subgradients are taken as zero, except in the `kept` coordinates."""
        nothing = np.zeros(len(self.x))
        if smooth:
            return self._conclude(rows, None, nothing, nothing)
        kept = np.zeros(len(self.x), bool) if kept is None else kept
        found = (
            self._with_subgradients(rows, hints, kept, nothing, nothing) if hints else Optimality(math.inf)
        )
        if found.residual > self._tol:
            # Where nothing presses on the nonsmooth terms, their multipliers are noise, and zero is right.
            free = self._with_subgradients(rows, None, kept, nothing, nothing, enough=found.residual)
            if free.residual <= self._tol or (hints and free.residual < found.residual):
                return replace(free, signature=found.signature, misses=found.misses)
        return found

    def _with_subgradients(
        self,
        rows: Array,
        hints: Hints | None,
        kept: Array,
        outside: Array,
        gross: Array,
        enough: float = math.inf,
    ) -> Optimality:
        network = self._network
        terms = self._problem.g.only(_by_prox)
        wanted = np.zeros(rows.shape) if hints is None else hints.subgradients
        if self._survey.pressures and (hints is None or hints is self._survey.hints):
            pressed, inner = self._survey.pressures
            pressed = pressed * (hints is not None)
        else:
            pressed, inner = network.combine(rough=_pressures(self._problem, rows, hints))[1].reshape(2, -1)
        if hints:
            silent = (pressed <= self._tol * (pressed + inner).max()) & ~kept
            self.silenced = silent & (pressed > self._noise)
            wanted, pressed = wanted * ~silent, pressed * ~silent
        stiffness = (self._curvature + (pressed + inner + gross) / self._sizes) / network.facts.nodes
        stiffness = magnitudes.with_stand_ins(stiffness, self._sizes, self._tight)
        points, subgradients = np.empty((2, *rows.shape))
        forces = gross / network.facts.nodes * network.rows
        for own, f in terms.groups:
            if f.others and stiffness.max() > UNLIKE_STIFFNESS * stiffness.min():
                f = f.in_any_metric()
            metric = np.tile(_one_number(stiffness, f, self._sizes) if f.others else stiffness, (f.count, 1))
            start = rows[own]
            _warm_from(hints, own, f)
            with limited(inner_budget()) as budget:
                solve = LocalFunctions([(own, f)]).solver(metric)
                start = start if hints else solve(start, 0.0)
                points[own] = solve(start, -wanted[own])
            subgradients[own] = wanted[own] + metric * (start - points[own])
            forces += _inner_forces(f) + np.abs(subgradients[own]).sum(axis=0)
            forces += PRECISION / self._tol * (np.minimum(metric, stiffness) * np.abs(start)).sum(axis=0)
            # In a metric that is far too stiff for a coordinate, rounding would hide a wrong subgradient.
            hidden = EPSILON * metric * np.abs(start) > max(self._tol, PRECISION) * stiffness * self._sizes
            if budget.unfinished or (hidden & (wanted[own] != 0)).any():
                points[own] = np.inf
        return self._conclude(points, subgradients, forces, outside, enough)

    def _conclude(
        self,
        points: Array,
        subgradients: Array | None,
        forces: Array,
        outside: Array,
        enough: float = math.inf,
    ) -> Optimality:
        """Turn the points and subgradients into a residual, in one reduction and the Newton step's."""
        network = self._network
        dual, signature = self._gradients, 0.0
        offsets = points - self.x
        offsets /= self._sizes
        np.abs(offsets, out=offsets)
        farthest = np.nan_to_num(norms(offsets), nan=np.inf, posinf=np.inf).max()
        misses = np.nan_to_num(offsets.max(axis=0), nan=np.inf, posinf=np.inf)
        if subgradients is not None:
            # Each node has a weight of its own, lest a force that passes from one to another seem to rest.
            weights = uniform(mixed(network.nodes.astype(np.uint64), 0))
            largest = np.abs(subgradients).max(axis=1, keepdims=True)
            is_clear = (np.abs(subgradients) > CLEAR * largest) | (offsets > self._tol)
            signature = weights @ logarithms(subgradients * is_clear).sum(axis=1)
            dual = dual + subgradients
        del offsets
        objective, distance = self.of_answer or (0.0, 0.0)
        whole = self._hessian.own_whole()
        exact, rough, (apart, distance) = network.combine(
            np.r_[dual.sum(axis=0), objective, () if subgradients is None else signature, whole],
            np.r_[self._survey.floor, () if subgradients is None else forces],
            [farthest, distance],
        )
        slope, (objective, *signatures), whole = np.split(exact, [len(self.x), len(exact) - len(whole)])
        signature = sum(signatures)
        self._hessian.take_whole(whole)
        floor, forces = rough[0], forces if subgradients is None else rough[1:]
        resistance = (forces + self._noise / self._tol) / self._sizes
        step = self._hessian.step_length(
            slope + outside, resistance, self._sizes, floor, max(self._tol, apart), enough
        )
        steps = np.abs(slope + outside) / np.maximum((resistance + self._curvature) * self._sizes, NO_SIZE**2)
        signature += logarithms(self.x * (steps > self._tol)).sum()
        dual = slope / network.facts.nodes - dual
        of_answer = self.of_answer and (float(objective), float(distance))
        return Optimality(
            max(float(apart), step), dual, float(signature), self.x, np.maximum(misses, steps), of_answer
        )


def logarithms(values: Array) -> Array:
    """Return the logarithm of each size, and 0 for a zero. Their changes do not depend on any unit."""
    return np.asarray(np.log(np.where(values != 0, np.abs(values), 1)))


def _one_number(stiffness: Array, f: Composite, sizes: Array) -> Array:
    """Return a scalar metric for the terms known by their prox, from the coordinates that they touch."""
    touched = sum(term.tightness(np.ones((f.count, f.dim)))[0] for term in f.others) > 0
    counted = touched & (sizes > NO_SIZE) if (touched & (sizes > NO_SIZE)).any() else touched
    return np.asarray(np.exp(np.log(stiffness[counted]).mean(keepdims=True)))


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
