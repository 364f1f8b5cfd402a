"""Collects the pieces of many nodes' conic programs, in one set of sparse matrices."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from consensus.arrays import Array, Sparse
from consensus.problem.composite import Composite


class Entries(NamedTuple):
    """The entries of a sparse matrix whose columns are the program's variables."""

    rows: Array
    columns: Array
    values: Array

    @classmethod
    def of(cls, columns: Array, values: Array | float = 1.0) -> Entries:
        """Return one row for each of these variables."""
        return cls(np.arange(columns.size), columns.ravel(), np.broadcast_to(values, columns.shape).ravel())

    def times(self, by_row: Array | float) -> Entries:
        return self._replace(
            values=self.values * (np.asarray(by_row)[self.rows] if np.ndim(by_row) else by_row)
        )

    def plus(self, other: Entries) -> Entries:
        return Entries(*map(np.concatenate, zip(self, other, strict=True)))


class Constraints:
    """Rows of one kind, each with a right-hand side and the node that owns it."""

    def __init__(self) -> None:
        self._entries = [Entries(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        self._targets = [np.zeros(0)]
        self._owners = [np.zeros(0, int)]
        self.count = 0

    def add(self, entries: Entries, targets: Array, owners: Array) -> Array:
        """Add rows, and return their numbers."""
        self._entries.append(entries._replace(rows=entries.rows + self.count))
        self._targets.append(np.broadcast_to(targets, len(owners)))
        self._owners.append(owners)
        self.count += len(owners)
        return np.arange(self.count - len(owners), self.count)

    @property
    def entries(self) -> Entries:
        return Entries(*map(np.concatenate, zip(*self._entries, strict=True)))

    @property
    def targets(self) -> Array:
        return np.concatenate(self._targets)

    @property
    def owners(self) -> Array:
        return np.concatenate(self._owners)


class Priced(NamedTuple):
    """The rows of one term whose multipliers a user gets."""

    constraints: Constraints
    rows: Array
    #: For each of those rows, its node.
    owners: Array
    #: The nodes that have this term.
    nodes: Array


@dataclass(frozen=True)
class Smooth:
    """The smooth terms of some nodes, with a row of variables for each."""

    index: Array
    f: Composite


class Program:
    """Minimize ½ xᵀP x + c·x + the smooth terms, with A x = b, G x ≤ h, and h − G x in second-order cones."""

    def __init__(self, owners: Array) -> None:
        """`owners` has the node of each variable that exists already."""
        self.owners = owners
        self.equations = Constraints()
        self.inequalities = Constraints()
        self.cones = Constraints()
        self.cone_sizes = np.zeros(0, int)
        self.smooth: list[Smooth] = []
        self.priced: list[Priced] = []
        #: For each term with a constant part: the nodes, and those constants.
        self.constants: list[tuple[Array, Array]] = []
        self._squares = Constraints()
        self._costs = Constraints()

    def variables(self, owners: Array) -> Array:
        """Add a variable for each of these nodes, and return their numbers."""
        self.owners = np.concatenate([self.owners, owners])
        return np.arange(len(self.owners) - len(owners), len(self.owners))

    def add_cost(self, variables: Array, costs: Array | float) -> None:
        self._costs.add(Entries.of(variables, costs), np.zeros(0), np.zeros(0, int))

    def add_square(self, entries: Entries) -> None:
        """Add to P. Here the rows are variables too."""
        self._squares.add(entries, np.zeros(0), np.zeros(0, int))

    def add_cones(self, entries: Entries, targets: Array, sizes: Array, owners: Array) -> None:
        """Add cones of these sizes and owners.

        In each, the first of `targets − entries` bounds the others' norm.
        """
        self.cones.add(entries, targets, np.repeat(owners, sizes))
        self.cone_sizes = np.concatenate([self.cone_sizes, sizes])

    def has_shape_of(self, other: Program) -> bool:
        """Tell whether each node has as many variables, and constraints of each kind, in both."""
        shapes = (
            (own.owners, own.equations.owners, own.inequalities.owners, own.cone_sizes)
            for own in (self, other)
        )
        return all(map(np.array_equal, *shapes))

    @property
    def cost(self) -> Array:
        entries = self._costs.entries
        return np.bincount(entries.columns, entries.values, len(self.owners)).astype(float)

    @property
    def square(self) -> Entries:
        return self._squares.entries


def as_matrix(entries: Entries, shape: tuple[int, int]) -> Sparse:
    from scipy import sparse

    matrix = sparse.csr_array((entries.values, (entries.rows, entries.columns)), shape=shape)
    matrix.eliminate_zeros()
    return matrix
