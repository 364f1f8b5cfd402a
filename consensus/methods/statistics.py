"""Statistics over all nodes, which a run needs before its first step. One reduction brings them all.

A statistic is a function that gives this process's part of it. Whoever will need one says so beforehand,
with `expect`, and the first call of `learn` then fetches all that are expected.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from consensus.arrays import Array, norms
from consensus.hashing import row_hashes
from consensus.methods.handover import Handover
from consensus.network.base import Network
from consensus.problem import curvature, units
from consensus.problem.composite import Composite
from consensus.problem.convexity import largest_curvature
from consensus.problem.local import LocalFunctions
from consensus.problem.sampling import excess_curvature

MetricKind = Literal["full", "low-rank", "diagonal", "scalar"]
Stopping = Literal["global", "neighbours"]
#: Lengths are counted by their power of 2, from 1e-100 to 1e100.
OCTAVES = 333
#: Most entries of a statistic are zero. It travels as the others with their places, if that is shorter.
NUMBER_BYTES, PLACE_BYTES = 8, 2
#: A nonconvex loss is measured at the start alone, and may be this much steeper where it ends.
NONCONVEX_MARGIN = 4.0


class Partial(NamedTuple):
    """Numbers to be added over the processes, and numbers whose maximum is wanted."""

    sums: Any = ()
    maxima: Any = ()


Statistic = Callable[["LocalProblem"], Partial]


def travels_whole(statistic: Statistic) -> Statistic:
    """Mark a statistic whose zeros are sent too, because where they fall may depend on the ranks."""
    statistic.travels_whole = True  # type: ignore[attr-defined]
    return statistic


@dataclass
class LocalProblem:
    """This process's functions and options. Every rank must learn the same statistics, in the same order."""

    g: LocalFunctions
    h: LocalFunctions | None
    network: Network
    x0: Array
    seed: int = 0
    gamma: float | None = None
    beta: float | None = None
    metric: MetricKind | None = None
    stopping: Stopping = "global"
    #: What an earlier run has left. The statistics are still taken at x0, where they tell of the data alone.
    start: Handover | None = None
    batch: int | None = None
    local_steps: int | None = None
    convex: bool = True
    _statistics: dict[Statistic, Partial | None] = field(default_factory=dict, init=False)

    @cached_property
    def whole(self) -> LocalFunctions:
        """g + h"""
        return self.g.plus(self.h)

    @cached_property
    def by_gradient(self) -> LocalFunctions:
        """The smooth terms of g."""
        return self.g.by_gradient()

    @cached_property
    def nonsmooth(self) -> LocalFunctions:
        return self.g.only(lambda term: not term.smooth)

    @cached_property
    def forces(self) -> Array:
        """For each node, the size of the subgradients of its terms that have no curvature."""
        forces = np.zeros(self.g.count)
        for rows, term in self.g.terms():
            if term.role != "loss":
                forces[rows] += term.forces(self.x0[rows])
        return forces / self.g.each(units.excess) if forces.any() else forces

    @property
    def pieces(self) -> list[LocalProblem]:
        """Problems of one dimension each, which together hold all the functions here."""
        return [self]

    def partial(self, statistic: Statistic) -> Partial:
        return statistic(self)

    def expect(self, *statistics: Statistic) -> None:
        for statistic in statistics:
            self._statistics.setdefault(statistic, None)

    def learn(self, statistic: Statistic) -> Partial:
        """Return a statistic's totals. That takes one reduction, unless they came with an earlier one."""
        self.expect(statistic)
        if (known := self._statistics[statistic]) is not None:
            return known
        wanted = [own for own, totals in self._statistics.items() if totals is None]
        partials = [self.partial(own) for own in wanted]
        sums = [np.ravel(own.sums).astype(float) for own in partials]
        maxima = [np.ravel(own.maxima).astype(float) for own in partials]
        whole = [getattr(own, "travels_whole", False) for own in wanted]

        def size(all_sums: Array, all_maxima: Array) -> int:
            return sum(map(_bytes, [*_cut_like(all_sums, sums), *_cut_like(all_maxima, maxima)], 2 * whole))

        all_sums, all_maxima = self.network.channel.combine(
            np.concatenate(sums), np.concatenate(maxima), size
        )
        totals = map(Partial, _cut_like(all_sums, sums), _cut_like(all_maxima, maxima))
        self._statistics.update(zip(wanted, totals, strict=True))
        return self.learn(statistic)

    def known(self, statistic: Statistic) -> Partial | None:
        """Return a statistic's totals if they have been learnt."""
        return self._statistics.get(statistic)

    def anywhere(self, condition: bool) -> Callable[[], bool]:
        """Return a function that tells if the condition holds anywhere. It rides on the next `learn`."""

        @travels_whole
        def statistic(problem: LocalProblem) -> Partial:
            return Partial(maxima=float(condition))

        self.expect(statistic)
        return lambda: bool(self.learn(statistic).maxima[0])


def _cut_like(flat: Array, parts: list[Array]) -> list[Array]:
    return np.split(flat, np.cumsum([len(part) for part in parts])[:-1])


def _bytes(totals: Array, whole: bool) -> int:
    listed = len(totals) if whole else int(np.count_nonzero(totals))
    return min(NUMBER_BYTES * len(totals), (NUMBER_BYTES + PLACE_BYTES) * listed)


class Kinds(NamedTuple):
    """Whether any node has a term that ..."""

    nonsmooth: bool
    by_prox: bool  # is known by its prox
    kinked_rows: bool  # is a nonsmooth loss, or a constraint on rows
    constrains: bool
    curved: bool
    coupled: bool  # has curvature off the diagonal
    may_fall: bool  # may have no minimum


def kinds(problem: LocalProblem) -> Partial:
    tests = (
        lambda f: not f.smooth,
        lambda f: any(term.role == "other" for term in f.terms),
        lambda f: f.loss and f.loss.kinked,
        lambda f: any(term.constrains for term in f.terms),
        lambda f: f.square is not None or f.curved or (f.loss and not f.loss.constrains),
        lambda f: f.coupled,
        lambda f: not all(term.attains_minimum for term in f.terms),
    )
    return Partial([problem.whole.any(test) for test in tests])


def start(problem: LocalProblem) -> Partial:
    """Return the largest norm of x0; the largest and minus the least hash of its rows."""
    if not (size := norms(problem.x0).max()):
        return Partial(maxima=np.zeros(3))
    hashes = (row_hashes(problem.x0) >> 11).astype(float)
    return Partial(maxima=[size, hashes.max(), -hashes.min()])


def _lengths(f: Composite, x: Array) -> Iterator[Array]:
    """Yield each term's distances from x to its bends, in the mean unit of the variables."""
    for term in f.terms:
        if (found := term.lengths(x)).any():
            yield (found if term.role == "separable" else found * units.excess(f)[:, None]).ravel()


def forces(problem: LocalProblem) -> Partial:
    """Add up the forces, and count by octave the distances from x0 to the kinks and bounds."""
    found = np.concatenate(
        [*(own for rows, f in problem.g.groups for own in _lengths(f, problem.x0[rows])), []]
    )
    octaves = np.clip(np.round(np.log2(found[found > 0])).astype(int), -OCTAVES, OCTAVES)
    return Partial(np.r_[problem.forces.sum(), np.bincount(octaves + OCTAVES, minlength=2 * OCTAVES + 1)])


def extremes(problem: LocalProblem) -> Partial:
    """Return the sums of the least and of the largest curvature."""
    return Partial(sum(part.extremes(problem.x0).sum(axis=0) for part in (problem.g, problem.h) if part))


def _steepest(problem: LocalProblem, functions: LocalFunctions) -> float:
    return float(steepness(problem, functions).max())


def steepness(problem: LocalProblem, functions: LocalFunctions) -> Array:
    """Return a Lipschitz constant of each node's gradient, with what sampling adds."""
    from consensus.problem.lipschitz import lipschitz

    bounds = functions.each(lipschitz if problem.convex else largest_curvature, problem.x0)
    excess = functions.each(excess_curvature, problem.x0, problem.batch) if problem.batch else 0.0
    return np.asarray(bounds * (1 if problem.convex else NONCONVEX_MARGIN) + excess)


def h_lipschitz(problem: LocalProblem) -> Partial:
    h = problem.h if problem.beta is None else None
    return Partial(maxima=_steepest(problem, h) if h else 0.0)


def g_lipschitz(problem: LocalProblem) -> Partial:
    return Partial(maxima=_steepest(problem, problem.by_gradient))


def modulus(problem: LocalProblem) -> Partial:
    """Find minus the least modulus of strong convexity."""
    return Partial(maxima=-problem.g.each(curvature.moduli).min() if problem.gamma is None else 0.0)


def slope(problem: LocalProblem) -> Partial:
    """Return the largest gradient at zero."""
    smooth = problem.g.only(lambda term: term.role != "other" and term.smooth)
    return Partial(maxima=norms(smooth.gradient(np.zeros_like(problem.x0))).max())


#: Those behind a guess of curvature, and behind a step that follows the problem's scale.
GUESSES: tuple[Statistic, ...] = (kinds, start, forces)
SCALE: tuple[Statistic, ...] = (*GUESSES, extremes, h_lipschitz)
#: Those that an update of the data changes.
OF_THE_DATA: tuple[Statistic, ...] = (forces, extremes, h_lipschitz, g_lipschitz, modulus, slope)
#: Default gradient steps leave this much room below their bounds.
STEP_MARGIN = 1.1
#: A metric or a step is kept while the summed curvature is within this factor of what it was made for.
LIKE_CURVATURE = 3.0


def outgrown(statistic: Statistic, then: Partial, now: Partial) -> bool:
    """Tell whether steps that were chosen at the totals `then` no longer suit the totals `now`."""
    if statistic in (h_lipschitz, g_lipschitz):
        return bool(now.maxima[0] > STEP_MARGIN * then.maxima[0])
    if statistic is modulus:
        return bool(-then.maxima[0] > -STEP_MARGIN * now.maxima[0])
    if statistic is extremes:
        return bool(max(then.sums[1], now.sums[1]) > LIKE_CURVATURE * min(then.sums[1], now.sums[1]))
    return False
