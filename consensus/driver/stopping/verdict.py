"""From what the iterates do to a status. Motion only says when to look; each status rests on a proof."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from consensus.arrays import Array, Operator
from consensus.driver.result import Status
from consensus.driver.stopping.certificates import feasibility, is_descent_ray
from consensus.driver.stopping.multiplier_search import search_multipliers
from consensus.driver.stopping.optimality import Hints, Optimality, OptimalityTest
from consensus.errors import log
from consensus.methods.figures import SCALE, Figure, LocalProblem, Shares, kinds, slope
from consensus.methods.problem import Problem

#: The default tolerance, by which rounding is judged when `tol` is 0.
USUAL_TOLERANCE = 1e-8
#: A residual below this is rounding, and so no sign that a method solves another problem.
STALL_FLOOR = 1e-10
#: Sweeps after which a run that has not settled is searched for a proof that it never will.
FIRST_PROBE = 200
#: A few roundings. No test can be passed more finely.
FINEST_TOLERANCE = 1e-15
#: Stands for the size of iterates that are exactly zero. Its square is still a float.
NO_SIZE = 1e-100
#: Subgradients whose size changes by less than this share are at rest too.
STEADY = 1e-6


@dataclass
class Evidence:
    """What the verdicts so far have found, which a checkpoint saves."""

    next_probe: int = 0
    feasible: bool | None = None
    #: The iteration, the residual and the strain when the iterates were first seen at rest.
    rest: tuple[int, float, float] | None = None
    #: Whether the solution was proved to be zero, which no relative distance can show.
    at_zero: bool = False
    #: Whether a coupling's equations were proved to contradict each other.
    contradictory: bool = False
    #: Iterations and residuals, at doubling intervals, of a run whose messages are blurred.
    floor: list[list[float]] = field(default_factory=list)


def _own_accuracy(problem: LocalProblem) -> tuple[float, str]:
    terms = (pair for part in (problem.g, problem.h) if part for pair in part.terms())
    return max(
        (term.accuracy(problem.x0[rows]) for rows, term in terms if term.role in ("smooth", "other")),
        default=(0.0, ""),
    )


def _accuracy(problem: LocalProblem) -> Shares:
    return Shares(maxima=_own_accuracy(problem)[0])


def stopping_figures(tol: float, convex: bool = True) -> tuple[Figure, ...]:
    return kinds, _accuracy, *((*SCALE, slope) if tol and convex else ())


class Verdicts:
    #: The status of a point that passes the test.
    solved = Status.CONVERGED

    def __init__(self, problem: Problem, tol: float, miss: Operator | None = None) -> None:
        """`miss` takes x to its offset from one more set that it must lie in."""
        self.problem, self._network, self._miss = problem, problem.network, miss
        (limit, reason), coarsest = (
            max(map(_own_accuracy, problem.pieces)),
            problem.learn(_accuracy).maxima[0],
        )
        self.smooth = not (problem.kinds.nonsmooth or problem.kinds.by_prox)
        self.evidence = Evidence(feasible=None if problem.kinds.constrains else True)
        self.tol = float(max(tol, coarsest)) if tol else 0.0
        if self.tol > tol:
            first = -problem.largest(-self._network.nodes[0] if limit == coarsest else -math.inf)
            if first == self._network.nodes[0]:
                log.warning(
                    "%s, which allows an accuracy of about %.0e; the run stops there", reason, coarsest
                )

    def hints(self, rows: Array) -> Hints | None:
        """None unless every process has some."""
        hints = None if self.smooth else Hints.of(self.problem, rows)
        return None if self.smooth or self.problem.largest(hints is None) else hints

    def test_at(self, x: Array, size: float | None = None) -> OptimalityTest:
        return OptimalityTest(self.problem, x, max(self.tol or USUAL_TOLERANCE, FINEST_TOLERANCE), size)

    def at_zero(self, rows: Array, size: float) -> Optimality:
        """The test at zero itself, for iterates that have shrunk to `size`."""
        zero = np.zeros(rows.shape)
        return self.test_at(zero[0], size or NO_SIZE).measure(zero, self.hints(rows), self.smooth)

    def measure(self, rows: Array, *, thorough: bool, mean: Array | None = None) -> Optimality:
        """At the mean of the rows. If `thorough`, multipliers that fail are sought elsewhere."""
        test, hints = self.test_at(self.problem.mean(rows) if mean is None else mean), self.hints(rows)
        found = test.measure(rows, hints, self.smooth)
        schedule = self._network.conditions.schedule.facts
        may_ask = not (schedule.changes or schedule.one_way)  # the search uses every edge both ways
        if thorough and may_ask and not self.smooth and found.residual > self.tol:
            other = search_multipliers(self.problem, test, self.tol)
            return replace(other, strain=found.strain) if other.residual < found.residual else found
        return found

    def has_stalled(self, iteration: int, found: Optimality, least: int) -> bool:
        """Whether x and the subgradients have been at rest, away from a solution, for half of the run."""
        rest = self.evidence.rest
        if rest is None or found.residual < rest[1] / 2 or abs(found.strain - rest[2]) > STEADY * rest[2]:
            self.evidence.rest = rest = iteration, found.residual, found.strain
        return iteration >= max(2 * rest[0], least) and found.residual > max(self.tol, STALL_FLOOR)

    def is_at_floor(self, iteration: int, found: Optimality) -> bool:
        """Whether the last three quarters of the run have not halved the residual."""
        floor = self.evidence.floor = [*self.evidence.floor[-2:], [iteration, found.residual]]
        return len(floor) == 3 and min(floor[1][1], floor[2][1]) >= floor[0][1] / 2

    def is_infeasible(self, x: Array) -> bool:
        if self.evidence.feasible is None:
            self.evidence.feasible = feasibility(self.problem, x, self._miss)
        return self.evidence.feasible is False

    def stays_feasible(self, direction: Array) -> bool:
        """Whether the coupling lets x move for ever along a direction."""
        return True

    def without_solution(self, x: Array, directions: list[Array]) -> Status | None:
        if any(d.any() and is_descent_ray(self.problem, d) and self.stays_feasible(d) for d in directions):
            # Far out along a ray, rounding would hide a gap between the sets.
            if self.is_infeasible(self.problem.mean(self.problem.x0)):
                return Status.INFEASIBLE
            return Status.UNBOUNDED if self.evidence.feasible else None
        return Status.INFEASIBLE if self.is_infeasible(x) else None
