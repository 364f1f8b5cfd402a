"""What a method is given under a coupling, and what it must give the verdict."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from consensus.arrays import Array
from consensus.couplings.ties import Ties, ranks_within
from consensus.hashing import mixed
from consensus.methods.base import Method
from consensus.methods.handover import Handover
from consensus.methods.problem import Norm, Problem
from consensus.methods.statistics import LocalProblem, Partial, Statistic
from consensus.network.bundles import Bundles
from consensus.problem.local import LocalFunctions
from consensus.problem.parts import Batch
from consensus.saved import Layout


class CoupledProblem(Problem):
    """`g` is not used. The functions are the `parts`, and the costs of the `ties`."""

    parts: Sequence[Batch]
    ties: Ties
    #: The row of the node behind each variable.
    owners: Array
    #: ‖A‖² of the paper's form of the problem, where that is known.
    known_norm: Norm | None = None

    #: For each of the nodes' own variables, a number for its name or its place at its node.
    names: Array
    #: For each of those, how many nodes hold its name; None if several couplings give names.
    holders: Array | None
    only_resources = False

    def warmed(self) -> Self:
        """Return the problem itself: each multiplier lies on an edge, so none needs balancing."""
        return self

    @cached_property
    def variable_keys(self) -> tuple[Array, Array]:
        owners = self.network.graph.keys[self.owners]
        return mixed(
            owners, np.r_[self.names, ranks_within(self.owners)[len(self.names) :].astype(np.uint64)]
        ), owners

    @property
    def first(self) -> Array:
        return (
            self.x0 if self.start is None else self.start.take("variables", self.variable_keys[0], self.x0)[0]
        )

    def hand_over(self, into: Handover, x: Array, multipliers: Array | None) -> None:
        keys, owners = self.variable_keys
        into.put("variables", keys, x[: len(self.x0)], owners)

    @cached_property
    def pieces(self) -> list[LocalProblem]:
        """Each batch as a problem by itself: the nodes', then the edges'."""
        starts = [
            *(self.x0[batch.index, 0] for batch in self.parts),
            *(np.zeros(b.index.shape) for b in self.ties.costs),
        ]
        pairs = zip((*self.parts, *self.ties.costs), starts, strict=True)
        return [
            LocalProblem(batch.functions, None, self.network, x0, gamma=self.gamma) for batch, x0 in pairs
        ]

    def partial(self, statistic: Statistic) -> Partial:
        found = [statistic(piece) for piece in self.pieces]
        return Partial(
            np.sum([own.sums for own in found], axis=0), np.max([own.maxima for own in found], axis=0)
        )

    def replace_parts(self, parts: Sequence[Batch], ties: Ties) -> None:
        """Put functions and ties of the same structure in place. Nothing is sent."""
        for new, old in zip((*parts, *ties.costs), (*self.parts, *self.ties.costs), strict=True):
            new.functions.carry_on_from(old.functions)
        self.parts, self.ties = parts, ties
        vars(self).pop("pieces", None)

    @property
    def solved(self) -> dict[str, LocalFunctions]:
        return {f"batch{number}": piece.g for number, piece in enumerate(self.pieces)}

    def bundles(self, ties: Ties) -> Bundles:
        widths = np.bincount(ties.edge[ties.across], minlength=len(self.network.tails))
        return Bundles(self.network.graph, widths, len(ties.edge))


class CoupledMethod(Method):
    """A method whose x is one column of all the variables here."""

    problem: CoupledProblem
    ties: Ties

    def multipliers(self) -> Array:
        """Return λ for each port of the problem, with 0 ∈ ∂g(x) + matrixᵀ λ at a solution."""
        raise NotImplementedError

    def gaps(self) -> Array:
        """Return by how much each entry missed its tie in the last iteration, as far as its node knows."""
        raise NotImplementedError

    def level(self) -> None:
        """Weigh all equations alike from here on, as least squares does, since they contradict each other."""

    @property
    def _entry_keys(self) -> tuple[Array, Array]:
        """An entry is known by its edge, or its node if it is on none, and by its place there."""
        graph, ties = self.network.graph, self.ties
        places = np.where(ties.across, ties.edge, len(graph.tails) + ties.owner)
        return mixed(np.r_[graph.edge_keys, graph.node_keys][places], ranks_within(places)), graph.keys[
            ties.owner
        ]

    def _leave_entries(self, into: Handover, name: str, *columns: Array) -> None:
        keys, owners = self._entry_keys
        into.put(name, keys, np.column_stack(columns), owners)

    def _take_entries(self, name: str, *like: Array) -> tuple[Array, Array]:
        """Return the columns that an earlier run left, and which entries it had. The others are `like`."""
        rows, found = (self.problem.start or Handover()).take(
            name, self._entry_keys[0], np.column_stack(like)
        )
        return rows.T.copy(), found

    def state_row_keys(self) -> dict[Layout, Array]:
        def keys(owners: Array, first: int) -> Array:
            return np.asarray(
                self.network.nodes[owners].astype(np.int64) << 32 | first + ranks_within(owners)
            )

        variables = keys(self.problem.owners, 0)
        entries = keys(self.ties.owner, 2**31)
        return super().state_row_keys() | {
            "variable": variables,
            "entry": entries,
            "extended": np.r_[variables, entries],
        }
