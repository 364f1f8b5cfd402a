"""The verdict under a coupling: the optimality conditions of the coupled problem.

The method offers a multiplier λ for each port, and the nodes agree on it. Then each node takes a Newton step
against its forces, and each edge a prox step. At a solution none of them moves, and all ties are met. Each
variable and each tie is judged against its own magnitudes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from consensus.arrays import EPSILON, Array, sparse_tightness
from consensus.driver.gathering import Maxima
from consensus.driver.result import Status
from consensus.driver.stopping.agreement import Agreed, Agreement
from consensus.driver.stopping.coupled_certificates import CoupledCertificates
from consensus.driver.stopping.criterion import Criterion
from consensus.driver.stopping.optimality import NO_SIZE, ROUNDING, Optimality, logarithms
from consensus.methods.coupled.base import CoupledMethod, CoupledProblem
from consensus.problem import curvature, magnitudes
from consensus.problem.parts import Batch, mapped
from consensus.problem.solvers.budget import inner_budget, limited

#: A tie's gap is judged against at most this many times the values in it.
TIE_SLACK = 10.0
#: A number that has changed by more than this share of itself since the last look may be on its way to zero.
UNSETTLED = 0.1


class Steps(NamedTuple):
    """For each variable of some functions, what a step against its forces shows."""

    #: Relative to the variable's size or its force, whichever is worse.
    misses: Array
    #: The force that is not balanced, and the energy of the function's own terms.
    unbalanced: Array
    energies: Array


class CoupledCriterion(Criterion):
    """Tests the nodes' variables with the multipliers that the method offers."""

    problem: CoupledProblem
    method: CoupledMethod

    def __init__(self, method: CoupledMethod, tol: float) -> None:
        super().__init__(method, tol)
        self._ties = method.problem.ties
        self.agree = Agreement(method.problem)
        self._certificates = CoupledCertificates(method.problem, self.agree)
        self.evidence.feasible = None
        self.smooth = True  # the method's multipliers are all there is to try
        #: x and the multipliers at the last look, and the largest variable there.
        self._x_before = method.problem.x0[:, 0]
        self._before = np.zeros(len(self._ties.offset))
        self._largest = 0.0
        #: The point that the last test was on.
        self._tested: Array | None = None

    @property
    def rows(self) -> Array:
        return self.method.x[: len(self.problem.x0)]

    def point(self, found: Optimality | None) -> Array:
        x = self.rows[:, 0] if found is None or self._tested is None else self._tested
        return np.asarray(x * (not self.evidence.at_zero))

    def scales_of_motion(self) -> tuple[float, float]:
        return 0.0, self.problem.first_move

    def to_gather(self, motion: Array) -> tuple[Array, Array]:
        by_node = np.zeros((self._network.rows, 3))
        np.maximum.at(by_node[:, :2], self.problem.owners, motion)
        np.maximum.at(by_node[:, 2], self.method.ties.owner, 2 * np.abs(self.method.gaps()))
        return by_node, np.zeros((len(by_node), 0))

    def spread(self, maxima: Maxima) -> float:
        self._largest = float(maxima.values[1])
        return float(maxima.values[2])

    def after_look(self) -> None:
        self._before = self.method.multipliers()
        self._x_before = self.rows[:, 0].copy()

    def shed_rounding(self) -> None:
        """Do nothing, as the recurrences under a coupling keep no running sums."""

    def at_zero(self) -> Optimality:
        self._set_solved()
        zero = np.zeros(len(self.rows))
        multipliers = self.method.multipliers()
        found = self._at(zero, multipliers)[0]
        # Where nothing presses on the ties, their multipliers are noise.
        return found if found.residual <= self.goal else self._at(zero, 0 * multipliers)[0]

    def measure(self, *, thorough: bool = False, mean: Array | None = None) -> Optimality:
        """Test the point with its tiny numbers at zero, where they have no size of their own.

        If that fails, those that have settled are kept, since they may be small only by their unit.
        """
        self._set_solved()
        x = self.rows[:, 0]
        multipliers = self.method.multipliers()
        zeros = np.abs(x) <= self.goal * self._largest
        settled = np.abs(x - self._x_before) < UNSETTLED * np.abs(x)
        found, has_settled = self._at(np.where(zeros, 0.0, x), multipliers, (zeros & settled).any())
        if found.residual > self.goal and has_settled:
            other = self._at(np.where(zeros & ~settled, 0.0, x), multipliers, keeps_settled=True)[0]
            return other if other.residual < found.residual else found
        return found

    def _set_solved(self) -> None:
        self.solved = Status.LEAST_SQUARES if self.evidence.contradictory else Status.CONVERGED

    def _at(
        self,
        x: Array,
        multipliers: Array,
        has_settled: bool = False,
        *,
        keeps_settled: bool = False,
    ) -> tuple[Optimality, bool]:
        """Test one point. Also tell whether any number that it took as zero had settled elsewhere."""
        parts, entry_sizes = self.problem.parts, self.agree.entry_sizes
        self._tested = x
        tight = mapped(parts, lambda batch, rows: magnitudes.tightness(batch.f, rows), x)
        costs = mapped(parts, lambda batch, rows: magnitudes.own_forces(batch.f, rows), x)
        curvatures = mapped(parts, _curvatures, x)
        force = np.max(entry_sizes.T @ np.abs(multipliers) + costs + curvatures * np.abs(x))
        has_costs = np.any(costs + curvatures) or any(
            not t.constrains for b in self.agree.costs for t in b.f.terms
        )
        agreed = self.agree(
            x,
            multipliers,
            sizes=np.maximum(
                magnitudes.own_sizes(x, tight, self.goal, TIE_SLACK) * (tight > 0),
                np.maximum(np.abs(x), NO_SIZE),
            ),
            maxima=np.array([np.abs(x).max(), force, has_costs, entry_sizes.max() if entry_sizes.nnz else 0]),
            earlier=self._before,
        )
        largest, force, has_costs, entry = agreed.maxima
        silent = np.abs(agreed.multipliers) * entry <= (self.goal * force if has_costs else math.inf)
        settled = np.abs(agreed.multipliers - agreed.earlier) < UNSETTLED * np.abs(agreed.multipliers)
        agreed = agreed._replace(multipliers=agreed.multipliers * ~(silent & ~(settled & keeps_settled)))
        tight = np.maximum(tight, sparse_tightness(entry_sizes, agreed.scales * self.agree.is_sum))
        sizes = np.maximum(magnitudes.own_sizes(x, tight, self.goal, largest=largest), NO_SIZE)
        return self._residual(x, sizes, tight, agreed, bool(has_settled or (silent & settled).any()))

    def _residual(
        self, x: Array, sizes: Array, tight: Array, agreed: Agreed, flag: bool
    ) -> tuple[Optimality, bool]:
        """Judge a point and agreed multipliers, and learn if `flag` is set anywhere, in one reduction."""
        ties, agree = self._ties, self.agree
        multipliers, gaps, scales = agreed.multipliers, agreed.gaps, agreed.scales
        pull = ties.transposed @ multipliers
        gross = np.abs(pull) if self.evidence.contradictory else agree.entry_sizes.T @ np.abs(multipliers)
        with limited(inner_budget()) as budget:
            nodes = self._steps(self.problem.parts, x, sizes, tight, pull, gross)
            edges = self._steps(
                agree.costs,
                agree.sides * gaps,
                scales,
                1 / scales,
                -agree.sides * multipliers,
                np.abs(multipliers),
            )
        # A limit may have slack only where its price is zero.
        gaps = np.where(ties.limited & (multipliers == 0), np.maximum(gaps, 0), gaps) * ~agree.on_cost
        misses = np.where(agree.on_cost, edges.misses, np.abs(gaps) / scales)
        at_stake = np.abs(multipliers * gaps) * ties.port_shares(self._network.facts.nodes)
        if self.evidence.contradictory:  # the normal equations
            normal = np.abs(ties.transposed @ gaps) / np.maximum(agree.entry_sizes.T @ scales, NO_SIZE)
            nodes = nodes._replace(misses=np.maximum(nodes.misses, normal))
            misses, at_stake = misses * agree.on_cost, 0 * at_stake
        fails = (agree.entry_sizes.T @ (misses > self.goal) > 0) | (nodes.misses > self.goal)
        sums = [
            at_stake.sum() + nodes.unbalanced @ np.abs(x),
            nodes.energies.sum() + edges.energies.sum() / 2,
            gross @ np.abs(x),
            logarithms(x * fails).sum() + logarithms(gross * fails).sum(),
        ]
        worst = np.max(np.r_[nodes.misses, misses, math.inf if budget.unfinished else 0])
        (at_stake, energy, work, signature), _, (worst, flag) = self._network.combine(
            sums, maxima=[np.nan_to_num(worst, nan=np.inf, posinf=np.inf), flag]
        )
        # Large multipliers can turn small gaps into a large error of the objective.
        of_objective = at_stake / max(energy + ROUNDING / self.goal * work, NO_SIZE) if energy else 0.0
        return Optimality(max(float(worst), float(of_objective)), signature=float(signature)), bool(flag)

    def _steps(
        self, parts: Sequence[Batch], x: Array, sizes: Array, tight: Array, pull: Array, gross: Array
    ) -> Steps:
        """Let each function take a step against `pull`, which is a sum of forces of the size `gross`."""
        found = Steps(*np.zeros((3, len(x))))
        for batch in parts:
            index, rows = batch.index, x[batch.index]
            own = batch.only(lambda term: True)  # leaves the method's warm starts alone
            costs, curvatures = magnitudes.own_forces(own.f, rows), _curvatures(own, rows)
            stiffness = (gross[index] + costs) / sizes[index] + ROUNDING / self.goal * curvatures
            stiffness = magnitudes.with_stand_ins(stiffness, sizes[index], tight[index])
            metric = _one_number(stiffness, sizes[index]) if own.f.needs_scalar_metric else stiffness
            moves = np.abs(own.functions.solver(metric.copy())(rows, pull[index]) - rows)
            # A metric that is stiffer than a variable's own shortens its step, and rounding may hide it.
            stiffer = np.maximum(metric / (stiffness + curvatures), 1)
            hidden = EPSILON * np.abs(rows) * (stiffer > 1) * (gross[index] + costs > 0)
            found.misses[index] = (moves + hidden) * stiffer / sizes[index]
            found.unbalanced[index] = metric * moves
            found.energies[index] = (costs + curvatures * np.abs(rows)) * np.abs(rows)
        return found

    def has_stalled(self, iteration: int, found: Optimality, least: int) -> bool:
        return super().has_stalled(iteration, found, least) and not self.evidence.contradictory

    def without_solution(self, drift: Array) -> Status | None:
        """Seek a certificate: where the ties cannot be met, the multipliers grow for ever along one."""
        x, now = self.rows[:, 0], self.method.multipliers()
        if self.evidence.contradictory:
            return None
        for direction in (now - self._before, now):
            separates, by_equations = self._certificates.separates(x, direction)
            if separates and not by_equations:
                return Status.INFEASIBLE
            if separates:
                self.evidence.contradictory = True
                with self._network.setup():
                    self.method.level()
                return None
        return Status.UNBOUNDED if self._certificates.falls_for_ever(x, x - self._x_before) else None


def _curvatures(batch: Batch, rows: Array) -> Array:
    return curvature.hessians(batch.f.only(lambda term: term.smooth and term.role != "other"), rows, False)


def _one_number(stiffness: Array, sizes: Array) -> Array:
    """Return each node's geometric mean, over the variables that have a size if any has."""
    counted = (sizes > NO_SIZE) | ~(sizes > NO_SIZE).any(axis=1, keepdims=True)
    return np.asarray(np.exp((np.log(stiffness) * counted).sum(axis=1) / counted.sum(axis=1))[:, None])
