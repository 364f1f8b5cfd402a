"""Hands a running method the functions of an update."""

from __future__ import annotations

from collections.abc import Callable

from consensus.errors import log
from consensus.methods import statistics
from consensus.methods.base import Method, hooks
from consensus.methods.problem import Problem


def follow_update(method: Method, replace_functions: Callable[[], None]) -> None:
    """Replace the problem's functions, and every attribute by which the method holds on to the old ones."""
    before = _handed_out(method.problem)
    replace_functions()
    successors = dict(zip(map(id, before), _handed_out(method.problem), strict=False))
    attributes = vars(method)
    for name, own in attributes.items():
        if id(own) in successors:
            attributes[name] = successors[id(own)]
    hooks(method).take_update()


def _handed_out(problem: Problem) -> list[object]:
    parts = (*problem.sampled_parts, vars(problem).get("nonsmooth"))
    return [own for part in parts if part for own in (part, part.prox, part.gradient, part.values)]


def warn_if_step_is_too_long(method: Method) -> bool:
    """Give a note if the data here are much steeper than those that a gradient step was chosen for."""
    problem = method.problem.posed
    for statistic in (statistics.g_lipschitz, statistics.h_lipschitz):
        then = problem.known(statistic)
        # A step of 1/L stays stable up to twice that curvature.
        if then is not None and 0 < 2 * then.maxima[0] < problem.partial(statistic).maxima:
            log.warning(
                "the new data are more than twice as steep as those that the step of %s was chosen for, so "
                "step() may diverge. Call solve(), which chooses it again",
                method.name,
            )
            return True
    return False
