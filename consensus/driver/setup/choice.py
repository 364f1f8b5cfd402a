"""Decides whether a problem under a coupling is solved by the interior-point method or by the splitting."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from consensus.arrays import is_sparse
from consensus.driver.options import Options
from consensus.methods.coupled.base import CoupledProblem
from consensus.methods.handover import Handover
from consensus.methods.interior.fronts import laid_out
from consensus.methods.interior.method import IS_USABLE, InteriorPoint
from consensus.methods.interior.posing import node_functions
from consensus.methods.problem import Problem
from consensus.mpi.merging import first
from consensus.mpi.team import Team
from consensus.problem.composite import Composite
from consensus.problem.conic.forms import is_modelled, misfit
from consensus.problem.row_loss import RowData

#: A sweep visits the nodes one by one, at about 50 µs each, where the splitting steps all at once.
MOST_NODES = 5_000
#: The entries of all Schur complements together, so that a sweep sends at most about 80 MB; or of all blocks.
MOST_ENTRIES = 2e7
#: Beyond this many variables, a node's constrained local solve costs as much as an interior-point iteration.
LARGE_NODE = 30


class Choice(NamedTuple):
    is_interior: bool
    reason: str
    #: Whether the other method can take over, if the chosen one fails.
    has_fallback: bool = True


def obstacle(problem: Problem, team: Team) -> str | None:
    """Return why the interior-point method cannot take the problem, if it cannot."""
    functions = [batch.f for batch in node_functions(problem)]
    found = None
    if isinstance(problem, CoupledProblem):
        functions += [batch.f for batch in problem.ties.costs]
        found = "several Shared couplings give names" if problem.holders is None else None
    for term in filter(None, map(misfit, functions)):
        found = f"{term.name} has neither a gradient nor a conic form that it takes"
    return team.merge(found, first)


def _hessian_entries(f: Composite) -> float:
    """Return a bound on the entries that the smooth terms of some nodes put into Newton's system."""
    dense = float(f.count) * f.dim**2
    entries = 0.0
    for term in (term for term in f.terms if term.role in ("loss", "smooth")):
        is_thin = isinstance(term, RowData) and is_sparse(term.matrix) and term.role == "loss"
        entries += float((np.diff(term.matrix.tocsr().indptr) ** 2.0).sum()) if is_thin else dense  # type: ignore[attr-defined]
    return min(entries, dense)


def _foreseen_entries(problem: CoupledProblem, team: Team) -> float:
    """Estimate the size of the blocks or the messages, before any is formed."""
    facts, ties = problem.network.facts, problem.ties
    widths = np.bincount(ties.edge[ties.across]).astype(float)
    blocks, borders = team.sum(
        np.array([sum(_hessian_entries(own.f) for own in problem.parts), widths @ widths])
    )
    return float(max(blocks, borders / max(2 * facts.edges, 1) * (facts.nodes - 1)))


def choose(problem: CoupledProblem, options: Options, team: Team) -> Choice:
    """Apply the rule that docs/couplings.md states. It reads the problem's structure alone."""
    reasons = {
        "the links or the nodes may fail": not problem.network.conditions.are_perfect
        or options.faults
        or options.on_failure != "abort",
        "an option of the splitting is set": options.has_steps
        or options.metric
        or options.learning
        or options.stopping != "global"
        or options.weights != options.method_class.weights,
        f"there are more than {MOST_NODES:,} nodes": problem.network.facts.nodes > MOST_NODES,
    }
    if reason := next((reason for reason, applies in reasons.items() if applies), None) or obstacle(
        problem, team
    ):
        return Choice(False, reason, has_fallback=False)
    if _foreseen_entries(problem, team) > MOST_ENTRIES:
        return Choice(False, "the nodes' blocks or borders are too large", has_fallback=False)
    posed, fronts, _ = laid_out(problem)
    program, own = posed.program, len(problem.names)
    square = program.square
    is_curved = (
        np.bincount(square.rows, square.values * (square.rows == square.columns), len(program.owners)) > 0
    )
    for batch in program.smooth:
        is_curved[batch.index] = True
    is_large = np.bincount(problem.owners).max() > LARGE_NODE
    kinds = [
        fronts.complements,
        program.inequalities.count + program.cones.count,
        len(program.smooth),
        program.cones.count,
        is_large or not is_curved[:own].all(),
        any(is_modelled(batch.f) for batch in problem.parts),
    ]
    entries, bounded, smooth, cones, is_hard, modelled = team.sum(np.array(kinds, float))
    if entries > MOST_ENTRIES:
        return Choice(False, "too many variables cross the tree's edges", has_fallback=False)
    if modelled:
        return Choice(True, "the splitting would call a conic solver for each prox")
    if not bounded and not smooth:
        return Choice(True, "the problem is one linear system")
    if bounded and is_hard and not cones:
        return Choice(True, "constraints or kinks meet large nodes, or variables without curvature")
    return Choice(False, "the terms are smooth, norms, or curved on small nodes")


def chosen_options(
    problem: Problem, options: Options, start: Handover | None, team: Team
) -> tuple[Options, str, Options | None]:
    """Return the options of the chosen method, the reason, and those of the other if that can take over."""
    assert isinstance(problem, CoupledProblem)
    splitting = replace(options, leaves_choice=False)
    interior = replace(splitting, method=InteriorPoint)
    choice = choose(problem, splitting, team)
    if start and start.has("resumes", True) and (IS_USABLE in start.shared) != choice.is_interior:
        choice = Choice(
            choice.has_fallback and not choice.is_interior, "the checkpoint is of this method", False
        )
    if not choice.is_interior:
        problem.layouts.clear()
    chosen, other = (interior, splitting) if choice.is_interior else (splitting, interior)
    return chosen, choice.reason, other if choice.has_fallback else None


def require_conic(problem: Problem, team: Team) -> None:
    """Refuse a problem that the interior-point method cannot take."""
    if why := obstacle(problem, team):
        raise problem.refusal(f"interior-point cannot take this problem, since {why}: leave out the method")
