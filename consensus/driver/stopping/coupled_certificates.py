"""Proofs that a coupled problem has no solution. Each variable's forces must cancel by themselves."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from consensus.arrays import EPSILON, Array
from consensus.driver.stopping.agreement import Agreement
from consensus.driver.stopping.certificates import CLEAR_SLOPE
from consensus.methods.coupled.base import CoupledProblem
from consensus.problem.foreign import Foreign
from consensus.problem.parts import Batch, mapped
from consensus.problem.solvers.budget import inner_budget, limited

#: A certificate's forces must cancel to this share, and it must rule out points this many times as large
#: as the data. Multipliers reach that within a run, as those of PDLP do.
CANCELLATION, FARTHEST = 1e-7, 1e6
#: A certificate rests on the equations alone if the edges' sets are narrower than this share of its margin.
NARROW = 1e-2
#: The lengths, in sizes of x, of the steps that seek the lowest point of a set along a force.
REACHES = (1.0, 1e2, 1e4, 1e4)
#: The prox of a user's function at this step is the projection onto its domain.
NO_STEP = 1e-30
#: Far out along a ray, ties count as met within this share of the data's size.
MET = 1e-5


class CoupledCertificates:
    """Tests the directions in which a method's multipliers and variables drift."""

    def __init__(self, problem: CoupledProblem, agree: Agreement) -> None:
        self._problem = problem
        self._network = problem.network
        self._agree = agree
        self._ties = problem.ties

    def falls_for_ever(self, x: Array, direction: Array) -> bool:
        """Tell whether x meets the ties, and they stay met along a direction in which the objective falls."""
        problem, network, agree, limits = self._problem, self._network, self._agree, self._ties.limited
        if not problem.kinds.may_fall:
            return False
        longest, data = network.max([np.abs(direction).max(), self._data_size()])
        direction = np.where(np.abs(direction) > CANCELLATION * longest, direction, 0)
        nothing = np.zeros(len(limits))
        # The variables that stay behind must meet their ties in their own units.
        here = agree(x, nothing, sizes=np.where(direction == 0, np.abs(x), np.minimum(np.abs(x), data)))
        along = agree(direction, nothing, multiple=0.0)
        gaps = np.where(np.abs(along.gaps) > CLEAR_SLOPE * CANCELLATION * along.scales, along.gaps, 0)
        slopes = [term.recession(direction[b.index]) for b in problem.parts for term in b.f.terms]
        # Each cost stands at both ends of its edge.
        slopes += [
            term.recession((agree.sides * gaps)[b.index]) / 2 for b in agree.costs for term in b.f.terms
        ]
        slope = np.concatenate([*slopes, np.zeros(0)])
        sets = [batch.only(lambda term: term.constrains) for batch in agree.costs]
        allowed = mapped(sets, _projected, agree.sides * here.gaps) * agree.sides * agree.on_cost
        gaps, missed = (np.where(limits, np.maximum(own, 0), own) for own in (gaps, here.gaps - allowed))
        rounding = EPSILON * (agree.entry_sizes @ np.abs(x))
        unmet = (np.abs(missed) + rounding > MET * here.scales).any()
        spoilt = (gaps * ~agree.on_cost).any() or (unmet and (problem.kinds.constrains or limits.any()))
        total, magnitude, spoilt = network.sum([slope.sum(), np.abs(slope).sum(), float(spoilt)])
        return bool(not spoilt and total < -CLEAR_SLOPE * CANCELLATION * magnitude)

    def _data_size(self) -> float:
        """Return a size of x that the offsets and the sets suggest."""
        reach = self._agree.entry_sizes.sum(axis=1)
        sizes = np.abs(self._ties.offset[reach > 0]) / reach[reach > 0]
        return float(max(sizes.max(initial=0), self._problem.length))

    def separates(self, x: Array, direction: Array) -> tuple[bool, bool]:
        """Tell whether the Lagrangian of the sets is positive everywhere, and by the equations alone."""
        agreed = self._agree(x, direction, maxima=np.array([max(np.abs(x).max(), self._data_size())]))
        # The multipliers of the ties that can be met only jitter, and would spoil the proof.
        work = np.abs(agreed.multipliers * agreed.gaps)
        (most,) = self._network.max([work.max(initial=0)])
        stakes = np.abs(agreed.multipliers) * agreed.scales
        for multipliers in (
            agreed.multipliers * (stakes > CANCELLATION * most),
            agreed.multipliers * (work > CANCELLATION * most),
        ):
            found = self._separates(x, multipliers, agreed.gaps, agreed.scales, float(agreed.maxima[0]))
            if found[0]:
                return found
        return False, False

    def _separates(
        self, x: Array, multipliers: Array, gaps: Array, scales: Array, size: float
    ) -> tuple[bool, bool]:
        ties, agree, on_cost = self._ties, self._agree, self._agree.on_cost
        pull = ties.transposed @ multipliers
        gross = agree.entry_sizes.T @ np.abs(multipliers)
        force = -agree.sides * multipliers * on_cost
        steps = _steps(size or 1.0, gross)
        point, loose = _lowest(self._problem.parts, x, pull, steps)
        doubt = np.abs(pull) @ mapped(self._problem.parts, _projection_errors, max(REACHES) * steps * pull)
        lowest, open_ = _lowest(agree.costs, agree.sides * gaps, force, _steps(scales, np.abs(force)))
        highest = _lowest(agree.costs, agree.sides * gaps, -force, _steps(scales, np.abs(force)))[0]
        # Each cost stands at both ends of its edge.
        terms = np.r_[pull * point, -multipliers * ties.offset, force * lowest / 2]
        held = mapped(self._problem.parts, _held_forces, gross)
        uncancelled = (np.abs(loose) > CANCELLATION * held).sum() + (
            np.abs(open_ * on_cost) > CANCELLATION * np.abs(force).max(initial=0)
        ).sum()
        sums = [
            terms.sum(),
            np.abs(terms).sum(),
            np.abs(loose) @ np.abs(point) + np.abs(open_ * on_cost) @ scales,
            uncancelled,
            np.abs(force * (highest - lowest)).sum(),
            (np.abs(pull) > gross / FARTHEST).sum() + np.count_nonzero(ties.limited * multipliers),
            FARTHEST * EPSILON * gross @ np.abs(x) + doubt,
        ]
        margin, magnitude, left, uncancelled, width, pressing, noise = self._network.sum(sums)
        is_clear = margin > max(FARTHEST * left, CANCELLATION * magnitude, noise)
        return bool(is_clear and not uncancelled), bool(not pressing and width <= NARROW * margin)


def _steps(sizes: Array | float, forces: Array) -> Array:
    return np.asarray(np.divide(sizes, forces, out=np.zeros(len(forces)), where=forces > 0))


def _held_forces(batch: Batch, gross: Array) -> Array:
    """Return the force on each variable, or its node's largest where a set passes forces between them."""
    mixes = any(term.constrains and term.role != "separable" for term in batch.f.terms)
    return np.where(gross > 0, gross, mixes * gross.max(axis=1, keepdims=True))


def _projection_errors(batch: Batch, offsets: Array) -> Array:
    """Return how far off a numerical solver may be, when it projects points this far outside."""
    accuracy = max((term.accuracy(offsets)[0] for term in batch.f.others), default=0.0)
    return np.broadcast_to(accuracy * np.abs(offsets).max(axis=1, keepdims=True), offsets.shape)


def _projected(batch: Batch, rows: Array) -> Array:
    return batch.functions.prox(rows, NO_STEP if any(isinstance(t, Foreign) for t in batch.f.terms) else 1.0)


def _lowest(parts: Sequence[Batch], start: Array, force: Array, steps: Array) -> tuple[Array, Array]:
    """Return the point of each domain that is lowest along the force, and the force that nothing holds up."""
    domains = [batch.only(lambda term: term.constrains) for batch in parts]
    for batch in (batch for batch in domains if not batch.f.closed_form or batch.f.others):
        steps[batch.index] = steps[batch.index].max(axis=1, keepdims=True)
    with limited(inner_budget()) as budget:
        for reach in REACHES:
            before = start
            start = mapped(domains, _projected, start - reach * steps * force)
    loose = np.divide(before - start, reach * steps, out=np.zeros(len(start)), where=steps > 0)
    return start, loose + (math.inf if budget.unfinished else 0)
