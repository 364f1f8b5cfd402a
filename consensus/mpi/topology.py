"""A communicator with a Cartesian or graph topology as the graph, and the host of each rank."""

from __future__ import annotations

import socket
from typing import Any

import numpy as np

from consensus.arrays import Array, Sparse
from consensus.errors import InputError
from consensus.mpi.job import Communicator
from consensus.mpi.team import Team


def is_communicator(graph: object) -> bool:
    return hasattr(graph, "Get_topology")


def communicator_of(graph: Any, comm: Communicator) -> Communicator:
    """Return the communicator of a run: the graph, if that is one."""
    if not is_communicator(graph):
        return comm
    if not graph or not graph.is_topo:
        raise InputError(
            "a communicator that is the graph must have a topology, and include this rank: make it with "
            "Create_cart, Create_graph or Create_dist_graph_adjacent"
        )
    if comm is not None and comm != graph:
        raise InputError("the graph is a communicator, and the run uses that: leave out comm")
    return graph


def adjacency(team: Team, graph: Any) -> Sparse | None:
    """Return the matrix of the edges that the ranks name, on the leader. All ranks call this."""
    neighbours = graph.outedges
    weights = graph.Get_dist_neighbors()[2] if hasattr(graph, "Get_dist_neighbors") else None
    pairs = zip(neighbours, weights[1] if weights else [1] * len(neighbours), strict=True)
    # The rim of a grid that does not wrap has negative neighbours, and a short ring names one twice.
    rows = team.gather({other: weight for other, weight in pairs if other >= 0 and other != team.rank})
    if not team.leads:
        return None
    from scipy import sparse

    starts = np.cumsum([0, *map(len, rows)])
    heads = np.array([other for row in rows for other in row], int)
    values = np.array([weight for row in rows for weight in row.values()], float)
    return sparse.csr_array((values, heads, starts), shape=(team.size, team.size))


def hosts(team: Team) -> Array:
    """Return a number for the host of each rank, on the leader. All ranks call this."""
    return np.unique(team.gather(socket.gethostname()), return_inverse=True)[1]
