"""The contract that every coupling keeps."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from consensus.arrays import Array, Sparse, as_matrix, is_sparse
from consensus.couplings.ties import Ties
from consensus.errors import InputError, blame
from consensus.network.graph import LocalGraph
from consensus.topology.graph import Graph
from consensus.topology.partition import Block


@dataclass(frozen=True)
class Site:
    """This process's nodes and edges, and where each node's variables lie in one flat array."""

    graph: LocalGraph
    dims: Array
    starts: Array
    size: int

    def side_by_side(self, matrices: Sequence[Any], rows: Array) -> Sparse:
        """Matrices one below the other, each in the columns of the node in `rows`."""
        from scipy import sparse

        parts, top = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))], 0
        for matrix, start in zip(matrices, self.starts[rows].tolist(), strict=True):
            entries = matrix.tocoo() if is_sparse(matrix) else None
            down, across = matrix.nonzero() if entries is None else entries.coords
            parts.append(
                (matrix[down, across] if entries is None else entries.data, top + down, start + across)
            )
            top += matrix.shape[0]
        values, *places = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((values, places), shape=(top, self.size))

    def picking(self, variables: Array) -> Sparse:
        from scipy import sparse

        count = len(variables)
        return sparse.csr_array((np.ones(count), variables, np.arange(count + 1)), shape=(count, self.size))


class Coupling:
    """The leader, which holds the graph, makes a plan for each process. Each then reads only its own part."""

    #: Whether the nodes must all be connected.
    spans = False

    def plan(self, graph: Graph, blocks: list[Block]) -> list[Any]:
        """On the leader: refuse what does not fit the graph, and give each process what it cannot know."""
        raise NotImplementedError

    def read(self, graph: LocalGraph, plan: Any) -> Reading:
        raise NotImplementedError

    def misfit(self, site: Site, plan: Any) -> str | None:
        """Say how this coupling differs in structure from the one that the plan was made for, if it does."""
        for row, dim, source in self.read(site.graph, plan).dims:
            if dim != site.dims[row]:
                return f"node {site.graph.labels[row]} has {site.dims[row]} variables, and {dim} by {source}"
        return None

    def among(self, positions: Mapping[Hashable, int]) -> Coupling:
        """The same for the nodes with these labels, which had these positions."""
        raise NotImplementedError


@dataclass(frozen=True)
class Reading:
    """One process's part of a coupling, before the nodes' dimensions are settled."""

    #: Rows of nodes, the dimension that the coupling gives each, and what it is that says so.
    dims: list[tuple[int, int, str]]
    #: Given the site and the first of its own extra variables.
    ties: Callable[[Site, int], Ties]
    #: The node behind each variable that the coupling adds.
    extra: Array
    #: For each variable of the nodes, its place in the answer; None if they stand in node order.
    places: Array | None = None
    #: For each of them, how many nodes hold its place, and its name; None for one holder and no name.
    holders: Array | None = None
    names: list[Hashable] | None = None


def has_length(given: Any) -> bool:
    """Tell whether `len` works on a value. It fails on a sparse matrix, and on an array without axes."""
    return hasattr(given, "__len__") and not is_sparse(given) and getattr(given, "ndim", 1) > 0


def require_for_nodes(given: Any, graph: Graph, what: str) -> None:
    """A mapping, a sequence or a callable that covers the graph's nodes, and no others."""
    if isinstance(given, Mapping):
        known = set(graph.labels.tolist())
        for label in (label for label in given if label not in known):
            raise InputError(
                f"{what} has an entry for node {label!r}, which is not in the graph: remove it, "
                "or add the node"
            )
    elif not callable(given):
        if isinstance(given, str) or not has_length(given):
            raise InputError(f"{what} must be a sequence in node order, a mapping by node, or a callable")
        if len(given) != graph.nodes:
            raise InputError(f"{what} has {len(given)} entries for {graph.nodes} nodes: give one per node")


def of_node(given: Any, position: int, label: Hashable, what: str) -> Any:
    if isinstance(given, Mapping) and label not in given:
        raise InputError(f"{what} has no entry for node {label!r}: add one, or None")
    try:
        return given(label) if callable(given) else given[label if isinstance(given, Mapping) else position]
    except Exception as error:
        raise blame(label, error) from None


def by_label(given: Any, positions: Mapping[Hashable, int]) -> Any:
    """What was given by node, in a form that does not depend on which other nodes there are."""
    if isinstance(given, Mapping):
        return {label: value for label, value in given.items() if label in positions}
    return given if callable(given) else lambda label: given[positions[label]]


def as_rows(value: Any, name: str) -> Any:
    """A matrix, dense or sparse. A number or a vector is one row."""
    matrix = as_matrix(value, name)
    if matrix.ndim > 2:
        raise InputError(f"{name} must be a matrix, not of shape {matrix.shape}")
    return matrix if matrix.ndim == 2 else matrix.reshape(1, -1)
