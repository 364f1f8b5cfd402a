"""A x = b on ranks: each node owns a block of the columns, and the terms of g that go with it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from consensus.arrays import Array, Sparse
from consensus.couplings.rows import Rows
from consensus.driver.options import Options
from consensus.driver.placed import solve_placed
from consensus.driver.result import Result
from consensus.driver.setup.coupled import coupled
from consensus.driver.setup.placement import Placement
from consensus.errors import InputError
from consensus.linear.constraint import LinearProblem
from consensus.mpi.team import Team
from consensus.options import require_number
from consensus.problem.local import stacks_of
from consensus.problem.terms import Term
from consensus.topology import partition
from consensus.topology.graph import Edges, Graph


def solve_in_blocks(team: Team, problem: LinearProblem, blocks: Any, options: Options) -> Result:
    """Every rank is given the whole problem, and keeps its own blocks of it."""
    from scipy import sparse

    constraint, terms = problem.network, problem.g.groups[0][1].terms
    with team.together():
        if not constraint.explicit or problem.h is not None:
            raise InputError("blocks need A as a matrix, and no h: add h to g, or leave blocks out")
        A = sparse.csc_array(constraint.matrix)
    owners = team.from_leader(lambda: _owners(A, blocks))
    with team.together():
        rows = Rows(A, constraint.b, owners)
    placement = Placement(team, rows.graph(), options, in_parts=True)
    by_node = np.split(np.argsort(owners, kind="stable"), np.cumsum(np.bincount(owners))[:-1])
    with team.together():
        own = [by_node[node] for node in placement.nodes]
        stacks = stacks_of([[_on_columns(term, columns, owners) for term in terms] for columns in own])
    inputs = coupled(placement, [rows], stacks, x0=lambda node: problem.x0[0, by_node[node]])
    return solve_placed(placement, replace(inputs, known_norm=problem.norm(1)), options)


def _owners(A: Sparse, blocks: Any) -> Array:
    """Each column's block: as given, or so that few rows lie in several blocks."""
    columns = A.shape[1]
    if np.ndim(blocks):
        given = np.asarray(blocks)
        if given.shape != (columns,):
            raise InputError(
                f"A has {columns} columns, but blocks has shape {given.shape}: give each column's block, "
                "or their number"
            )
        return np.unique(given, return_inverse=True)[1]
    require_number("blocks", blocks, whole=True)
    if blocks > columns:
        raise InputError(f"{blocks} blocks are more than the {columns} columns of A: take fewer")
    entries, count = A.tocoo(), int(blocks)

    def cut_rows(owners: Array) -> int:
        touched = np.unique(entries.row.astype(np.int64) * count + owners[entries.col]) // count
        return len(touched) - len(np.unique(touched)) if len(np.unique(owners)) == count else A.nnz + 1

    # Each row chains its columns, so a cut through the graph's edges is one through the rows.
    by_row = A.tocsr().tocoo()
    same = by_row.row[1:] == by_row.row[:-1]
    chains = Graph.from_edges(
        Edges(np.arange(columns), by_row.col[:-1][same], by_row.col[1:][same]), "A", changes=[]
    )
    return min(
        np.arange(columns) * count // columns, partition.assign(chains, count).astype(int), key=cut_rows
    )


def _on_columns(term: Term, columns: Array, owners: Array) -> Term:
    square = term.fields.get("Q")
    tangled = (
        square is not None
        and square.ndim == 3
        and square[0][np.ix_(columns, owners != owners[columns[0]])].any()
    )
    if term.role not in ("quadratic", "separable") or tangled:
        raise InputError(
            f"with blocks, g must be a sum over the blocks, and its {term.name} is not: leave blocks out"
        )
    fields = {
        name: own[:, columns][:, :, columns]
        if own.ndim == 3
        else own[:, columns]
        if own.shape[1] > 1
        else own
        for name, own in term.fields.items()
    }
    return term._with(None, fields=fields, dim=len(columns))
