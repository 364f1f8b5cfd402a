"""Which rank owns which node, and the piece of the graph that each rank needs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from consensus.arrays import Array, Sparse
from consensus.errors import InputError, plural
from consensus.topology.graph import Graph, Labels

#: The rank of each node, by label or in node order.
Partition: TypeAlias = Mapping[Any, int] | Sequence[int] | Array


@dataclass(frozen=True)
class Block:
    """One rank's rows of the adjacency matrix, in CSR form and plain NumPy.

    Columns count the rank's own nodes first and then its halo, the neighbours that other ranks own.
    """

    nodes: Array  # positions in the whole graph, ascending
    halo: Array
    starts: Array
    columns: Array
    weights: Array
    sends: dict[int, Array]  # rank -> own rows that it needs
    receives: dict[int, slice]  # rank -> columns that it fills

    def ends(self) -> tuple[Array, Array]:
        """For each edge, the positions in the whole graph of the nodes that it leaves and leads to."""
        return np.repeat(self.nodes, np.diff(self.starts)), np.r_[self.nodes, self.halo][self.columns]


def check_rank_count(nodes: int, ranks: int) -> None:
    if ranks > nodes:
        raise InputError(
            f"{ranks} ranks are more than the graph's {plural(nodes, 'node')}: "
            f"start at most {plural(nodes, 'rank')}, or use a larger graph"
        )


def assign(graph: Graph, ranks: int, mapping: Partition | None = None) -> Array:
    """The rank of each node: the user's mapping if there is one, else blocks that cut few edges."""
    check_rank_count(graph.nodes, ranks)
    if mapping is not None:
        return _checked(graph.labels, ranks, mapping)
    if ranks in (1, graph.nodes):
        return np.arange(graph.nodes, dtype=np.int32) % ranks
    in_order = (np.arange(graph.nodes) * ranks // graph.nodes).astype(np.int32)
    candidates = [in_order, _by_metis(graph, ranks)]
    if candidates[1] is None:
        candidates[1] = _by_bisection(graph.adjacency, np.ones(ranks, int))
    return min((owners for owners in candidates if owners is not None), key=lambda o: cut_edges(graph, o))


def cut_edges(graph: Graph, owners: Array) -> int:
    return int((owners[graph.tails] != owners[graph.adjacency.indices]).sum()) // 2


def _checked(labels: Labels, ranks: int, mapping: Any) -> Array:
    if isinstance(mapping, Mapping):
        # A mapping read from a file names its nodes in text.
        found = [mapping.get(label, mapping.get(str(label))) for label in labels.tolist()]
        if None in found:
            raise InputError(f"the partition gives no rank for node {labels[found.index(None)]}: add it")
        mapping = found
    owners = np.asarray(mapping)
    if owners.shape != labels.shape or owners.dtype.kind not in "iu":
        raise InputError(f"the partition must give one whole rank number for each of {len(labels)} nodes")
    if not np.array_equal(np.unique(owners), np.arange(ranks)):
        raise InputError(f"the partition must use every rank from 0 to {ranks - 1}, and no other")
    return owners.astype(np.int32)


def _by_metis(graph: Graph, ranks: int) -> Array | None:
    try:
        import pymetis
    except ImportError:
        return None
    adjacency = pymetis.CSRAdjacency(graph.adjacency.indptr, graph.adjacency.indices)
    owners = np.asarray(pymetis.part_graph(ranks, adjacency, recursive=True)[1], dtype=np.int32)
    sizes = np.bincount(owners, minlength=ranks)
    # On small graphs METIS can leave a part empty or lopsided.
    return owners if sizes.min() > 0 and sizes.max() <= 1.1 * graph.nodes / ranks + 1 else None


def _by_bisection(adjacency: Sparse, sizes: Array) -> Array:
    """Cut the graph into parts of these sizes, by halving it along a breadth-first ordering."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    count = adjacency.shape[0]
    owners = np.zeros(count, dtype=np.int32)
    if len(sizes) > 1:
        order = reverse_cuthill_mckee(adjacency, symmetric_mode=True)
        half = len(sizes) // 2
        near, far = np.split(order, [count * sizes[:half].sum() // sizes.sum()])
        owners[near] = _by_bisection(adjacency[near][:, near], sizes[:half])
        owners[far] = half + _by_bisection(adjacency[far][:, far], sizes[half:])
    return owners


def by_host(graph: Graph, owners: Array, hosts: Array) -> Array:
    """Hand the same blocks of nodes to other ranks, so that few edges join two hosts."""
    from scipy import sparse

    sizes = np.bincount(hosts)
    if len(sizes) == 1:
        return owners
    ends = owners[graph.tails], owners[graph.adjacency.indices]
    between = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(len(hosts), len(hosts)))
    candidates = [owners]
    for wanted in (_by_bisection(between, sizes), _by_metis_in_sizes(between, sizes)):
        if wanted is not None:
            ranks = np.empty(len(hosts), np.int32)
            ranks[np.argsort(wanted, kind="stable")] = np.argsort(hosts, kind="stable")
            candidates.append(ranks[owners])
    return min(candidates, key=lambda own: cut_edges(graph, hosts[own]))


def _by_metis_in_sizes(adjacency: Sparse, sizes: Array) -> Array | None:
    """Return parts of about these sizes. In their order, a few nodes then spill over into the next host."""
    try:
        import pymetis
    except ImportError:
        return None
    edges = adjacency.copy()
    edges.setdiag(0)
    edges.eliminate_zeros()
    graph = pymetis.CSRAdjacency(edges.indptr, edges.indices)
    shares = (sizes / sizes.sum()).tolist()
    shares[-1] = 1 - sum(shares[:-1])
    return np.asarray(pymetis.part_graph(len(sizes), graph, tpwgts=shares, recursive=True)[1])


def among_survivors(owners: Array, survivors: Sequence[int]) -> tuple[Array, Array]:
    """Each node's rank among those that are left, and the nodes of the others. Those are dealt evenly."""
    orphans = np.flatnonzero(~np.isin(owners, survivors))
    if not len(orphans):
        return owners, orphans
    new = np.searchsorted(survivors, owners).astype(np.int32)
    new[orphans] = np.arange(len(orphans)) * len(survivors) // len(orphans)
    return new, orphans


def nodes_by_rank(owners: Array) -> list[Array]:
    return np.split(np.argsort(owners, kind="stable"), np.cumsum(np.bincount(owners))[:-1])


def blocks(graph: Graph, owners: Array) -> list[Block]:
    whole = graph.adjacency
    if not owners.any():
        return [Block(np.arange(graph.nodes), np.arange(0), whole.indptr, whole.indices, whole.data, {}, {})]
    column = np.empty(graph.nodes, dtype=np.int32)
    pieces = []
    for rank, nodes in enumerate(nodes_by_rank(owners)):
        rows = whole[nodes]
        across = owners[rows.indices]
        halo = np.unique(rows.indices[across != rank])
        halo = halo[np.argsort(owners[halo], kind="stable")]
        column[np.concatenate([nodes, halo])] = np.arange(len(nodes) + len(halo))
        tails = np.repeat(np.arange(len(nodes)), np.diff(rows.indptr))
        peers, first, count = np.unique(owners[halo], return_index=True, return_counts=True)
        sends = {int(peer): np.unique(tails[across == peer]) for peer in peers}
        receives = {
            int(peer): slice(int(start), int(start + length))
            for peer, start, length in zip(peers, first + len(nodes), count, strict=True)
        }
        pieces.append(Block(nodes, halo, rows.indptr, column[rows.indices], rows.data, sends, receives))
    return pieces
