"""The search for a point that lies in all the constraint sets, or for a proof that there is none."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from consensus.arrays import EPSILON, Array, Operator
from consensus.driver.stopping.certificates import is_separation
from consensus.methods.problem import Problem
from consensus.problem.magnitudes import tightness
from consensus.problem.row_loss import Inequalities
from consensus.problem.terms import SeparableTerm, Term

#: Anderson's steps end on a piecewise quadratic in about as many steps as there are pieces to try.
SEARCH_STEPS, SEARCH_MEMORY = 300, 12
#: The search goes no further than this many times its first gap, since rounding would hide that gap there.
FARTHEST = 1e10
#: The rounding of an exact projection; and the error of a coarse one, over the accuracy that it declares.
PROJECTION_ERROR, COARSE_ERROR = 4 * EPSILON, 1e-4
#: A gap within this many roundings is none.
TOUCHING = 10
#: Steps that are dependent to within this share hold only rounding, which would spoil Anderson's step.
DEPENDENT = 1e-14
#: Units are fitted again, at most so many times, while one pass sets any two this far apart.
MOST_PASSES, REFIT_SPREAD = 20, 10.0

#: A set, and the number of nodes that it is stacked for.
Stack = tuple[int, Term]


class OuterSet(NamedTuple):
    """One more set that x must lie in. `miss` takes x to its offset from the set, in these `units`."""

    miss: Operator
    units: Array | None = None


def sets_of(problem: Problem) -> list[Stack]:
    return [(len(rows), term) for rows, term in problem.g.terms() if term.constrains]


def as_polyhedra(sets: Sequence[Stack], dim: int) -> list[Stack] | None:
    """Return the same sets as bounds and rows, which keep their form in any units; None if one has none."""
    parts = [(count, part) for count, term in sets for part in term.as_rows(count, dim)]
    return parts if all(isinstance(part, SeparableTerm | Inequalities) for _, part in parts) else None


def _fitted_units(problem: Problem, polyhedra: Sequence[Stack]) -> Array | None:
    """Return units in which the entries of each row are alike, with one reduction a pass.

    It is None if the given units will do.
    """
    from scipy import sparse

    dim = problem.g.dim
    matrices = [sparse.csr_array(part.matrix) for _, part in polyhedra if isinstance(part, Inequalities)]
    entries = sparse.vstack([sparse.csr_array((0, dim)), *matrices]).tocoo()
    entries.eliminate_zeros()
    in_row = np.bincount(entries.row)[entries.row]
    logs = np.zeros(dim)
    for passes in range(MOST_PASSES):
        sizes = np.log(np.abs(entries.data)) + logs[entries.col]
        excess = sizes - np.bincount(entries.row, sizes)[entries.row] / in_row
        total, count = problem.network.sum(
            [np.bincount(entries.col, own, dim) for own in (excess, in_row > 1)]
        )
        change = total / np.maximum(count, 1)
        if np.ptp(change) <= math.log(REFIT_SPREAD):
            return np.exp(logs - change) if passes else None
        logs -= change
    return np.exp(logs)


class Gaps:
    """Measures how far a point is from the sets, in units that suit them."""

    def __init__(self, problem: Problem, outer: OuterSet | None) -> None:
        self._network, self._outer = problem.network, outer
        self._sets = sets_of(problem)
        polyhedra = as_polyhedra(self._sets, problem.g.dim)
        coarse = max((term.accuracy(problem.x0[:count])[0] for count, term in self._sets), default=0.0)
        domains = problem.g.only(lambda term: term.constrains)
        related = domains.each(tightness, np.ones(problem.x0.shape)).any(axis=0)
        agreed = self._network.max(np.r_[coarse, polyhedra is None, related])
        (coarse, is_curved), self._related = np.split(agreed, [2])
        self._precision = max(PROJECTION_ERROR, COARSE_ERROR * coarse)
        units = outer.units if outer else None if is_curved else _fitted_units(problem, polyhedra or [])
        self.units = np.ones(problem.g.dim) if units is None else units
        if units is not None and polyhedra:
            self._sets = [(count, _in_units(part, units)) for count, part in polyhedra]

    def at(self, x: Array) -> tuple[Array, Array, float, float, float]:
        """Return the sum of the offsets and of their sizes, their length, their number, and the rounding."""
        found = [term.misses(np.tile(x, (count, 1))).reshape(-1, len(x)) for count, term in self._sets]
        found += [self._outer.miss(self.units * x)[None]] if self._outer else []
        misses = np.concatenate([np.zeros((0, len(x))), *found])
        counts = [np.vdot(misses, misses), misses.any(axis=1).sum()]
        totals = self._network.sum(np.r_[misses.sum(axis=0), np.abs(misses).sum(axis=0), counts])
        total, magnitudes, (square, missed) = np.split(totals, [len(x), -2])
        # A coordinate that only meets bounds of its own adds no rounding, however large it is.
        involved = (magnitudes + self._related) > 0
        gap = math.sqrt(square)
        rounding = self._precision * missed * (float(np.abs(x)[involved].max(initial=0)) + gap)
        return total, magnitudes, gap, missed, rounding


def _in_units(part: Term, units: Array) -> Term:
    assert isinstance(part, SeparableTerm | Inequalities)
    return part.in_units(units)


def feasibility(problem: Problem, x: Array, outer: OuterSet | None = None) -> bool | None:
    """Tell whether the constraints have a common point; None if neither was proved.

    It minimizes the sum of the squared distances from the sets, starting at x, with one reduction a step.
    """
    gaps = Gaps(problem, outer)
    x = x / gaps.units
    past: list[tuple[Array, Array]] = []
    best, reach, horizon = (math.inf, x, x, 1.0), 1.0, 0.0
    for _ in range(SEARCH_STEPS):
        total, magnitudes, gap, missed, rounding = gaps.at(x)
        horizon = horizon or float(np.abs(x).max()) + FARTHEST * gap
        if not np.abs(x).max() <= horizon:
            gap = math.inf
        elif gap <= TOUCHING * rounding:
            return True
        elif is_separation(total, magnitudes, gap, rounding):
            return False
        if gap <= best[0] + rounding and gap < math.inf:
            past, best, reach = [*past[-SEARCH_MEMORY:], (x, total)], (gap, x, total, missed), 1.0
        elif not past:
            return None
        elif len(past) > 1:
            past = past[-1:]
        else:
            reach /= 2
        x = best[1] - reach * best[2] / best[3]
        if len(past) > 1:
            moves, changes = (np.diff(column, axis=0) for column in zip(*past, strict=True))
            x = x - np.linalg.lstsq(changes.T, best[2], DEPENDENT)[0] @ (moves - changes / best[3])
    return None
