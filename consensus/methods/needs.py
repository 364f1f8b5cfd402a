"""What a method may ask of the problem and the network, and the one check that refuses the rest."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Literal

import numpy as np

from consensus.errors import unknown
from consensus.methods.problem import Problem

Need = Literal[
    "smooth",
    "no h",
    "strong convexity",
    "global stopping",
    "shared nonsmooth terms",
    "fixed graph",
    "two-way edges",
    "lockstep",
]
#: What most methods ask of the network.
PLAIN_GRAPH: tuple[Need, ...] = ("fixed graph", "two-way edges")


def _proxes_differ(problem: Problem) -> bool:
    """Tried at points of very different sizes. If a difference escapes this, the run ends as stalled."""
    if problem.is_smooth:
        return False
    direction, count = np.random.default_rng(0).standard_normal(problem.g.dim), problem.g.count
    terms = problem.g.only(lambda term: not term.smooth)
    sizes = (1e-6, -1e-3, 1.0, -1.0, 1e3, -1e6)
    found = np.stack([terms.prox(np.tile(size * direction, (count, 1)), 1.0) for size in sizes], axis=1)
    highest, lowest = problem.network.max([found.max(axis=0), -found.min(axis=0)])
    return bool((highest + lowest > 1e-6 * np.abs(highest).max(axis=1, keepdims=True) + 1e-12).any())


#: For each need: whether it is unmet, and then the reason and the cure.
UNMET: dict[Need, tuple[Callable[[Problem], object], str]] = {
    "two-way edges": (
        lambda problem: problem.network.conditions.schedule.facts.one_way,
        "needs edges that carry messages both ways: use push-pull or push-diging, or leave out --directed",
    ),
    "fixed graph": (
        lambda problem: problem.network.conditions.schedule.facts.changes,
        "needs a fixed graph: under a schedule, use edgewise, relaxed-admm or gradient-tracking",
    ),
    "lockstep": (
        lambda problem: not problem.network.conditions.pace.in_step,
        "needs its nodes to step together: for an asynchronous run, use edgewise or relaxed-admm",
    ),
    "no h": (
        lambda problem: problem.h is not None,
        "takes no smooth term h: add it to the functions, or use primal",
    ),
    "smooth": (
        lambda problem: not problem.is_smooth,
        "needs smooth functions, and this problem has a nonsmooth term or a constraint. "
        "Use nids, pg-extra or preconditioned",
    ),
    "strong convexity": (
        lambda problem: problem.modulus == 0,
        "needs every function to be strongly convex, and at least one reports no modulus. Add a SquaredL2 "
        "term (--l2, with --no-intercept), give the modulus as gamma (--gamma), or use primal",
    ),
    "shared nonsmooth terms": (
        _proxes_differ,
        "needs every node to have the same nonsmooth terms and constraints. Use nids or edgewise, "
        "which need two-way edges",
    ),
    "global stopping": (
        lambda problem: problem.stopping != "global",
        "leaves most nodes silent, so no stopping signal can ride on their messages: "
        "use the global stopping test",
    ),
}


def check_needs(name: str, needs: Collection[Need], problem: Problem) -> None:
    for need in set(needs) - UNMET.keys():
        raise problem.refusal(str(unknown(f"need of {name}", need, UNMET)))
    for need, (unmet, reason) in UNMET.items():
        if need in needs and unmet(problem):
            raise problem.refusal(f"{name} {reason}")
