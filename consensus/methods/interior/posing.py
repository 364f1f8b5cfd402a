"""Poses each node's conic program, and says which of its unknowns other nodes have too.

A shared name is one unknown, and so is the multiplier of a resource's or an edge's row.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from consensus.arrays import Array
from consensus.couplings.ties import AGREE, COST, FLOW, NONE
from consensus.hashing import mixed
from consensus.methods.coupled.base import CoupledProblem
from consensus.methods.problem import Problem
from consensus.problem.conic.forms import add_function
from consensus.problem.conic.program import Entries, Program
from consensus.problem.parts import Batch

#: Keeps the keys of equations apart from those of names.
EQUATION = 1


class Posed(NamedTuple):
    """The unknowns are the program's variables, and then the multipliers of its equations."""

    program: Program
    #: For each unknown: its key, and the number of nodes that hold it. The key of a private one is unused.
    keys: Array
    holders: Array
    #: The equations of the coupling; and those of the resources' rows, on the root's process.
    ties: Array
    resources: Array
    #: Where the nodes' own variables start.
    x0: Array


def node_functions(problem: Problem) -> list[Batch]:
    """Return the nodes' functions, on the places that their variables have in the method's flat x."""
    if isinstance(problem, CoupledProblem):
        return [batch for batch in problem.parts if batch.index[0, 0] < len(problem.names)]
    places = np.arange(problem.x0.size).reshape(problem.x0.shape)
    return [Batch.of(places[rows], f) for rows, f in problem.posed.whole.groups]


def pose(problem: Problem, root: int | None) -> Posed:
    """Pose the programs of the nodes here. `root` is the row of the tree's root, if it is one of them."""
    if isinstance(problem, CoupledProblem):
        assert problem.holders is not None
        program, keys, holders = Program(problem.owners[: len(problem.names)]), problem.names, problem.holders
    else:
        count, dim = problem.x0.shape
        program = Program(np.repeat(np.arange(count), dim))
        keys = np.tile(np.arange(dim, dtype=np.uint64), count)
        holders = np.full(len(keys), problem.network.facts.nodes)
    rows = resources = np.zeros(0, int)
    row_keys, row_holders = np.zeros(0, np.uint64), rows
    if isinstance(problem, CoupledProblem):
        rows, row_keys, row_holders, resources = _add_ties(program, problem, root)
    for batch in node_functions(problem):
        add_function(program, batch.f, batch.index)
    size = len(program.owners)
    all_keys = np.zeros(size + program.equations.count, np.uint64)
    all_holders = np.ones(len(all_keys), int)
    all_keys[: len(keys)], all_holders[: len(keys)] = keys, holders
    all_keys[size + rows], all_holders[size + rows] = mixed(row_keys, EQUATION), row_holders
    return Posed(program, all_keys, all_holders, rows, resources, problem.first.ravel()[: len(keys)])


def _add_ties(
    program: Program, problem: CoupledProblem, root: int | None
) -> tuple[Array, Array, Array, Array]:
    """Add each node's terms of the coupling's equations.

    Return their rows, keys and holders, and the root's.
    """
    ties = problem.ties
    owners, kinds, sides = np.zeros((3, len(ties.offset)), int)
    owners[ties.port], kinds[ties.port], sides[ties.port] = ties.owner, ties.kind, ties.side
    if len(ties.port) < len(ties.offset):  # on a single node, an equation may have no flow
        kinds[np.setdiff1d(np.arange(len(kinds)), ties.port)] = FLOW
    in_resource = ties.resource_row != NONE
    at_root = in_resource & (owners == root)
    ports = np.flatnonzero((kinds != AGREE) & (~in_resource | at_root | (np.diff(ties.matrix.indptr) > 0)))
    shown = ties.matrix[ports].tocoo()
    entries = Entries(shown.row, shown.col, shown.data).times(np.where(kinds == COST, sides, 1.0)[ports])
    # The root alone holds a resource's total.
    targets = ties.offset * np.where(in_resource, at_root * problem.network.facts.nodes, 1)
    place = np.full(len(kinds), -1)
    place[ports] = np.arange(len(ports))
    for batch in (batch for batch in ties.costs if (ties.kind[batch.index] == COST).all()):
        # An edge's first node has a variable for the difference, which bears the cost.
        firsts = np.flatnonzero(ties.side[batch.index[:, 0]] > 0)
        if len(firsts):
            own = ties.port[batch.index[firsts]]
            differences = program.variables(owners[own].ravel())
            add_function(program, batch.f.take(firsts), differences.reshape(own.shape))
            entries = entries.plus(Entries(place[own].ravel(), differences, -np.ones(own.size)))
    # A limit bounds a variable for the use. In the equation, a loose one would set the units of all.
    limits = np.flatnonzero(at_root & ties.limited)
    uses = program.variables(owners[limits])
    program.inequalities.add(Entries.of(uses, 1.0), targets[limits], owners[limits])
    targets[limits] = 0
    entries = entries.plus(Entries(place[limits], uses, -np.ones(len(uses))))
    rows = program.equations.add(entries, targets[ports], owners[ports])
    totals = np.flatnonzero(at_root)
    return (
        rows,
        ties.equation[ports],
        ties.holders[ports],
        rows[place[totals[np.argsort(ties.resource_row[totals])]]],
    )
