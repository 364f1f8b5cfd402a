"""Mehrotra's predictor-corrector method, with Newton's system solved along the spanning tree.

[H + GᵀW⁻²G + ρ, Aᵀ; A, −δ] (dx, dy) = −residual − GᵀW⁻²(G x + s − h + aim)

The aim is −s for the affine direction, σμ z⁻¹ for centring, and the second-order term for the corrector.
An iteration takes two sweeps: one combines those three, and one measures and factors at the new point.
"""

from __future__ import annotations

from enum import IntEnum
from typing import ClassVar

import numpy as np

from consensus.arrays import Array
from consensus.methods.interior.conditions import Conditions, Maxima, Point, Sums
from consensus.methods.interior.cones import Scaling
from consensus.methods.interior.elimination import Elimination, Riders
from consensus.methods.interior.fronts import Fronts
from consensus.methods.interior.newton import RHO, ROUNDING, newton_matrix
from consensus.methods.interior.posing import Posed
from consensus.methods.interior.scaling import scaled
from consensus.methods.interior.supervision import Phase, Report, next_report, restarted
from consensus.methods.interior.system import System, Unscaled
from consensus.network.sweeps import Sweeps
from consensus.problem.solvers.budget import expects_updates
from consensus.saved import Saved

#: A slack or a multiplier keeps between these shares of itself in a step.
LEAST_KEPT, MOST_KEPT = 1e-3, 0.1
#: After an affine step shorter than this, the corrector is mostly error, and is weighted down.
SHORT_STEP = 0.1
#: A slack above this starts with a smaller multiplier, lest a loose bound set μ for all.
LOOSE = 1e3
#: A warm start moves each pair inside until its product is this, in scaled units.
WARM_MU = 1e-3
#: The step lengths that are tried on smooth terms. One passes if the slope along it grows by at most
#: this many times what the whole step's model gives.
LENGTHS, OVERSHOOT = np.r_[1.0, 0.5, 0.25, 10.0 ** -np.arange(1, 11)], 1.5
#: Below this μ, the distance of a point from its cone's rim is lost in rounding.
LEAST_CONE_MU = 1e-12
#: In turn, the shares of a step's largest entry below which a certificate takes the others as zero.
NOISE = (1e-9, 1e-6, 1e-3)
#: Elastic constraints that give way by more than this, in scaled units, are in conflict.
CLEAR_STRETCH = 1e-4


class News(IntEnum):
    """What an update has changed at a node. The other nodes hear of it in the next sweep."""

    NONE = 0
    NUMBERS = 1
    #: There are other constraints, as when a bound has become finite.
    SHAPE = 2


class Path:
    """The iterates of this process's nodes, and the sweeps that move them."""

    _saved: ClassVar[Saved] = {
        "interior unknowns": ("extended", "_unknowns"),
        "interior pairs": ("entry", "_pairs"),
        "interior figures": ("shared", "_figures"),
    }

    def __init__(self, posed: Posed, fronts: Fronts, sweeps: Sweeps) -> None:
        """Begin at the centre. The caller may choose another point, and then calls `measure`."""
        self._sweeps, self._nodes = sweeps, len(fronts.each)
        self._expects_updates = expects_updates()
        self._news = News.NONE
        self._next = posed
        self._loaded: dict[str, Array] = {}
        #: What all nodes know of the current point.
        self.report = Report()
        self._lay_out(posed, fronts)
        self._begin(Phase.BOLD)

    def _lay_out(self, posed: Posed, fronts: Fronts) -> None:
        self.posed, self.fronts = posed, fronts
        self._elimination = Elimination(fronts, self._sweeps)
        self.given = Unscaled(posed, fronts)

    def _begin(self, phase: Phase) -> None:
        """Scale the problem, and start at x0 with slacks and multipliers well inside."""
        system, x0 = scaled(self.given, self.fronts, self._elimination)
        self._system = system if phase < Phase.FEASIBILITY else self._rescaled(system, weight=0.0)
        cones, u = self.given.cones, x0 / system.scales
        s = (
            cones.identity
            * np.maximum(cones.by_unit(np.abs(system.h - system.G @ u), np.maximum), 1)[cones.units]
        )
        self._start_at(Point(u, s, cones.identity * np.minimum(1, LOOSE / np.maximum(s, 1))), phase)

    def _start_at(self, point: Point, phase: Phase) -> None:
        self.point = point
        self._last = Point(*map(np.zeros_like, point))
        self._is_factored = False
        self.report = restarted(self.report, phase)._replace(
            restarts=False, largest_move=0, largest_multiplier_move=0
        )

    def _rescaled(self, like: System, weight: float | None = None) -> System:
        weight = like.weight if weight is None else weight
        return System(self.given, like.scales, like.row_scales, weight, self.fronts.is_row)

    def measure(self) -> None:
        """Take the first sweep: judge the point, factor Newton's system, and find the affine direction."""
        system, fronts, report, (u, s, z) = self._system, self.fronts, self.report, self.point
        cones = self.given.cones
        self._measured_after = report
        self._hessian = system.hessian(u) if self.given.smooth else None
        give = float(report.phase == Phase.ELASTIC)
        conditions = self._conditions = Conditions(system, fronts, self.point, self._hessian, give)
        scaling = self._scaling = Scaling(cones, s, z, give)
        self._centring = cones.inverse(z)
        pulls = system.Gt @ np.column_stack(
            [scaling.forces(conditions.gaps - s), scaling.forces(self._centring)]
        )
        self._solved = -pulls
        self._solved[:, 0] -= conditions.residual
        tests_step = report.idle > 0 or report.phase != Phase.BOLD
        noise = NOISE[int(report.sweeps) % len(NOISE)] * np.array(
            [report.largest_move, report.largest_multiplier_move]
        )
        ties = fronts.places[len(self.posed.program.owners) + self.posed.ties]
        # Without an objective, the multipliers themselves cancel better than their last step does.
        tested = self.point if report.phase >= Phase.FEASIBILITY else self._last
        stretch = report.largest_multiplier_move * (give and report.largest_multiplier_move > CLEAR_STRETCH)
        riders = conditions.riders(report.floors, tested, noise if tests_step else None, ties, stretch)
        kinds = np.tile([len(s) > 0, cones.any, bool(self.given.smooth)], (self._nodes, 1))
        riders = riders._replace(maxima=np.hstack([kinds, riders.maxima]))
        matrix = None if self._is_factored else newton_matrix(system, fronts, scaling, self._hessian, give)
        found = self._elimination.up(matrix, self._solved, riders)
        assert riders.totals is not None
        self._unbalanced = riders.totals[:, 0] * fronts.is_last
        header = None
        if found is not None:
            sums, maxima = Sums(*found[0].tolist()), Maxima(*found[1][3:].tolist())
            header = np.r_[found[1][:3], next_report(report, sums, maxima, tests_step)]
        header, self._affine = self._elimination.down(self._solved, header, lambda _: np.array([1.0, 0.0]))
        self._has_pairs, self.has_cones, self.has_smooth = header[:3] > 0
        self.report = Report(*header[3:].tolist())
        self._is_factored = not (self._has_pairs or self.has_smooth)

    def step(self) -> None:
        """Advance one iteration, with two sweeps of the tree, or three if the steps must be careful."""
        report, news, before = self.report, self._news, self.point
        self._news = News.NONE
        if self._has_pairs and not (report.is_final or report.restarts):
            step, sigma, news = self._combined(news)
        else:
            step, sigma = self._along(self._affine, -self.point.s), 0.0
            if self._expects_updates:
                own = np.full((self._nodes, 1), float(news))
                news = News(int(self._elimination.agree(own[:, :0], own, lambda _, most: most)[0]))
        if news:
            self._take_in(news)
        elif report.is_final:
            return
        elif report.restarts:
            self._begin(Phase(int(report.phase)))
        else:
            self._move(step, kept=min(MOST_KEPT, max(sigma**0.5, LEAST_KEPT)))
        self.measure()
        if self.report.phase == Phase.STUCK and not np.isfinite(self.report.objective):
            self.point = before

    @property
    def _is_bold(self) -> bool:
        return self.report.phase == Phase.BOLD and not (self.has_smooth or self.has_cones)

    def _along(self, du: Array, aim: Array) -> Point:
        return Point(du, *self._scaling.steps(self._conditions.gaps + self._system.G @ du, aim))

    def _combined(self, news: News) -> tuple[Point, float, News]:
        """Take the second sweep. Return the step, σ, and the greatest news of any node."""
        given, report, (_, s, z) = self.given, self.report, self.point
        affine, nodes = self._along(self._affine, -s), self._nodes
        # In a bold step no pair passes zero, so the corrector must not answer for one that does.
        is_bold = self._is_bold
        moves = (np.maximum(affine.s, -s), np.maximum(affine.z, -z)) if is_bold else affine[1:]
        corrector = self._scaling.corrector(*moves)
        rhs = -(self._system.Gt @ self._scaling.forces(corrector))[:, None]
        products = s * z, s * affine.z + z * affine.s, affine.s * affine.z
        sums = np.column_stack([np.bincount(given.owners, own, nodes) for own in products])
        maxima = np.column_stack([self._overshoots(affine), np.full(nodes, float(news))])
        found = self._elimination.up(None, rhs, Riders(sums, maxima))
        header = None
        if found is not None:
            (now, slope, bend), (overshoot, heard) = found
            length = 1 / max(overshoot, 1.0)
            sigma = min(1.0, max(0.0, 1 + length * (slope + length * bend) / now)) ** 3
            sigma = max(sigma, min(1.0, LEAST_CONE_MU / report.mu)) if self.has_cones else sigma
            weight = length**0.5 if length < SHORT_STEP and not is_bold else 1.0
            header = np.array([1.0, 0.0, heard] if report.centres else [sigma, weight, heard])
        solved = np.hstack([self._solved, rhs])
        (sigma, weight, heard), du = self._elimination.down(
            solved, header, lambda told: np.array([1, told[0] * report.mu, told[1]])
        )
        return (
            self._along(du, sigma * report.mu * self._centring + weight * corrector - s),
            sigma,
            News(int(heard)),
        )

    def _overshoots(self, step: Point) -> Array:
        """Return, for each node, 1 over the longest step that keeps its slacks and multipliers inside."""
        cones, found = self.given.cones, np.zeros(self._nodes)
        worst = np.maximum(cones.overshoots(self.point.s, step.s), cones.overshoots(self.point.z, step.z))
        np.maximum.at(found, self.given.owners[cones.firsts], worst)
        return found

    def _move(self, step: Point, kept: float) -> None:
        u, s, z = self.point
        self._last = step
        if self.has_smooth or (self._has_pairs and not self._is_bold):
            length = self._common_length(step, kept)
            self.point = Point(u + length * step.u, s + length * step.s, z + length * step.z)
        else:
            self.point = Point(u + step.u, np.maximum(s + step.s, kept * s), np.maximum(z + step.z, kept * z))

    def _common_length(self, step: Point, kept: float) -> float:
        """Take the third sweep, for the longest step that stays inside and that the model foresees."""
        system, owners, nodes = self._system, self.fronts.owners, self._nodes
        sums = np.zeros((nodes, (1 + len(LENGTHS)) * self.has_smooth))
        if self.has_smooth:
            moves = system.G @ step.u
            bent = system.P @ step.u + RHO * step.u * ~self.fronts.is_row
            firm = np.bincount(owners, step.u * bent, nodes) + np.bincount(
                self.given.owners, moves * self._scaling.forces(moves), nodes
            )
            sums[:, 0] = (1 - 1 / OVERSHOOT) * firm
        if self._hessian is not None:
            sums[:, 0] += np.bincount(owners, step.u * (self._hessian @ step.u), nodes)
            for column, length in enumerate(LENGTHS, 1):
                change = system.gradient(self.point.u + length * step.u) - self._conditions.gradient
                rounding = ROUNDING * np.abs(self._conditions.gradient * step.u)
                sums[:, column] = np.bincount(
                    owners, np.nan_to_num(change * step.u - rounding, nan=np.inf), nodes
                )

        def decide(totals: Array, maxima: Array) -> Array:
            foreseen = (
                LENGTHS[totals[1:] <= OVERSHOOT * totals[0]].max(initial=LENGTHS[-1]) if len(totals) else 1.0
            )
            return np.array([min(foreseen, (1 - kept) / max(maxima[0], 1 - kept))])

        return float(self._elimination.agree(sums, self._overshoots(step)[:, None], decide)[0])

    def _units(self) -> Point:
        """Return the factors that lead from the scaled point to the user's."""
        system = self._system
        weight = system.weight or 1.0
        return Point(
            system.scales / np.where(self.fronts.is_row, weight, 1),
            1 / system.row_scales,
            system.row_scales / weight,
        )

    def unscaled(self) -> Point:
        return Point(*(own * unit for own, unit in zip(self.point, self._units(), strict=True)))

    def pulls(self) -> Array:
        """Return the force of the other nodes on each unknown, in the user's units."""
        system, ties = self._system, self.fronts.places[len(self.posed.program.owners) + self.posed.ties]
        of_ties = np.zeros(len(system.scales))
        of_ties[ties] = self.point.u[ties]
        return np.asarray(
            (system.A @ of_ties - self._conditions.residual + self._unbalanced)
            / system.scales
            / (system.weight or 1.0)
        )

    def start_warm(self, unscaled: Point) -> None:
        point = Point(*(own / unit for own, unit in zip(unscaled, self._units(), strict=True)))
        # A node that is new to an unknown takes the value that it has where it is eliminated.
        self._elimination.spread(point.u, np.zeros(0))
        self._start_inside(point)

    def _start_inside(self, point: Point) -> None:
        """Leave the boundary, where the next step would be blocked."""
        cones = self.given.cones
        s, z = cones.lifted(point.s, 0.0), cones.lifted(point.z, 0.0)
        least_s, least_z = (WARM_MU / np.maximum(own[cones.firsts], WARM_MU**0.5) for own in (z, s))
        self._start_at(Point(point.u, cones.lifted(s, least_s), cones.lifted(z, least_z)), Phase.BOLD)

    def update(self, posed: Posed) -> None:
        """Note new data. They count from the next step, whose first sweep tells the other nodes."""
        self._next = posed
        self._news = News.NUMBERS if posed.program.has_shape_of(self.posed.program) else News.SHAPE

    def _take_in(self, news: News) -> None:
        if news is News.SHAPE:
            self._lay_out(self._next, Fronts(self._next, self._sweeps, self._nodes))
        else:
            self.posed, self.given = self._next, Unscaled(self._next, self.fronts)
        if news is News.SHAPE or self.report.phase >= Phase.FEASIBILITY:
            self._begin(Phase.BOLD)
        else:
            self._system = self._rescaled(self._system)
            self._start_inside(self.point)

    @property
    def _unknowns(self) -> Array:
        return np.column_stack([self.point.u, self._last.u, self._system.scales])

    @_unknowns.setter
    def _unknowns(self, saved: Array) -> None:
        self._loaded["unknowns"] = saved

    @property
    def _pairs(self) -> Array:
        return np.column_stack([*self.point[1:], *self._last[1:], self._system.row_scales])

    @_pairs.setter
    def _pairs(self, saved: Array) -> None:
        self._loaded["pairs"] = saved

    @property
    def _figures(self) -> Array:
        return np.array([self._system.weight, *self._measured_after], float)

    @_figures.setter
    def _figures(self, saved: Array) -> None:
        self._loaded["figures"] = saved

    def resumed(self) -> None:
        """Take the last measuring sweep again, since a checkpoint holds no factors."""
        u, du, scales = self._loaded["unknowns"].T.copy()
        s, z, ds, dz, row_scales = self._loaded["pairs"].T.copy()
        weight, *report = self._loaded["figures"].tolist()
        self.point, self._last = Point(u, s, z), Point(du, ds, dz)
        self._system = System(self.given, scales, row_scales, weight, self.fronts.is_row)
        self.report, self._is_factored = Report(*report), False
        self.measure()
