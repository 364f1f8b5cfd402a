"""Decides where each unknown is eliminated: at the lowest node whose subtree has all its holders.

A node's *front* is its own unknowns and those that its children pass up. The part of the front that it
passes on is its *separator*. All this follows from the names alone, so it is part of laying the problem out.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from consensus.arrays import Array
from consensus.couplings.ties import ranks_within
from consensus.methods.interior.posing import Posed, pose
from consensus.methods.problem import Problem
from consensus.network.sweeps import Sweeps


class Front(NamedTuple):
    """A stretch of the flat array: first the unknowns that the node eliminates, then its separator."""

    start: int
    middle: int
    end: int
    #: For each child, the places of its separator within this front.
    children: list[Array]


class Fronts:
    """The fronts of this process's nodes, side by side in one flat array."""

    def __init__(self, posed: Posed, sweeps: Sweeps, nodes: int) -> None:
        program = posed.program
        owners = np.concatenate([program.owners, program.equations.owners])
        is_row = np.arange(len(owners)) >= len(program.owners)
        shared = np.flatnonzero(posed.holders != 1)
        shared = shared[np.argsort(owners[shared], kind="stable")]
        by_node = np.split(shared, np.cumsum(np.bincount(owners[shared], minlength=nodes))[:-1])
        private = np.bincount(owners[posed.holders == 1], minlength=nodes)
        # An unknown is listed by its key, its holders, whether it is a multiplier, and its holders so far.
        listed = np.column_stack(
            [posed.keys.view(np.int64), posed.holders, is_row, np.ones(len(owners), int)]
        )
        places = np.zeros(len(owners), int)
        places[posed.holders == 1] = ranks_within(owners[posed.holders == 1])
        found: dict[int, tuple[Array, int, list[Array]]] = {}

        def merge(row: int, separators: list[Array]) -> Array:
            own = by_node[row]
            together = np.concatenate([listed[own], *separators])
            _, firsts, inverse = np.unique(together[:, 0], return_index=True, return_inverse=True)
            merged = together[firsts]
            merged[:, 3] = np.bincount(inverse, together[:, 3], len(firsts))
            stays = (merged[:, 3] == merged[:, 1]) | (row == sweeps.root)
            order = np.argsort(~stays, kind="stable")
            at = private[row] + np.argsort(order)[inverse]
            places[own], *children = np.split(at, np.cumsum([len(own), *map(len, separators)])[:-1])
            found[row] = merged[order], int(stays.sum()), children
            return np.asarray(merged[order][stays.sum() :])

        sweeps.up(merge, billed=False)
        sizes: Array = private + np.array([len(found[row][0]) for row in range(nodes)])
        starts = (np.cumsum(sizes) - sizes).tolist()
        self.each = [
            Front(start, start + int(private[row]) + found[row][1], start + int(sizes[row]), found[row][2])
            for row, start in enumerate(starts)
        ]
        #: The place of each of the program's unknowns.
        self.places: Array = np.array(starts)[owners] + places
        #: For each place: its node, whether it is a multiplier, and whether other nodes have it too.
        self.owners = np.repeat(np.arange(nodes), sizes)
        self.is_shared = ranks_within(self.owners) >= private[self.owners]
        #: What tells a place from the others of its node, in any run.
        self.keys = ranks_within(self.owners).astype(np.uint64)
        self.keys[self.is_shared] = np.concatenate([found[row][0][:, 0] for row in range(nodes)]).view(
            np.uint64
        )
        self.is_row = np.zeros(len(self.owners), bool)
        self.is_row[self.is_shared] = np.concatenate([found[row][0][:, 2] for row in range(nodes)])
        self.is_row[self.places] = is_row
        #: Whether each place is eliminated at its node.
        self.is_last = (
            np.arange(len(self.owners)) < np.array([front.middle for front in self.each])[self.owners]
        )

    @property
    def complements(self) -> int:
        """The number of entries in the Schur complements of the nodes here."""
        return sum((front.end - front.middle) ** 2 for front in self.each)


def laid_out(problem: Problem) -> tuple[Posed, Fronts, Sweeps]:
    """Return the nodes' programs, their fronts and the tree.

    The choice of a method may have made them already.
    """
    if "interior" not in problem.layouts:
        sweeps = problem.network.sweeps()
        posed = pose(problem, sweeps.root)
        problem.layouts["interior"] = posed, Fronts(posed, sweeps, problem.network.rows), sweeps
    found: tuple[Posed, Fronts, Sweeps] = problem.layouts["interior"]
    return found
