"""The stopping test for general constraints: the graph's, with A x = b in place of agreement."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.linalg import norm

from consensus.arrays import EPSILON, Array
from consensus.driver.gathering import Maxima
from consensus.driver.loop import Loop, Observer
from consensus.driver.result import Status
from consensus.driver.setup.scores import Figures
from consensus.driver.stopping.certificates import CLEAR_SLOPE, is_separation
from consensus.driver.stopping.criterion import Reading
from consensus.driver.stopping.feasibility import OuterSet, as_polyhedra, sets_of
from consensus.driver.stopping.observer import StoppingTest
from consensus.driver.stopping.optimality import NO_SIZE, Optimality, OptimalityTest
from consensus.driver.stopping.shared import SharedCriterion
from consensus.linear.constraint import LinearProblem
from consensus.linear.forms import DualSpace
from consensus.linear.geometry import LeastSquaresSet, System
from consensus.linear.path import Trail, point
from consensus.linear.restarted import Restarted
from consensus.methods import Method
from consensus.network.ledger import Communication
from consensus.problem.magnitudes import own_sizes
from consensus.problem.terms import CANCELLATION

#: The shares of the tolerance below which an entry may be taken as zero, relative to the largest.
TINY = (1.0, 1e-3, 1e-6)


@dataclass(frozen=True)
class LinearRecord:
    iteration: int
    residual: float
    change: float
    tau: float


class WaitsForTrail(Observer):
    """Holds back a verdict until the path and the noise level are reached, as the average arrives after x."""

    def __init__(self, test: StoppingTest, trail: Trail) -> None:
        self._test = test
        self._trail = trail

    def due(self, iteration: int) -> int:
        return self._test.due(iteration)

    def observe(self, loop: Loop) -> Status | None:
        status = self._test.observe(loop)
        waits = self._trail.pending or (self._trail.noise is not None and status is Status.CONVERGED)
        return None if waits and status is not Status.DIVERGED else status


class LinearCriterion(SharedCriterion):
    """Tests x, with the multipliers of A x = b that the method implies."""

    trusts_forecasts = False  # a test costs no round here

    def __init__(
        self, problem: LinearProblem, method: Method, solutions: LeastSquaresSet, tol: float
    ) -> None:
        super().__init__(method, tol, problem)
        self.constraint = problem.network
        self.solutions = solutions
        self._outer_set = OuterSet(solutions.quick_miss)
        if solutions.decomposes and as_polyhedra(sets_of(problem), problem.g.dim) is not None:
            self._outer_set = OuterSet(solutions.miss_in_own_units, solutions.units)
        self._sets = [term for _, term in problem.g.terms() if term.constrains and term.role != "loss"]

    @property
    def rows(self) -> Array:
        return self.method.x[:, :-1]

    def spread(self, maxima: Maxima) -> float:
        return float(norm(self.solutions.quick_miss(self.rows[0]))) if self.tol else 0.0

    def record(self, reading: Reading, sent: Communication, seconds: float, score: Figures | None) -> object:
        residual = float(norm(self.constraint.residual(self.rows[0])))
        return LinearRecord(reading.iteration, residual, reading.change / reading.span, self.method.tau)

    def scales_of_motion(self) -> tuple[float, float]:
        return 0.0, self.problem.first_move

    def shed_rounding(self) -> None:
        """The average must stay that of the whole run."""

    def point(self, found: Optimality | None) -> Array:
        return self.rows[0] if found is None or found.x is None else found.x

    def at_zero(self) -> Optimality:
        return self._optimality(at_zero=True)

    def measure(self, *, thorough: bool = False, mean: Array | None = None) -> Optimality:
        return self._optimality()

    def has_stalled(self, iteration: int, found: Optimality, least: int) -> bool:
        """Never: x may rest at a vertex for most of a run, while the multipliers move on."""
        super().has_stalled(iteration, found, least)
        return False

    def _certified(self, x: Array, drift: Array) -> Status | None:
        if isinstance(self.method, Restarted) and self._is_separated(x, self.method.system):
            return Status.INFEASIBLE
        return super()._certified(x, drift)

    def _is_separated(self, x: Array, system: System) -> bool:
        """Without a solution, x comes to rest where a normal of the equations presses on g's domain."""
        scaled = x / system.columns
        normal = system.transposed(system.times(scaled) - system.b)
        gap, size = float(norm(normal)), float(norm(scaled))
        if len(self._sets) != 1 or not gap:
            return False
        push = system.columns * (size + gap) / gap
        total = normal + self._sets[0].misses((x - push * normal)[None]).sum(axis=1)[0] / push
        return is_separation(total, np.abs(normal).max(keepdims=True), gap, EPSILON * (size + gap))

    def stays_feasible(self, direction: Array) -> bool:
        sizes = self.solutions.row_sizes(np.abs(direction)) - np.abs(self.constraint.b)
        return bool((np.abs(self.constraint.times(direction)) <= CLEAR_SLOPE * CANCELLATION * sizes).all())

    def _optimality(self, at_zero: bool = False) -> Optimality:
        """Test x and y with their tiny entries at zero, where they have no size of their own.

        An entry may be tiny only by its unit, so several meanings of tiny are tried.
        """
        x, y = self.rows[0] * (not at_zero), self._multipliers()
        self.solved = Status.LEAST_SQUARES if self.solutions.misfit.any() else Status.CONVERGED
        sizes, forces = self.solutions.in_own_units(x, y)
        shares = [self.goal * share for share in TINY]
        zeros = _distinct([sizes <= share * sizes.max() for share in shares])
        # Where nothing presses on the equations, all their multipliers are noise.
        silent = _distinct([forces <= share * forces.max() for share in (*shares, 1.0)])
        best = Optimality(math.inf)
        for zero, quiet in product(zeros, silent):
            best = min(best, self._with_zeros(x, zero, y * ~quiet), key=lambda found: found.residual)
            if best.residual <= self.goal:
                break
        return best

    def _with_zeros(self, given: Array, zeros: Array, y: Array) -> Optimality:
        """Test x with these entries at zero, and the multipliers y."""
        solutions = self.solutions
        x = np.where(zeros, 0.0, given)
        tight = solutions.tightness(x)
        test = OptimalityTest(self.problem, x, self.goal, tight)
        pull = self.constraint.transposed(y)
        # The multipliers of equations that contradict each other grow for ever, and cancel.
        gross = np.abs(pull) if solutions.misfit.any() else solutions.gross_forces(y)
        found = test.under_pull(pull, gross, self.smooth)
        residual = self.constraint.residual(x) + solutions.misfit
        sizes = solutions.row_sizes(own_sizes(x, tight, self.goal, 1.0))
        gaps = np.abs(residual) / np.maximum(sizes, NO_SIZE)
        worst = max(found.residual, float(np.nan_to_num(gaps, nan=np.inf).max()))
        if worst <= self.goal:  # nearly dependent equations can be met far from their solution
            move, size = (
                solutions.in_own_units(own, y)[0] for own in (solutions.correction(residual), given)
            )
            worst = max(worst, float(norm(move) / (norm(size) or 1)))
        return replace(found, residual=worst)

    def _multipliers(self) -> Array:
        """Return the y of A x = b that the method holds or implies."""
        method = self.method
        if isinstance(method, Restarted):
            return method.multipliers
        if isinstance(method, DualSpace):
            return np.asarray(method.past[0])
        now = point(method)
        return now.weight * self.constraint.residual(now.average)


def _distinct(masks: list[Array]) -> list[Array]:
    return list({mask.tobytes(): mask for mask in masks}.values())
