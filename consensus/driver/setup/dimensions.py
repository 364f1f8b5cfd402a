"""Finds each node's dimension and starting point under a coupling."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from consensus.arrays import Array, as_floats
from consensus.couplings import EdgeCost
from consensus.couplings.base import Coupling, Reading, of_node
from consensus.couplings.ties import Ties
from consensus.driver.setup.placement import Placement
from consensus.errors import InputError
from consensus.limits import check_limit
from consensus.mpi.team import Team
from consensus.network.graph import LocalGraph
from consensus.options import require_number
from consensus.problem.foreign import is_function
from consensus.problem.local import Stack


def starting_points(placement: Placement, x0: Any) -> list[Array]:
    """Return one point for each node here, or none if x0 is not given."""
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


def node_dimensions(
    placement: Placement,
    couplings: Sequence[Coupling],
    stacks: Sequence[Stack],
    readings: Sequence[Reading],
    dim: Any,
    starts: list[Array],
) -> Array:
    """Return each local node's dimension. If one is unknown, use the dimension common to the others."""
    team = placement.team
    count = len(placement.nodes)
    dims = np.full(count, -1)
    sources = np.full(count, "", object)
    has_terms = np.zeros(count, bool)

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
    usual = team.merge(_two_least(set(np.unique(dims[dims > 0]).tolist()), set()), _two_least)
    usual = usual or {getattr(own.cost, "dim", None) for own in edge_costs if is_function(own.cost)} - {None}
    with team.together():
        open_ = (dims < 0) & (has_terms | bool(edge_costs))
        if open_.any() and len(usual) != 1:
            raise InputError(
                f"nothing tells the dimension of node {placement.labels[open_.argmax()]}: pass dim=, "
                "as one number or by node"
            )
        dims = np.where(open_, min(usual, default=0), np.maximum(dims, 0))
        check_limit("matrix entries", int(dims.sum()), "the variables of this rank's nodes")
    return dims


def _two_least(left: set[Any], right: set[Any]) -> set[Any]:
    """Return enough of some dimensions to tell whether there is just one."""
    return set(sorted(left | right)[:2])


def require_like_widths(team: Team, graph: LocalGraph, each: Sequence[Ties]) -> None:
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
