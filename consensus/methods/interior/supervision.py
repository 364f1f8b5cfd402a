"""What the root decides after each measuring sweep, and tells all nodes."""

from __future__ import annotations

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from consensus.arrays import Array
from consensus.methods.interior.conditions import (
    CANCELLATION,
    Maxima,
    Sums,
    floors_from,
    is_ray,
    is_separation,
    residual_of,
)

#: An iteration makes progress if it lowers the least error so far by this factor.
PROGRESS = 0.9
#: After this many without, bold steps give way to careful ones; and after the second, careful ones give up.
BOLD_PATIENCE, CAREFUL_PATIENCE = 6, 15
#: Below this residual only rounding is left, and the iterates stay as they are.
FINEST = 1e-14
#: A run that makes no progress below this residual is held up by rounding, which a new start would not cure.
NEAR_ROUNDING = 1e-9
#: A point with this residual proves that the constraints can be met.
FEASIBLE = 1e-8
#: A run that is stuck above this may have no feasible point. Below it, its point is worth keeping.
FAR_FROM_FEASIBLE = 1e-3
#: Multipliers that move this far in a step, in scaled units, suggest that there is no feasible point.
RUNAWAY = 1e4
#: Cones are centred again once they are this many times further askew than the other errors are large.
ASKEW = 30.0


class Phase(IntEnum):
    """What the iterations are doing."""

    #: Each slack and multiplier takes its own longest step. That needs two sweeps, and has no proof.
    BOLD = 0
    #: All take one step length, which a third sweep finds.
    CAREFUL = 1
    #: Without the objective, the iterations find a feasible point, or multipliers that prove there is none.
    FEASIBILITY = 2
    #: The constraints give way like springs. That always has a solution, whose forces prove a conflict.
    ELASTIC = 3
    #: The others are final.
    STUCK = 4
    INFEASIBLE = 5
    #: Infeasible, by the coupling's equations alone.
    CONTRADICTORY = 6
    UNBOUNDED = 7


class Report(NamedTuple):
    """The state of the run, which every node holds alike."""

    phase: float = Phase.BOLD
    #: Whether the next iteration begins again from the centre, or centres the cones.
    restarts: float = False
    centres: float = False
    residual: float = math.inf
    objective: float = math.nan
    gap: float = math.nan
    mu: float = 0.0
    least_size: float = 1.0
    least_force: float = 1.0
    largest_move: float = 0.0
    largest_multiplier_move: float = 0.0
    #: The least error and the least residual so far, and the iterations since either last fell.
    least_error: float = math.inf
    least_residual: float = math.inf
    idle: float = 0
    sweeps: float = 0
    #: The phase that follows once a feasible point is found.
    if_feasible: float = Phase.UNBOUNDED

    @property
    def floors(self) -> Array:
        return np.array([self.least_size, self.least_force])

    @property
    def is_final(self) -> bool:
        return self.phase >= Phase.STUCK or self.residual <= FINEST


def _violation(maxima: Maxima) -> float:
    return max(maxima.inequalities, maxima.equations)


def next_report(last: Report, sums: Sums, maxima: Maxima, tested_step: bool) -> Report:
    """Judge a sweep's figures. `tested_step` says that they include the certificates'."""
    floors = floors_from(maxima)
    # The figures were taken against the last floors.
    residual = residual_of(sums, maxima, floors) * float(np.max(np.r_[last.floors / floors, 1.0]))
    mu = sums.products / max(sums.units, 1)
    error = max(maxima.absolute, maxima.slack_error, mu)
    progresses = error < PROGRESS * last.least_error or residual < PROGRESS * last.least_residual
    others = max(maxima.inequalities, maxima.equations, maxima.stationarity, maxima.complementarity)
    report = Report(
        phase=last.phase,
        centres=maxima.misalignment > ASKEW * others,
        residual=residual if last.phase < Phase.FEASIBILITY and not math.isnan(residual) else math.inf,
        objective=sums.objective,
        gap=maxima.gap,
        mu=mu,
        least_size=floors[0],
        least_force=floors[1],
        largest_move=maxima.largest_move,
        largest_multiplier_move=maxima.largest_multiplier_move,
        least_error=min(last.least_error, error),
        least_residual=min(last.least_residual, residual),
        idle=0 if progresses else last.idle + 1,
        sweeps=last.sweeps + 1,
        if_feasible=last.if_feasible,
    )
    if last.phase == Phase.FEASIBILITY and _violation(maxima) <= FEASIBLE:
        return restarted(report, Phase(int(last.if_feasible)))
    if tested_step and is_separation(sums, maxima):
        by_ties = sums.sets_force <= CANCELLATION * maxima.largest_multiplier_move
        return report._replace(phase=Phase.CONTRADICTORY if by_ties else Phase.INFEASIBLE)
    if tested_step and last.phase < Phase.FEASIBILITY and is_ray(sums, maxima):
        return restarted(report, Phase.FEASIBILITY)._replace(if_feasible=Phase.UNBOUNDED)
    if not math.isfinite(error) or report.idle >= (
        BOLD_PATIENCE if last.phase == Phase.BOLD else CAREFUL_PATIENCE
    ):
        if last.phase in (Phase.CAREFUL, Phase.FEASIBILITY) and _violation(maxima) > FAR_FROM_FEASIBLE:
            return restarted(report, Phase.ELASTIC)
        if last.phase != Phase.BOLD or report.residual <= NEAR_ROUNDING:
            return report._replace(phase=Phase.STUCK)
        if last.largest_multiplier_move > RUNAWAY:
            return restarted(report, Phase.FEASIBILITY)._replace(if_feasible=Phase.CAREFUL)
        return restarted(report, Phase.CAREFUL)
    return report


def restarted(report: Report, phase: Phase) -> Report:
    return report._replace(phase=phase, restarts=True, least_error=math.inf, least_residual=math.inf, idle=0)
