"""The few figures about all nodes that a run needs before its first step. One reduction brings them all.

A figure is a function that gives this process's shares of it. Whoever will need one says so beforehand,
with `expect`, and the first call of `learn` then fetches all that are expected.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from consensus.arrays import Array, norms
from consensus.hashing import row_hashes
from consensus.methods.handover import Handover
from consensus.network.base import Network
from consensus.problem import curvature
from consensus.problem.convexity import largest_curvature
from consensus.problem.lipschitz import lipschitz
from consensus.problem.local import LocalFunctions
from consensus.problem.sampling import excess_curvature

MetricKind = Literal["full", "low-rank", "diagonal", "scalar"]
Stopping = Literal["global", "neighbours"]
#: Lengths are counted by their power of 2, from 1e-100 to 1e100.
OCTAVES = 333
#: Most entries of a figure are zero. It travels as the others with their places, if that is shorter.
NUMBER_BYTES, PLACE_BYTES = 8, 2
#: A nonconvex loss is measured at the start alone, and may be this much steeper where it ends.
NONCONVEX_MARGIN = 4.0


class Shares(NamedTuple):
    """Numbers to be added over the processes, and numbers whose maximum is wanted."""

    sums: Any = ()
    maxima: Any = ()


Figure = Callable[["LocalProblem"], Shares]


@dataclass
class LocalProblem:
    """Every rank must expect and learn the same figures, in the same order."""

    g: LocalFunctions
    h: LocalFunctions | None
    network: Network
    x0: Array
    seed: int = 0
    gamma: float | None = None
    beta: float | None = None
    metric: MetricKind | None = None
    stopping: Stopping = "global"
    #: What an earlier run has left. The figures are still taken at x0, where they tell of the data alone.
    start: Handover | None = None
    batch: int | None = None
    local_steps: int | None = None
    convex: bool = True
    _figures: dict[Figure, Shares | None] = field(default_factory=dict, init=False)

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
        return forces

    @property
    def pieces(self) -> list[LocalProblem]:
        """Problems of one dimension each, which together hold all the functions here."""
        return [self]

    def shares(self, figure: Figure) -> Shares:
        return figure(self)

    def expect(self, *figures: Figure) -> None:
        for figure in figures:
            self._figures.setdefault(figure, None)

    def learn(self, figure: Figure) -> Shares:
        """Its totals, as arrays. One reduction, unless it has come with an earlier one."""
        self.expect(figure)
        if (known := self._figures[figure]) is not None:
            return known
        wanted = [own for own, totals in self._figures.items() if totals is None]
        sums, maxima = (
            [np.ravel(part).astype(float) for part in parts]
            for parts in zip(*(self.shares(own) for own in wanted), strict=True)
        )
        totals = self.network.channel.combine(np.concatenate(sums), np.concatenate(maxima))
        sums, maxima = (
            np.split(flat, np.cumsum([len(part) for part in parts])[:-1])
            for flat, parts in zip(totals, (sums, maxima), strict=True)
        )
        whole = [getattr(own, "travels_whole", False) for own in wanted]
        self.network.channel.count_reduction(sum(map(_bytes, (*sums, *maxima), 2 * whole)))
        self._figures.update(zip(wanted, map(Shares, sums, maxima), strict=True))
        return self.learn(figure)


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


def kinds(problem: LocalProblem) -> Shares:
    tests = (
        lambda f: not f.smooth,
        lambda f: any(term.role == "other" for term in f.terms),
        lambda f: f.loss and f.loss.kinked,
        lambda f: any(term.constrains for term in f.terms),
        lambda f: f.square is not None or f.curved or (f.loss and not f.loss.constrains),
        lambda f: f.coupled,
        lambda f: not all(term.attains_minimum for term in f.terms),
    )
    return Shares([problem.whole.any(test) for test in tests])


def start(problem: LocalProblem) -> Shares:
    """The largest norm of x0; the largest and minus the least hash of its rows."""
    if not (size := norms(problem.x0).max()):
        return Shares(maxima=np.zeros(3))
    hashes = (row_hashes(problem.x0) >> 11).astype(float)
    return Shares(maxima=[size, hashes.max(), -hashes.min()])


def forces(problem: LocalProblem) -> Shares:
    """Their sum; then how many of the distances from x0 to where a set or a norm bends lie in each octave."""
    found = np.concatenate(
        [*(term.lengths(problem.x0[rows]).ravel() for rows, term in problem.g.terms()), []]
    )
    octaves = np.clip(np.round(np.log2(found[found > 0])).astype(int), -OCTAVES, OCTAVES)
    return Shares(np.r_[problem.forces.sum(), np.bincount(octaves + OCTAVES, minlength=2 * OCTAVES + 1)])


def extremes(problem: LocalProblem) -> Shares:
    """The sums of the least and of the largest curvature."""
    return Shares(sum(part.extremes(problem.x0).sum(axis=0) for part in (problem.g, problem.h) if part))


def _steepest(problem: LocalProblem, functions: LocalFunctions) -> float:
    bounds = functions.each(lipschitz if problem.convex else largest_curvature, problem.x0)
    excess = functions.each(excess_curvature, problem.x0, problem.batch) if problem.batch else 0.0
    return float((bounds * (1 if problem.convex else NONCONVEX_MARGIN) + excess).max())


def h_lipschitz(problem: LocalProblem) -> Shares:
    h = problem.h if problem.beta is None else None
    return Shares(maxima=_steepest(problem, h) if h else 0.0)


def g_lipschitz(problem: LocalProblem) -> Shares:
    return Shares(maxima=_steepest(problem, problem.by_gradient))


def modulus(problem: LocalProblem) -> Shares:
    """Minus the least."""
    return Shares(maxima=-problem.g.each(curvature.moduli).min() if problem.gamma is None else 0.0)


def slope(problem: LocalProblem) -> Shares:
    """The largest gradient at zero."""
    smooth = problem.g.only(lambda term: term.role != "other" and term.smooth)
    return Shares(maxima=norms(smooth.gradient(np.zeros_like(problem.x0))).max())


#: Those behind a guess of curvature, and behind a step that follows the problem's scale.
GUESSES: tuple[Figure, ...] = (kinds, start, forces)
SCALE: tuple[Figure, ...] = (*GUESSES, extremes, h_lipschitz)
