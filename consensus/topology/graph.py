"""The simple graph that every source of topology is reduced to."""

from __future__ import annotations

import hashlib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from consensus.arrays import Array, Sparse, is_sparse
from consensus.errors import InputError, log, plural
from consensus.limits import check_limit

#: Integer labels stay in an array, so that a large graph has no Python object per node.
Labels: TypeAlias = Array


def as_labels(names: Sequence[Hashable]) -> Labels:
    return np.fromiter(names, dtype=object, count=len(names))


def arc_keys(tails: Array, heads: Array) -> Array:
    return np.asarray(tails.astype(np.int64) << 32 | heads)


def reversed_keys(keys: Array) -> Array:
    return np.asarray((keys & 0xFFFFFFFF) << 32 | keys >> 32)


@dataclass(frozen=True)
class Edges:
    """Edge records as a source gives them: perhaps repeated, reversed or loops. Ends index `labels`."""

    labels: Labels
    tails: Array
    heads: Array
    weights: Array | None = None  # NaN where missing
    directed: bool | Sequence[bool] = False  # for all records, or for each
    mirrored: bool = False  # the format lists every edge from both ends
    #: What else the source says of each record and, by label, of each node, if its format can say any.
    attributes: Sequence[Mapping[str, Any]] = ()
    node_attributes: Mapping[Hashable, Mapping[str, Any]] = field(default_factory=dict)
    is_matrix: bool = False

    @classmethod
    def between(
        cls,
        nodes: Iterable[Hashable],
        pairs: Sequence[tuple[Hashable, Hashable]],
        weights: Sequence[float] | None = None,
        directed: bool | Sequence[bool] = False,
    ) -> Edges:
        """Number named nodes: ascending when every label is an integer, else as first seen."""
        ends = [end for pair in pairs for end in pair]
        names: list[Any] = list(dict.fromkeys([*nodes, *ends]))
        if all(isinstance(name, int | np.integer) for name in names):
            names.sort()
        index = {name: position for position, name in enumerate(names)}
        numbered = np.fromiter((index[end] for end in ends), dtype=np.int64, count=len(ends))
        given = None if weights is None else np.asarray(weights, dtype=float)
        return cls(as_labels(names), numbered[0::2], numbered[1::2], given, directed)

    @classmethod
    def from_networkx(cls, graph: Any) -> Edges:
        records = list(graph.edges(data=True))
        weights = [as_weight(data.get("weight")) for _, _, data in records]
        edges = cls.between(graph.nodes, [(u, v) for u, v, _ in records], weights, graph.is_directed())
        return replace(edges, attributes=[data for _, _, data in records], node_attributes=graph.nodes)

    @classmethod
    def from_matrix(cls, matrix: Any, source: object, labels: Labels | None = None) -> Edges:
        from scipy import sparse

        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.dtype.kind not in "biuf":
            raise InputError(
                f"{source}: an adjacency matrix must be square and real, "
                f"but this has shape {matrix.shape} and type {matrix.dtype}"
            )
        check_limit("nodes", matrix.shape[0], source)
        entries = sparse.coo_array(matrix if is_sparse(matrix) else np.asarray(matrix, dtype=float))
        if not np.isfinite(entries.data).all():
            raise InputError(f"{source}: the adjacency matrix holds NaN or infinity. Write 0 for no edge")
        present = entries.data != 0
        pattern = entries.tocsr() != 0
        directed = (pattern != pattern.T).nnz > 0
        labels = np.arange(matrix.shape[0]) if labels is None else labels
        weights = entries.data[present].astype(float)
        return cls(
            labels,
            entries.row[present],
            entries.col[present],
            weights,
            directed,
            not directed,
            is_matrix=True,
        )


def as_weight(value: Any) -> float:
    """A weight as a number; NaN when it is absent or no number, which matters only if weights are used."""
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return float("nan")


@dataclass(frozen=True, eq=False)
class Graph:
    """Node labels in order, and a symmetric CSR matrix of edge weights."""

    labels: Labels
    adjacency: Sparse
    #: For each stored entry, whether messages may go from its row to its column. None if all may.
    arcs: Array | None = None

    @classmethod
    def from_edges(
        cls,
        edges: Edges,
        source: object,
        *,
        weighted: bool = False,
        directed: bool = False,
        changes: list[str] | None = None,
    ) -> Graph:
        """Merge repeats and drop loops. What was done is added to `changes`, or else told in one note."""
        from scipy import sparse

        count = len(edges.labels)
        if count == 0:
            raise InputError(f"{source}: the graph has no nodes. Give at least one node or edge")
        check_limit("nodes", count, source)
        check_limit("edges", len(edges.tails) // (1 + edges.mirrored), source)
        loops = edges.tails == edges.heads
        kept = ~loops if loops.any() else slice(None)
        tails, heads = edges.tails[kept].astype(np.int64), edges.heads[kept].astype(np.int64)
        keys = np.concatenate([tails << 32 | heads, heads << 32 | tails])
        if weighted:
            given = np.tile(_checked_weights(edges, source)[kept], 2)
            order = np.lexsort((-given, keys))
            keys, given = keys[order], given[order]
        else:
            keys.sort()
        first = np.ones(len(keys), dtype=bool)
        first[1:] = keys[1:] != keys[:-1]
        keys = keys if first.all() else keys[first]
        weights = given[first] if weighted else np.ones(len(keys))
        starts = np.zeros(count + 1, dtype=np.int32)
        np.cumsum(np.bincount(keys >> 32, minlength=count), out=starts[1:])
        adjacency = sparse.csr_array((weights, keys.astype(np.int32), starts), shape=(count, count))

        repeats, arcs = len(tails) - len(keys) // (1 if edges.mirrored else 2), None
        if directed and np.any(edges.directed):
            given_keys, two_way = arc_keys(tails, heads), ~np.broadcast_to(edges.directed, loops.shape)[kept]
            arcs = np.isin(keys, np.r_[given_keys, reversed_keys(given_keys[two_way])])
            repeats = len(tails) - len(np.unique(given_keys))
        done = {
            "made the directed graph undirected": np.any(edges.directed) and not directed,
            f"merged {plural(repeats, 'repeated or reversed edge')}": repeats > 0,
            f"dropped {plural(int(loops.sum()), 'self-loop')}": loops.any(),
            "kept the largest where an edge had several weights": weighted
            and (weights[np.cumsum(first) - 1] != given).any(),
        }
        if changes is not None:
            changes += [what for what, happened in done.items() if happened]
        elif any(done.values()):
            log.warning("%s: %s", source, "; ".join(what for what, happened in done.items() if happened))
        return cls(edges.labels, adjacency, arcs)

    @property
    def nodes(self) -> int:
        return len(self.labels)

    @property
    def edges(self) -> int:
        return int(self.adjacency.nnz) // 2

    @property
    def degrees(self) -> Array:
        return np.asarray(np.diff(self.adjacency.indptr))

    @property
    def tails(self) -> Array:
        """The row of each stored entry; `adjacency.indices` holds its column."""
        return np.repeat(np.arange(self.nodes, dtype=np.int32), self.degrees)

    @property
    def keys(self) -> Array:
        return arc_keys(self.tails, self.adjacency.indices)

    @property
    def forward(self) -> Array:
        return np.ones(self.adjacency.nnz, bool) if self.arcs is None else self.arcs

    def with_arcs(self, keys: Array) -> Graph:
        """The same nodes with these arcs alone. An edge keeps its weight, and a new one gets 1."""
        edges = Edges(self.labels, keys >> 32, keys & 0xFFFFFFFF, directed=True)
        new = Graph.from_edges(edges, "the schedule", directed=True, changes=[])
        _, here, there = np.intersect1d(new.keys, self.keys, return_indices=True)
        new.adjacency.data[here] = self.adjacency.data[there]
        return replace(new, arcs=None) if new.forward.all() else new

    def directed(self) -> Sparse:
        """The adjacency matrix without the entries that go against an edge."""
        if self.arcs is None:
            return self.adjacency
        matrix = self.reweighted(self.arcs * self.adjacency.data).adjacency.copy()
        matrix.eliminate_zeros()
        return matrix

    def pairs(self) -> tuple[Array, Array, Array]:
        """Each edge once: lower end, higher end, weight."""
        tails, heads = self.tails, self.adjacency.indices
        once = tails < heads
        return tails[once], heads[once], self.adjacency.data[once]

    def laplacian(self) -> Sparse:
        from scipy import sparse

        return (sparse.diags_array(self.adjacency.sum(axis=1)) - self.adjacency).tocsr()

    def reweighted(self, weights: Array) -> Graph:
        old = self.adjacency
        return replace(self, adjacency=type(old)((weights, old.indices, old.indptr), shape=old.shape))

    def components(self) -> Array:
        """The number of each node's component; of its strong component, where edges are one-way."""
        from scipy.sparse.csgraph import connected_components

        # Strong components of a symmetric matrix are its components, found without a transposed copy.
        return np.asarray(connected_components(self.directed(), connection="strong")[1])

    def largest_component(self) -> Graph:
        component = self.components()
        kept = np.flatnonzero(component == component[np.bincount(component)[component].argmax()])
        if len(kept) == self.nodes:
            return self
        log.warning("kept the largest component: %d of %d nodes", len(kept), self.nodes)
        return self.among(kept)

    def among(self, kept: Array) -> Graph:
        """These nodes, and the edges between them."""
        entries = self.reweighted(np.arange(1, self.adjacency.nnz + 1)).adjacency[kept][:, kept]
        arcs, entries.data = self.forward[entries.data - 1], self.adjacency.data[entries.data - 1]
        return Graph(self.labels[kept], entries, None if self.arcs is None else arcs)

    def bridged(self) -> Graph:
        """With an edge from each other component to the first, by which global reductions are priced."""
        firsts = np.sort(np.unique(self.components(), return_index=True)[1])
        bridges = arc_keys(firsts[1:], 0 * firsts[1:])
        return self.with_arcs(np.r_[self.keys, bridges, reversed_keys(bridges)])

    def require_connected(self, name: str = "the graph") -> None:
        from scipy.sparse.csgraph import breadth_first_order

        component = self.components()
        sizes = np.sort(np.bincount(component))[::-1]
        if len(sizes) == 1:
            return
        cure = "Add edges" + ", or pass --largest-component (largest_component=True in Python)" * (
            name == "the graph"
        )
        if self.arcs is None:
            shown = ", ".join(map(str, sizes[:10])) + (", ..." if len(sizes) > 10 else "")
            raise InputError(
                f"{name} is disconnected, so its nodes cannot agree: {len(sizes)} components of sizes "
                f"{shown}. {cure}"
            )
        missed = np.setdiff1d(np.arange(self.nodes), breadth_first_order(self.directed(), 0)[0])
        lost, start = (missed[0], 0) if len(missed) else (0, np.argmax(component != component[0]))
        raise InputError(
            f"{name} is not strongly connected: node {self.labels[lost]} cannot be reached from node "
            f"{self.labels[start]}. {cure}"
        )

    def digest(self) -> str:
        """A hash of the edges and weights, in node order."""
        digest = hashlib.sha256()
        for part in (self.adjacency.indptr, self.adjacency.indices):
            digest.update(np.ascontiguousarray(part, dtype=np.int32).data)
        digest.update(self.adjacency.data.astype(np.float32).data)
        return digest.hexdigest()[:16]

    def to_networkx(self) -> Any:
        import networkx as nx

        graph = nx.Graph() if self.arcs is None else nx.DiGraph()
        graph.add_nodes_from(self.labels.tolist())
        entries = self.tails, self.adjacency.indices, self.adjacency.data
        tails, heads, weights = self.pairs() if self.arcs is None else (e[self.arcs] for e in entries)
        ends = self.labels[tails].tolist(), self.labels[heads].tolist()
        graph.add_weighted_edges_from(zip(*ends, weights.tolist(), strict=True))
        return graph


def _checked_weights(edges: Edges, source: object) -> Array:
    weights = np.full(len(edges.tails), np.nan) if edges.weights is None else edges.weights
    bad = np.flatnonzero(~((weights > 0) & np.isfinite(weights)) & (edges.tails != edges.heads))
    if len(bad):
        tail, head = edges.labels[edges.tails[bad[0]]], edges.labels[edges.heads[bad[0]]]
        fault = "has a missing weight" if np.isnan(weights[bad[0]]) else f"has weight {weights[bad[0]]:g}"
        raise InputError(
            f"{source}: edge {tail} - {head} {fault} ({len(bad):,} of {len(weights):,} are unusable). "
            "Give every edge a positive weight, or leave out --weights given"
        )
    return weights
