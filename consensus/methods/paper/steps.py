"""The step rule and the step conditions of the paper's methods, shared so that comparisons are fair."""

from __future__ import annotations

import math

from consensus.methods.problem import Norm, Problem

#: How much of the allowed range a default step uses.
SAFETY = 0.99
#: A step on the boundary must not pass or fail by the rounding of an eigenvalue.
SLACK = 1e-12
#: A smooth term and the coupling share the step condition's room, by default evenly.
SMOOTH_SHARE = 0.5


def balanced_tau(problem: Problem, power: int) -> float:
    """Return the tau that damps the slowest mode of L^power about critically, at the problem's curvature."""
    facts = problem.network.facts
    if facts.edges == 0:
        return 1 / (problem.curvatures[0] or problem.scale)
    return math.sqrt((facts.gap / facts.norm) ** power) / problem.scale


def plain_steps(
    problem: Problem, tau: float | None, lam: float | None, power: int, norm: Norm | None = None
) -> tuple[float, float]:
    """Return steps with lam ‖L‖^power < 1 − tau beta."""
    norm = norm or problem.norm(power)
    beta = problem.h_lipschitz
    if tau is None:
        tau = balanced_tau(problem, power)
        if beta and (room := SMOOTH_SHARE if lam is None else SAFETY * (1 - lam * norm.lower)) > 0:
            tau = min(tau, room / beta)
        elif beta:
            beta = 0.0  # lam is too large whatever tau is
    if tau * beta >= 1:
        raise problem.refusal(
            f"tau = {tau:g} is too large for the smooth term: tau * beta must be below 1, and beta is "
            f"{beta:.6g}. Take tau below {1 / beta:.6g}, or leave it out"
        )
    room = 1 - tau * beta
    if lam is not None and lam * norm.lower >= room * (1 - SLACK):
        raise _too_large(problem, lam, norm, "< 1 - tau * beta" if beta else "< 1", room)
    return tau, lam or SAFETY * room / (norm.upper or 1)


def accelerated_steps(
    problem: Problem, tau: float | None, lam: float | None, power: int
) -> tuple[float, float]:
    """Return the first tau, and lam with lam ‖L‖^power ≤ 1."""
    norm = problem.norm(power)
    if lam is not None and lam * norm.lower > 1 + SLACK:
        raise _too_large(problem, lam, norm, "<= 1", 1.0)
    return tau or 1 / problem.modulus, lam or 1 / (norm.upper or 1)


def _too_large(problem: Problem, lam: float, bounds: Norm, condition: str, room: float) -> Exception:
    symbol, _, norm = bounds
    return problem.refusal(
        f"lam = {lam:g} breaks the step condition lam * {symbol} {condition}, as {symbol} = {norm:.6g}. "
        f"Take lam below {room / norm:.6g}, or leave it out"
    )
