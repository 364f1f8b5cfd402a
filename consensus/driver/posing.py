"""From the graph, the functions and the couplings that a user gives to this process's part of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any, TypeAlias

import numpy as np

from consensus.arrays import Array, as_floats
from consensus.couplings import EdgeCost, Resource, Shared
from consensus.couplings.base import Coupling, Reading, Site, of_node
from consensus.couplings.ties import Ties, joined, ranks_within
from consensus.driver.coupled_inputs import CoupledInputs
from consensus.driver.inputs import Functions, Inputs, Score, own_stacks, prepare
from consensus.driver.options import Options
from consensus.driver.placement import Placement
from consensus.driver.same_problem import require_same_problem
from consensus.errors import InputError
from consensus.formats.graphs import GraphSource
from consensus.limits import check_limit
from consensus.mpi.team import Team
from consensus.network.graph import GraphFacts, LocalGraph
from consensus.options import require_number
from consensus.problem.composite import Composite
from consensus.problem.foreign import is_function
from consensus.problem.local import Stack, stacks_among
from consensus.problem.parts import Batch, batches
from consensus.topology.partition import blocks

Couplings: TypeAlias = Coupling | Sequence[Coupling] | None


def listed(coupling: Couplings) -> list[Coupling]:
    found = list(coupling) if isinstance(coupling, Sequence) else [] if coupling is None else [coupling]
    if not all(isinstance(own, Coupling) for own in found):
        raise InputError(
            "coupling must be a Shared, an EdgeCost or a Resource from consensus.couplings, or a list of them"
        )
    return found


def place(
    team: Team, graph: GraphSource | None, options: Options, coupling: Couplings, functions: Functions
) -> Placement:
    with team.together():
        couplings = listed(coupling)
        if graph is None and not (named := [own for own in couplings if isinstance(own, Shared)]):
            raise InputError("the graph is None: give one, or a Shared coupling from whose names it follows")
        graph = named[0].graph(functions) if graph is None else graph
    team.require_same({"coupling": [type(own).__name__ for own in couplings]})
    return Placement(
        team, graph, options, in_parts=bool(couplings) and not any(own.spans for own in couplings)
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
) -> Inputs:
    require_same_problem(placement.team, functions, placement.total)
    with placement.team.together():
        couplings = listed(coupling)
        if couplings and h is not None:
            raise InputError("a coupling takes no smooth term h: add it to the functions")
        stacks = own_stacks(placement, functions) if couplings else []
    return (
        coupled(placement, couplings, stacks, dim, x0, score)
        if couplings
        else prepare(
            placement,
            functions,
            h,
            dim,
            x0,
            score,
            None if not options or options.convex else int(options.seed),
        )
    )


def coupled(
    placement: Placement,
    couplings: Sequence[Coupling],
    stacks: Sequence[Stack],
    dim: Any = None,
    x0: Any = None,
    score: Score | None = None,
) -> CoupledInputs:
    team = placement.team

    def plans() -> list[tuple[LocalGraph, tuple[Any, ...]]]:
        whole = placement.whole
        facts, own = (
            GraphFacts(whole.nodes, whole.edges, 0, 0, 0, 0, 0, "", "unit"),
            blocks(whole, placement.owners),
        )
        graphs = [LocalGraph(block, facts, whole.labels[np.r_[block.nodes, block.halo]]) for block in own]
        return list(
            zip(graphs, zip(*(coupling.plan(whole, own) for coupling in couplings), strict=True), strict=True)
        )

    graph, own_plans = team.deal(plans)
    with team.together():
        readings = [coupling.read(graph, plan) for coupling, plan in zip(couplings, own_plans, strict=True)]
        starts = _starts(placement, x0)
    dims = _dimensions(placement, couplings, stacks, readings, dim, starts)
    with team.together():
        # A node with no variable gets one that nothing depends on, so that every process has work.
        extras = [*(reading.extra for reading in readings), np.flatnonzero(dims == 0)]
        owners, own = (
            np.concatenate([np.repeat(np.arange(graph.rows), dims), *extras]).astype(int),
            int(dims.sum()),
        )
        site, firsts = (
            Site(graph, dims, dims.cumsum() - dims, len(owners)),
            own + np.cumsum([0, *map(len, extras)]),
        )
        each = [reading.ties(site, int(first)) for reading, first in zip(readings, firsts, strict=False)]
        parts = list(batches(stacks, site.starts, dims, placement.labels))
        parts += (
            [Batch.of(np.arange(own, site.size)[:, None], Composite([], site.size - own, 1))]
            if site.size > own
            else []
        )
        start = np.zeros((site.size, 1))
        start[:own, 0] = (
            np.concatenate([np.broadcast_to(row, size) for row, size in zip(starts, dims, strict=True)])
            if starts
            else 0
        )
    _require_like_widths(team, graph, each)
    places = next((reading.places for reading in readings if reading.places is not None), None)
    if places is None:
        every = team.sum(np.bincount(placement.nodes, dims, placement.total)).astype(int)
        places = np.repeat((every.cumsum() - every)[placement.nodes], dims) + ranks_within(owners[:own])
    holders = team.sum(np.bincount(places, minlength=max(team.allgather(int(places.max(initial=-1)))) + 1))

    def among(fewer: Placement, rows: Array) -> Inputs:
        """A score is of the whole x, so it is left out."""
        labels, kept = fewer.labels.tolist(), [own.among(fewer.positions) for own in couplings]
        points = {
            label: start[site.starts[row] :][: dims[row], 0] for label, row in zip(labels, rows, strict=True)
        }
        return coupled(fewer, kept, stacks_among(stacks, rows), x0=points.__getitem__)

    return CoupledInputs(
        parts[0].functions,
        None,
        start,
        score=score,
        coupling="variables of their own",
        given=stacks,
        pose_among=among,
        parts=parts,
        ties=joined(each),
        owners=owners,
        dims=dims,
        heads=graph.heads,
        places=places,
        holders=holders,
        variables=next(
            (
                plan.variables
                for own, plan in zip(couplings, own_plans, strict=True)
                if isinstance(own, Shared)
            ),
            None,
        ),
        only_resources=all(isinstance(own, Resource) for own in couplings),
    )


def _starts(placement: Placement, x0: Any) -> list[Array]:
    """One point for each node here, or none."""
    if x0 is None:
        return []
    by_node = isinstance(x0, Mapping) or callable(x0) or (np.iterable(x0) and any(np.ndim(row) for row in x0))
    if by_node and not callable(x0) and len(x0) != placement.total:
        raise InputError(
            f"x0 has {len(x0)} points for {placement.total} nodes: give one for each, or one for all"
        )
    nodes = zip(placement.nodes.tolist(), placement.labels.tolist(), strict=True)
    points = (as_floats(of_node(x0, *node, "x0") if by_node else x0, "x0") for node in nodes)
    return [point.ravel() if point.ndim else point for point in points]


def _dimensions(
    placement: Placement,
    couplings: Sequence[Coupling],
    stacks: Sequence[Stack],
    readings: Sequence[Reading],
    dim: Any,
    starts: list[Array],
) -> Array:
    """Of each node here. One that nothing tells of takes the dimension that all others have."""
    team, count = placement.team, len(placement.nodes)
    dims, sources, has_terms = np.full(count, -1), np.full(count, "", object), np.zeros(count, bool)

    def tell(rows: Array | list[int], size: int, source: str) -> None:
        for row in np.asarray(rows)[(dims[rows] >= 0) & (dims[rows] != size)][:1]:
            raise InputError(
                f"node {placement.labels[row]} has {dims[row]} variables by {sources[row]}, "
                f"but {size} by {source}: make them match"
            )
        check_limit("features", size, source)
        dims[rows], sources[rows] = size, source

    with team.together():
        for rows, terms in stacks:
            has_terms[rows] = bool(terms)
            for term in (term for term in terms if term.dim is not None):
                tell(rows, term.dim or 0, f"its {term.name}")
        for row, size, source in (told for reading in readings for told in reading.dims):
            tell([row], size, source)
        for row, point in ((row, point) for row, point in enumerate(starts) if point.ndim):
            tell([row], len(point), "x0")
        for row, node in (
            enumerate(zip(placement.nodes.tolist(), placement.labels.tolist(), strict=True))
            if dim is not None
            else ()
        ):
            size = of_node(dim, *node, "dim") if callable(dim) or np.iterable(dim) else dim
            require_number("dim", size, whole=True)
            tell([row], int(size), "dim")
    edge_costs = [own for own in couplings if isinstance(own, EdgeCost)]
    usual = {size for own in team.allgather(np.unique(dims[dims > 0]).tolist()) for size in own}
    usual = usual or {getattr(own.cost, "dim", None) for own in edge_costs if is_function(own.cost)} - {None}
    with team.together():
        open_ = (dims < 0) & (has_terms | bool(edge_costs))
        if open_.any() and len(usual) != 1:
            raise InputError(
                f"nothing tells the dimension of node {placement.labels[open_.argmax()]}: pass dim=, "
                "as one number or by node"
            )
    return np.where(open_, min(usual, default=0), np.maximum(dims, 0))


def _require_like_widths(team: Team, graph: LocalGraph, each: Sequence[Ties]) -> None:
    own = np.column_stack([np.bincount(ties.edge[ties.across], minlength=len(graph.tails)) for ties in each])
    with closing(team.transport(graph.block)) as transport:
        theirs = transport.swap(graph.edge_route[0], own)[graph.edge_route[1]]
    with team.together():
        for edge, coupling in np.argwhere(own != theirs)[:1]:
            ends = graph.labels[graph.tails[edge]], graph.labels[graph.block.columns[edge]]
            raise InputError(
                f"on the edge ({ends[0]}, {ends[1]}), "
                f"node {ends[0]} shows {own[edge, coupling]} numbers and node {ends[1]} "
                f"shows {theirs[edge, coupling]}: give maps with as many rows on both sides"
            )
