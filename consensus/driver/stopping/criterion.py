"""From what the iterates do to a status. Motion only says when to look; each status rests on a proof."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from consensus.arrays import Array, norms
from consensus.driver.gathering import Maxima
from consensus.driver.result import Record, Status
from consensus.driver.setup.scores import Figures
from consensus.driver.stopping.optimality import Optimality
from consensus.errors import log
from consensus.methods import Method
from consensus.methods.problem import Problem
from consensus.methods.statistics import SCALE, LocalProblem, Partial, Statistic, kinds, slope
from consensus.network.ledger import Communication

#: The default tolerance, by which rounding is judged when `tol` is 0.
USUAL_TOLERANCE = 1e-8
#: A residual below this is rounding, and so no sign that a method solves another problem.
STALL_FLOOR = 1e-10
#: Sweeps after which a run that has not settled is searched for a proof that it never will.
FIRST_PROBE = 200
#: A few roundings. No test can be passed more finely.
FINEST_TOLERANCE = 1e-15
#: Without convexity, an x that shrinks to zero is judged against this share of the start.
LEAST_SIZE = 1e-4
#: Values and multipliers whose sizes change by less than this share are at rest, and so is a residual that
#: changes by less than the second. A small coordinate may still move where the large ones have stopped.
STEADY, SAME_RESIDUAL = 1e-5, 0.1


@dataclass
class Evidence:
    """What the verdicts so far have found, which a checkpoint saves."""

    next_probe: int = 0
    feasible: bool | None = None
    #: The iteration, the residual and the signature when the iterates were first seen at rest.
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


def _accuracy(problem: LocalProblem) -> Partial:
    return Partial(maxima=_own_accuracy(problem)[0])


def stopping_statistics(tol: float, convex: bool = True) -> tuple[Statistic, ...]:
    return kinds, _accuracy, *((*SCALE, slope) if tol and convex else ())


@dataclass(frozen=True)
class Reading:
    """Maxima over all nodes, at the end of a window."""

    iteration: int
    span: int
    spread: float
    change: float
    size: float
    unevenness: float = 1.0


class Criterion(ABC):
    """Judges a method's iterates on one kind of problem. The stopping test decides when to ask."""

    #: The status of a point that passes the test.
    solved = Status.CONVERGED

    #: Whether a point is worth testing while x still moves, as in a flat valley that takes for ever to cross.
    tests_in_motion = False

    #: Whether a point is worth testing as soon as the motion foretells that it will pass.
    trusts_forecasts = True

    def __init__(self, method: Method, tol: float, problem: Problem | None = None) -> None:
        """`problem` is the one to judge by, if that is not the method's own."""
        self.method = method
        #: `tol` is coarser than this if a function is computed coarsely.
        self.asked_tol = tol
        problem = self.problem = problem or method.problem.posed
        self._network = problem.network
        limit, reason = self._accuracy_here()
        self.smooth, self.evidence = True, Evidence()
        coarsest = self._learn_of_terms()
        self.tol = float(max(tol, coarsest)) if tol else 0.0
        #: The tolerance by which rounding is judged.
        self.goal = max(self.tol or USUAL_TOLERANCE, FINEST_TOLERANCE)
        if self.tol > tol:
            first = -problem.largest(-self._network.nodes[0] if limit == coarsest else -math.inf)
            if first == self._network.nodes[0]:
                log.warning(
                    "%s, which allows an accuracy of about %.0e; the run stops there", reason, coarsest
                )

    def _learn_of_terms(self) -> float:
        """Learn which kinds of terms there are, and return the accuracy of the coarsest."""
        problem = self.problem
        coarsest = self._coarsest_accuracy()
        self.smooth = not (problem.kinds.nonsmooth or problem.kinds.by_prox)
        self.evidence.feasible = None if problem.kinds.constrains else True
        return coarsest

    def _accuracy_here(self) -> tuple[float, str]:
        """Return the accuracy that the functions here allow, and what limits it."""
        return max(map(_own_accuracy, self.problem.pieces))

    def _coarsest_accuracy(self) -> float:
        return float(self.problem.learn(_accuracy).maxima[0])

    @property
    def rows(self) -> Array:
        """The iterates that are judged."""
        return self.method.x

    @property
    def contradicts(self) -> bool:
        """Whether the run has ended on equations that contradict each other, and found no least squares."""
        return False

    @abstractmethod
    def measure(self, *, thorough: bool = False, mean: Array | None = None) -> Optimality:
        """Test the iterates, whose `mean` may be known.

        If `thorough`, seek other multipliers where they fail.
        """

    def at_zero(self) -> Optimality:
        """Test zero itself, for iterates that have shrunk far below their start."""
        return Optimality(math.inf)

    def without_solution(self, drift: Array) -> Status | None:
        """Seek a proof that there is no solution. `drift` is the last window's move, summed over the rows."""
        return None

    def point(self, found: Optimality | None) -> Array:
        """Return the point that was `found` optimal, or else the iterates' own."""
        tested = found.x if found else None
        return (self.problem.mean(self.rows) if tested is None else tested) * (not self.evidence.at_zero)

    def own_figures(self, x: Array) -> tuple[float, float]:
        """Return this process's part of the objective at a shared x, and its rows' greatest distance."""
        everywhere = np.broadcast_to(x, self.problem.x0.shape)
        parts = filter(None, (self.problem.g, self.problem.h))
        # A set that x just misses counts at its nearest point.
        values = (part.each(lambda f, at: f.values(at, lenient=True), everywhere).sum() for part in parts)
        return float(sum(values)), float(norms(self.rows - x).max())

    def scales_of_motion(self) -> tuple[float, float]:
        """Return the time constant of the slowest error, and a length that scales with the problem."""
        return self.method.time_constant(), self.problem.first_move

    def to_gather(self, motion: Array) -> tuple[Array, Array]:
        """From each row's change and size, return columns to be maximized, and the rows to be boxed in."""
        return motion, self.rows

    def spread(self, maxima: Maxima) -> float:
        """Return how far the iterates are from meeting their constraints."""
        return maxima.spread

    def after_look(self) -> None:  # noqa: B027
        """Note the iterates at the end of a look at the motion."""

    def shed_rounding(self) -> None:
        with self._network.setup():
            self.method.shed_rounding()

    def record(self, reading: Reading, sent: Communication, seconds: float, score: Figures | None) -> object:
        """Return the history's entry for a reading."""
        motion = reading.iteration, reading.spread, reading.change / reading.span
        overall = sent.overall_rounds, sent.overall_bytes
        return Record(*motion, sent.total_exchanges, sent.total_bytes, seconds, score, *overall)

    def has_stalled(self, iteration: int, found: Optimality, least: int) -> bool:
        """Tell whether x and the subgradients have rested, away from a solution, for half of the run."""
        rest = self.evidence.rest
        if rest is None or not self._is_as(found, rest):
            self.evidence.rest = rest = iteration, found.residual, found.signature
        return iteration >= max(2 * rest[0], least) and found.residual > max(self.tol, STALL_FLOOR)

    @staticmethod
    def _is_as(found: Optimality, rest: tuple[int, float, float]) -> bool:
        return (
            math.isclose(found.residual, rest[1], rel_tol=SAME_RESIDUAL)
            and abs(found.signature - rest[2]) <= STEADY
        )

    def is_at_floor(self, iteration: int, found: Optimality) -> bool:
        """Tell whether the last three quarters of the run have not halved the residual."""
        floor = self.evidence.floor = [*self.evidence.floor[-2:], [iteration, found.residual]]
        return len(floor) == 3 and min(floor[1][1], floor[2][1]) >= floor[0][1] / 2
