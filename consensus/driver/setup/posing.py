"""From the graph, the functions and the couplings that a user gives to this process's part of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, cast

from consensus.driver.options import Options
from consensus.driver.setup.functions import Functions, own_stacks
from consensus.driver.setup.inputs import Inputs
from consensus.driver.setup.placement import Placement
from consensus.driver.setup.same_problem import require_same_problem
from consensus.driver.setup.scores import NodeScore, Score
from consensus.driver.setup.shared import prepare
from consensus.errors import InputError
from consensus.formats.graphs import GraphSource
from consensus.mpi.team import Team

if TYPE_CHECKING:
    from consensus.couplings.base import Coupling


Couplings: TypeAlias = "Coupling | Sequence[Coupling] | None"


def listed(coupling: Couplings) -> list[Coupling]:
    if coupling is None:
        return []
    from consensus.couplings.base import Coupling

    found = list(coupling) if isinstance(coupling, Sequence) else [coupling]
    if not all(isinstance(own, Coupling) for own in found):
        raise InputError(
            "coupling must be a Shared, an EdgeCost or a Resource from consensus.couplings, or a list of them"
        )
    return found


def place(
    team: Team, graph: GraphSource | None, options: Options, coupling: Couplings, functions: Functions
) -> Placement:
    """Lay the graph out on the ranks."""
    with team.together():
        couplings = listed(coupling)
        if graph is None and team.leads:
            from consensus.couplings import Shared
            from consensus.driver.checkpoints.reading import joins_sparsely

            if not (named := [own for own in couplings if isinstance(own, Shared)]):
                raise InputError(
                    "the graph is None: give one, or a Shared coupling from whose names it follows"
                )
            graph = named[0].graph(functions, sparsely=joins_sparsely(options.checkpoint, options.resume))
    team.require_same({"coupling": [type(own).__name__ for own in couplings]})
    return Placement(
        team,
        cast(GraphSource, graph),
        options,
        in_parts=bool(couplings) and not any(own.spans for own in couplings),
    )


def pose(
    placement: Placement,
    functions: Functions,
    h: Functions | None = None,
    dim: Any = None,
    x0: Any = None,
    score: Score | None = None,
    coupling: Couplings = None,
    options: Options | None = None,
    node_score: NodeScore | None = None,
) -> Inputs:
    """Return this process's part of the problem: with one shared x, or under couplings."""
    require_same_problem(placement.team, functions, placement.total)
    with placement.team.together():
        couplings = listed(coupling)
        if score is not None and not callable(score):
            raise InputError("score must be a function that takes x and gives a number, or None")
        if node_score is not None and not callable(node_score):
            raise InputError("node_score must be a function that takes a node and its x, or None")
        if couplings and h is not None:
            raise InputError("a coupling takes no smooth term h: add it to the functions")
        stacks = own_stacks(placement, functions) if couplings else []
    placement.team.require_same({"choice of whether to score the nodes": node_score is not None})
    if couplings:
        from consensus.driver.setup.coupled import coupled

        gathers = not options or options.gather
        inputs: Inputs = coupled(placement, couplings, stacks, dim, x0, score, gathers)
    else:
        seed = None if not options or options.convex else int(options.seed)
        inputs = prepare(placement, functions, h, dim, x0, score, seed)
    return inputs.with_node_score(node_score, placement)
