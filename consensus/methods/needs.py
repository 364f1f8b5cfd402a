"""What a method may ask of the problem and the network, and the one check that refuses the rest."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Literal

import numpy as np

from consensus.arrays import Array
from consensus.errors import InputError, unknown
from consensus.methods.problem import Problem
from consensus.methods.statistics import LocalProblem, Partial, Statistic, kinds, modulus
from consensus.problem.foreign import Foreign

Need = Literal[
    "smooth",
    "no h",
    "strong convexity",
    "global stopping",
    "shared nonsmooth terms",
    "fixed graph",
    "two-way edges",
    "balanced edges",
    "lockstep",
    "an average",
    "perfect links",
    "convex",
    "exact messages",
]
#: What most methods ask of the network.
PLAIN_GRAPH: tuple[Need, ...] = ("fixed graph", "two-way edges")


#: Proxes are compared at points of these sizes, and differ if they do by more than the share below.
PROBES, DIFFERENCE = (1e-6, -1e-3, 1.0, -1.0, 1e3, -1e6), 1e-9


class UnmetUnderWay(InputError):
    """A node has found, during the iterations, that the method cannot take the problem."""


def prox_marks(problem: LocalProblem) -> Array:
    """Return how far, in some direction, each node's prox moves each probe, relative to that probe's size."""
    # Each probe has a direction of its own, since a set may hold a whole line.
    shape = 2, len(PROBES), problem.g.dim
    directions, axes = np.random.default_rng(0).standard_normal(shape) / np.sqrt(problem.g.dim)
    terms = problem.g.only(lambda term: not term.smooth)
    points = np.array(PROBES)[:, None] * directions * np.sqrt(problem.g.dim)
    moves = [
        (terms.prox(np.tile(point, (terms.count, 1)), 1.0) - point) @ own
        for point, own in zip(points, axes, strict=True)
    ]
    # Large weights send every probe to the same point, so their sizes are marks too.
    weights = np.zeros(terms.count)
    for rows, term in terms.terms():
        weights[rows] += 0 if isinstance(term, Foreign) else term.forces(problem.x0[rows] * 0)
    return np.vstack([np.array(moves) / np.abs(PROBES)[:, None], np.log(np.where(weights > 0, weights, 1))])


def _prox_moves(problem: LocalProblem) -> Partial:
    marks = prox_marks(problem)
    return Partial(maxima=[marks.max(axis=1), -marks.min(axis=1)])


def _proxes_differ(problem: Problem) -> bool:
    """Tell whether the nodes' proxes differ. If a difference escapes this, the run ends as stalled."""
    highest, lowest = problem.learn(_prox_moves).maxima.reshape(2, -1)
    return bool((highest + lowest > DIFFERENCE * (np.abs(highest) + 1)).any())


def _weights_of_squares(problem: LocalProblem) -> Partial:
    """Tell whether there is any other term; and the largest and minus the least weight."""
    groups = [f for _, f in problem.whole.groups]
    plain = problem.h is None and all(
        f.square is not None and f.square.ndim == 2 and f.quadratic and not f.loss for f in groups
    )
    weights = np.concatenate([np.ravel(np.asarray(f.square)) for f in groups]) if plain else np.zeros(1)
    return Partial(maxima=[not plain, weights.max(), -weights.min()])


def _is_no_average(problem: Problem) -> bool:
    other, largest, least = problem.learn(_weights_of_squares).maxima
    return bool(other or largest != -least or not largest)


def statistics_for(needs: Collection[Need]) -> list[Statistic]:
    table: dict[Need, Statistic] = {
        "smooth": kinds,
        "strong convexity": modulus,
        "shared nonsmooth terms": _prox_moves,
        "an average": _weights_of_squares,
    }
    return [statistic for need, statistic in table.items() if need in needs]


#: For each need: whether it is unmet, and then the reason and the cure.
UNMET: dict[Need, tuple[Callable[[Problem], object], str]] = {
    "an average": (
        _is_no_average,
        "finds only a plain mean, where each function is SquaredL2(1, value): use preconditioned or edgewise",
    ),
    "two-way edges": (
        lambda problem: problem.network.conditions.schedule.facts.one_way,
        "needs edges that carry messages both ways: use push-pull or allreduce-newton, "
        "or leave out --directed",
    ),
    "balanced edges": (
        lambda problem: not problem.network.facts.is_balanced,
        "needs doubly stochastic weights, under which a node hears as much as it tells: give such a matrix "
        "as weights, use push-pull, or leave out --directed",
    ),
    "fixed graph": (
        lambda problem: problem.network.conditions.schedule.facts.changes,
        "needs a fixed graph: under a schedule, use edgewise, relaxed-admm or gradient-tracking",
    ),
    "lockstep": (
        lambda problem: not problem.network.conditions.pace.in_step,
        "needs its nodes to step together: for an asynchronous run, use edgewise or relaxed-admm",
    ),
    "perfect links": (
        lambda problem: not problem.network.conditions.are_perfect,
        "needs links that lose and change nothing: leave out --faults and --compress, or use edgewise",
    ),
    "exact messages": (
        lambda problem: problem.network.conditions.codec is not None or problem.network.blurred,
        "needs messages that arrive as they were sent: leave out --compress and noise, or use edgewise",
    ),
    "convex": (
        lambda problem: not problem.convex,
        "needs convex functions: leave out convex=False, or use adaptive-tracking",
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
        "needs every node to have the same nonsmooth terms and constraints. Use allreduce-admm; or nids or "
        "edgewise, which need two-way edges",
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
