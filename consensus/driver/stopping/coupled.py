"""The verdict under a coupling: the optimality conditions of the coupled problem, and Farkas's lemma.

The method offers a multiplier λ for each port. One exchange makes the two ends of each edge agree on it,
and one reduction the nodes on a resource's price. Then each node takes a Newton step against its forces,
and each edge a prox step. At a solution none of them moves, and all ties are met.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from consensus.arrays import EPSILON, Array
from consensus.couplings.ties import FLOW, NONE
from consensus.driver.gathering import Maxima
from consensus.driver.result import Status
from consensus.driver.stopping.certificates import CLEAR_SLOPE
from consensus.driver.stopping.criterion import NO_SIZE, USUAL_TOLERANCE, Criterion
from consensus.driver.stopping.optimality import ROUNDING, Optimality
from consensus.methods.coupled.base import CoupledMethod, CoupledProblem
from consensus.network.base import Network
from consensus.problem import curvature
from consensus.problem.foreign import Foreign
from consensus.problem.parts import Batch, mapped
from consensus.problem.solvers.budget import inner_budget, limited

#: A force is judged against at least this share of the largest, since its own figure may be noise.
FLOOR = 1e-2
#: A certificate's forces must cancel to this share, and it must rule out points this many times as large
#: as the data. Multipliers reach that within a run, as those of PDLP do.
CANCELLATION, FARTHEST = 1e-7, 1e6
#: The lengths, in sizes of x, of the steps that seek the lowest point of a set along a force.
REACHES = (1.0, 1e2, 1e4, 1e4)
#: The prox of a user's function at this step is the projection onto its domain.
NO_STEP = 1e-30
#: Far out along a ray, ties count as met within this share of the data's size.
MET = 1e-5


class Agreed(NamedTuple):
    """By entry, for entries that are not flows; by port for the others."""

    size: float
    #: The ports' multipliers; and for each port, the gap of its tie and the size of its terms.
    multipliers: Array
    gaps: Array
    scales: Array
    prices: Array


class CoupledCriterion(Criterion):
    """Tests the nodes' variables with the multipliers that the method offers."""

    problem: CoupledProblem
    method: CoupledMethod

    def __init__(self, method: CoupledMethod, tol: float) -> None:
        super().__init__(method, tol)
        ties = self._ties = method.problem.ties
        self._sizes = abs(ties.matrix)
        self.evidence.feasible = None
        self._bundles = method.problem.bundles(ties)
        self._links = Network(method.network.channel).links
        self._links.keep_to(self._bundles.widths > 0)
        self.smooth = True  # the method's multipliers are all there is to try
        self._direct = ties.kind != FLOW
        self._costs = [
            Batch(ties.port[b.index], b.functions) for b in ties.costs if self._direct[b.index].all()
        ]
        #: By port: the sign that turns its gap into the argument of its edge's cost.
        self._sides = np.where(ties.at_ports(self._direct * ties.side) < 0, -1.0, 1.0)
        self._limits = ties.limited
        self._on_cost = np.zeros(len(ties.offset), bool)
        for batch in self._costs:
            self._on_cost[batch.index] = True
        self._before = np.zeros(len(ties.offset))
        self._x_before = method.problem.x0[:, 0]

    def agree(self, x: Array, multipliers: Array, size: float = 0.0, multiple: float = 1.0) -> Agreed:
        """Agree on each tie's multiplier and gap, in one reliable exchange and one reduction."""
        ties, network = self._ties, self._network
        rows = ties.resource_row
        count = len(ties.at_most)
        sizes = self._sizes.sum(axis=1), multiple * np.abs(ties.offset)
        own = np.column_stack([ties.values(x, multiple), multipliers, *sizes])
        spoken = np.column_stack([self._direct | ties.shared_row[ties.port]] * 2) & ties.across[:, None]
        with network.setup():
            self._links.begin()
            heard = np.where(spoken[:, :1], self._bundles.carry(self._links, own[ties.port], spoken), 0)
            network.channel.pass_rounds(math.ceil(network.conditions.hop_time) - 1)
        signs = np.where(self._direct[:, None], [-1, -1, 1, 1], 1)
        total = own + np.column_stack([ties.at_ports(column) for column in (signs * heard).T])
        holders = 1 + ties.at_ports(spoken[:, 0])
        shares = [np.bincount(rows[rows != NONE], column[rows != NONE], count) for column in own.T]
        sums, _, (largest,) = network.combine(
            shares, maxima=np.nan_to_num(np.abs(x).max(initial=0), nan=np.inf)
        )
        resources = np.reshape(sums, (4, count)).T / [1, network.facts.nodes, 1, 1]
        resources[:, 1] = np.where(ties.at_most, np.maximum(resources[:, 1], 0), resources[:, 1])
        total[:, 1] /= holders
        total[rows != NONE] = resources[rows[rows != NONE]]
        size = size or float(largest) or NO_SIZE
        return Agreed(
            size,
            total[:, 1],
            total[:, 0],
            np.maximum(total[:, 2] * size + total[:, 3], NO_SIZE),
            -resources[:, 1],
        )

    @property
    def rows(self) -> Array:
        return self.method.x[: len(self.problem.x0)]

    def point(self, found: Optimality | None) -> Array:
        return np.asarray(self.rows[:, 0] * (not self.evidence.at_zero))

    def scales_of_motion(self) -> tuple[float, float]:
        return 0.0, self.problem.first_move

    def to_gather(self, motion: Array) -> tuple[Array, Array]:
        by_node = np.zeros((self._network.rows, 3))
        np.maximum.at(by_node[:, :2], self.problem.owners, motion)
        np.maximum.at(by_node[:, 2], self.method.ties.owner, 2 * np.abs(self.method.gaps()))
        return by_node, np.zeros((len(by_node), 0))

    def spread(self, maxima: Maxima) -> float:
        return float(maxima.values[2])

    def shed_rounding(self) -> None:
        """Do nothing, as the recurrences under a coupling keep no running sums."""

    def at_zero(self, size: float) -> Optimality:
        return self._measure(0 * self.rows[:, 0], size or NO_SIZE)

    def measure(self, *, thorough: bool = False, mean: Array | None = None) -> Optimality:
        return self._measure(self.rows[:, 0], 0.0)

    def _measure(self, x: Array, size: float) -> Optimality:
        agreed = self.agree(x, self.method.multipliers(), size)
        residual, multiplier_size = self._residual(x, agreed)
        if residual > self.tol > 0:  # where nothing presses on the ties, their multipliers are noise
            residual = min(
                residual, self._residual(x, agreed._replace(multipliers=0 * agreed.multipliers))[0]
            )
        self.solved = Status.LEAST_SQUARES if self.evidence.contradictory else Status.CONVERGED
        return Optimality(residual, None, multiplier_size, agreed.prices)

    def _residual(self, x: Array, agreed: Agreed) -> tuple[float, float]:
        """Return the residual and the size of all multipliers. It takes two reductions."""
        ties, (size, multipliers, gaps, scales, _) = self._ties, agreed
        tol, pull = self.tol or USUAL_TOLERANCE, ties.transposed @ multipliers
        forces = np.abs(pull) if self.evidence.contradictory else self._sizes.T @ np.abs(multipliers)
        own = [
            piece.forces.max() / math.sqrt(piece.g.dim)
            for piece in self.problem.pieces[: len(self.problem.parts)]
        ]
        (multiplier_size,), _, (largest,) = self._network.combine(
            forces.sum(), maxima=max([forces.max(initial=0), *own])
        )
        least = FLOOR * (largest or self.problem.scale * size)

        def node_step(batch: Batch, rows: Array) -> Array:
            bends = curvature.hessians(batch.f.only(lambda t: t.smooth and t.role != "other"), rows, False)
            return _step(
                batch,
                rows,
                pull[batch.index],
                np.maximum(forces[batch.index], least) / size + ROUNDING / tol * bends,
            )

        def edge_step(batch: Batch, rows: Array) -> Array:
            force, scale = (self._sides * multipliers)[batch.index], scales[batch.index]
            return rows - _step(batch, rows, -force, np.maximum(np.abs(force), least * size / scale) / scale)

        with limited(inner_budget()) as budget:
            moves = np.abs(mapped(self.problem.parts, node_step, x) - x) / size
            gaps = self._sides * mapped(self._costs, edge_step, self._sides * gaps)
        slack = -multipliers * scales / np.maximum(np.abs(multipliers), least * size / scales)
        gaps = np.where(self._limits, np.maximum(gaps, slack), gaps)
        if self.evidence.contradictory:  # the normal equations
            gaps = ties.transposed @ gaps
            scales = np.maximum(self._sizes.T @ scales, NO_SIZE)
        worst = np.nan_to_num(
            np.r_[moves, np.abs(gaps) / scales, math.inf if budget.unfinished else 0],
            nan=np.inf,
            posinf=np.inf,
        )
        return float(self._network.max([worst.max()])[0]), float(multiplier_size)

    def has_stalled(self, iteration: int, found: Optimality, least: int) -> bool:
        return super().has_stalled(iteration, found, least) and not self.evidence.contradictory

    def without_solution(self, drift: Array) -> Status | None:
        """Seek a certificate: where the ties cannot be met, the multipliers grow for ever along one."""
        x = self.rows[:, 0]
        now = self.method.multipliers()
        before = self._before
        for direction in (now - before, now) if not self.evidence.contradictory else ():
            separates, by_equations = self._separates(x, self.agree(x, direction))
            if separates and not by_equations:
                return Status.INFEASIBLE
            if separates:
                self.evidence.contradictory = True
                with self._network.setup():
                    self.method.level()
                break
        return Status.UNBOUNDED if self._falls_for_ever(x, x - self._x_before) else None

    def after_look(self) -> None:
        self._before = self.method.multipliers()
        self._x_before = self.rows[:, 0].copy()

    def _falls_for_ever(self, x: Array, direction: Array) -> bool:
        """Tell whether x meets the ties, and they stay met along a direction in which the objective falls."""
        problem, network = self.problem, self._network
        if not problem.kinds.may_fall or self.evidence.contradictory:
            return False
        longest, data = network.max([np.abs(direction).max(), self._data_size()])
        direction = np.where(np.abs(direction) > CANCELLATION * longest, direction, 0)
        here = self.agree(x, self._before)
        along = self.agree(direction, self._before, multiple=0.0)
        gaps = np.where(np.abs(along.gaps) > CLEAR_SLOPE * CANCELLATION * along.scales, along.gaps, 0)
        slopes = np.concatenate(
            [
                share * term.recession(own[batch.index])
                for share, parts, own in (
                    (1.0, problem.parts, direction),
                    (0.5, self._costs, self._sides * gaps),
                )
                for batch in parts
                for term in batch.f.terms
            ]
            or [np.zeros(0)]
        )
        sets = [batch.only(lambda term: term.constrains) for batch in self._costs]
        allowed = mapped(sets, _projected, self._sides * here.gaps) * self._sides * self._on_cost
        gaps, missed = (np.where(self._limits, np.maximum(g, 0), g) for g in (gaps, here.gaps - allowed))
        unmet = (np.abs(missed) / here.scales).max(initial=0) + EPSILON > MET * data / here.size
        spoilt = (gaps * ~self._on_cost).any() or (unmet and (problem.kinds.constrains or self._limits.any()))
        total, magnitude, spoilt = network.sum([slopes.sum(), np.abs(slopes).sum(), float(spoilt)])
        return bool(not spoilt and total < -CLEAR_SLOPE * CANCELLATION * magnitude)

    def _data_size(self) -> float:
        """Return a size of x that the offsets and the sets suggest."""
        reach = self._sizes.sum(axis=1)
        sizes = np.abs(self._ties.offset[reach > 0]) / reach[reach > 0]
        return float(max(sizes.max(initial=0), self.problem.length))

    def _separates(self, x: Array, agreed: Agreed) -> tuple[bool, bool]:
        """Tell whether the Lagrangian of the sets is positive everywhere; and if so, by the equations alone."""
        ties, (size, multipliers, gaps, scales, _) = self._ties, agreed
        pull = ties.transposed @ multipliers
        gross = self._sizes.T @ np.abs(multipliers)
        on_cost = self._on_cost
        force = -self._sides * multipliers * on_cost
        reach = self._sizes.sum(axis=1)
        largest, size = self._network.max([gross.max(initial=0), max(size, self._data_size())])
        if not largest:
            return False, False
        step, lengths = size / largest, (scales / agreed.size) ** 2
        point, loose = _lowest(self.problem.parts, x, pull, np.full(len(x), step))
        lowest, open_ = _lowest(self._costs, self._sides * gaps, force, step * lengths)
        highest = _lowest(self._costs, self._sides * gaps, -force, step * lengths)[0]
        # Each cost stands at both ends of its edge.
        terms = np.r_[pull * point, -multipliers * ties.offset, force * lowest / 2]
        left = np.abs(loose).sum() + np.abs(open_ * on_cost) @ np.sqrt(lengths)
        sums = [
            terms.sum(),
            np.abs(terms).sum(),
            left,
            np.abs(force * (highest - lowest)).sum(),
            np.abs(pull).sum(),
            gross.sum(),
        ]
        limited_ = (self._limits * multipliers * reach).sum()
        (margin, magnitude, left, width, pressing, gross_sum, limits) = self._network.sum([*sums, limited_])
        separates = (
            margin
            > max(FARTHEST * size * left, CANCELLATION * magnitude, FARTHEST * EPSILON * size * gross_sum)
            and left <= CANCELLATION * gross_sum
        )
        return bool(separates), bool(
            max(pressing, limits) <= FARTHEST**-1 * gross_sum and width <= FLOOR * margin
        )


def _step(batch: Batch, rows: Array, pull: Array, stiffness: Array) -> Array:
    """Solve the local problems, and leave the method's warm starts alone."""
    own = batch.only(lambda term: True)
    scalar = np.exp(np.log(stiffness).mean(axis=1, keepdims=True))
    return own.functions.solver(scalar if own.f.others else stiffness)(rows, pull)


def _projected(batch: Batch, rows: Array) -> Array:
    return batch.functions.prox(rows, NO_STEP if any(isinstance(t, Foreign) for t in batch.f.terms) else 1.0)


def _lowest(parts: Sequence[Batch], start: Array, force: Array, steps: Array) -> tuple[Array, Array]:
    """Return the point of each domain that is lowest along the force, and the force that nothing there holds
    up.
    """
    domains = [batch.only(lambda term: term.constrains) for batch in parts]
    for batch in domains:
        steps[batch.index] = steps[batch.index].max(axis=1, keepdims=True)

    with limited(inner_budget()) as budget:
        for reach in REACHES:
            before = start
            start = mapped(domains, _projected, start - reach * steps * force)
    return start, (before - start) / (reach * steps) + (math.inf if budget.unfinished else 0)
