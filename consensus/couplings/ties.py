"""All couplings in one form, which is what the methods and the verdict see.

A node shows linear functions of its variables, its *ports*: `matrix @ x - offset`. An *entry* is one number
of a message. Each entry has a partner at the other end of its edge, and there are three kinds:

AGREE  it is a port's value, and equals its partner
COST   it is a port's value, and the difference from its partner has a cost
FLOW   it equals its partner, and the flows of a port add up, with their signs, to the port's value

An entry on no edge has no partner, and its cost is on the entry itself.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from consensus.arrays import Array, Sparse
from consensus.hashing import mixed
from consensus.problem.parts import Batch

AGREE, COST, FLOW = range(3)
#: Stands for the edge of an entry that is on none; and for the row of a port that belongs to no resource.
NONE = -1


@dataclass(frozen=True)
class Ties:
    matrix: Sparse
    #: By port.
    offset: Array
    resource_row: Array
    #: By entry: its port, its kind, its edge, its node's row, and +1 if that node comes first on the edge.
    port: Array
    kind: Array
    edge: Array
    owner: Array
    side: Array
    #: Entries with one number here belong to one edge and coupling; entries of one `label` at a node are
    #: alike.
    block: Array
    label: Array
    #: The edges among which a flow's equation is spread.
    spread: Array
    #: For a row that all its holders share directly: whether the edge has the first of them at one end.
    leads: Array
    costs: Sequence[Batch] = ()
    #: For each row of the resources, whether it is an upper limit.
    at_most: Array = field(default_factory=lambda: np.zeros(0, bool))
    #: By port: a key that all the ports of one equation have, and how many those are; 0 if that is unknown.
    equation: Array = field(default_factory=lambda: np.zeros(0, np.uint64))
    holders: Array = field(default_factory=lambda: np.zeros(0, int))

    @classmethod
    def direct(
        cls,
        matrix: Sparse,
        kind: int,
        widths: Array,
        edges: Array,
        owners: Array,
        sides: Array,
        labels: Array,
    ) -> Ties:
        """One entry for each port, in blocks of these widths."""
        count, block = matrix.shape[0], np.repeat(np.arange(len(widths)), widths)
        by_entry = (
            np.arange(count),
            np.full(count, kind),
            edges[block],
            owners[block],
            sides[block],
            block,
            labels,
        )
        return cls(
            matrix, np.zeros(count), np.full(count, NONE), *by_entry, np.ones(count), np.ones(count, bool)
        )

    @cached_property
    def sign(self) -> Array:
        """With which an entry counts at its port."""
        return np.where(self.kind == FLOW, self.side, 1.0)

    @cached_property
    def across(self) -> Array:
        return np.asarray(self.edge != NONE)

    @cached_property
    def transposed(self) -> Sparse:
        return self.matrix.T.tocsr()

    @cached_property
    def limited(self) -> Array:
        """By port: whether it belongs to a resource's upper limit."""
        return np.asarray(np.r_[self.at_most, False][self.resource_row])

    @cached_property
    def shared_row(self) -> Array:
        """By port: whether its equation is a sum over nodes that are all neighbours of each other."""
        return np.asarray((self.at_ports(self.kind == FLOW) > 0) & (self.resource_row == NONE))

    def port_shares(self, nodes: int) -> Array:
        """Return each port's share of its tie, so that a sum over all ports counts each tie once."""
        holders = 1 + self.at_ports(self.across)
        return np.where(self.resource_row == NONE, 1 / holders, 1 / nodes)

    def values(self, x: Array, multiple: float = 1.0) -> Array:
        """Of the ports, with this multiple of their offsets."""
        return np.asarray(self.matrix @ x - multiple * self.offset)

    def at_ports(self, by_entry: Array) -> Array:
        return np.bincount(self.port, by_entry, len(self.offset)).astype(float, copy=False)


def joined(parts: Sequence[Ties]) -> Ties:
    """The ports stay in their order. The entries go by edge, which is the order of the messages."""
    from scipy import sparse

    def stacked(name: str, shifts: Array | None = None) -> Array:
        own = [getattr(part, name) for part in parts]
        return np.concatenate(
            own
            if shifts is None
            else [np.where(a == NONE, a, a + n) for a, n in zip(own, shifts, strict=False)]
        )

    def before(counts: Sequence[int]) -> Array:
        return np.asarray(np.r_[0, np.cumsum(counts)])

    shifts = {
        name: before([getattr(part, name).max(initial=0) + 1 for part in parts])
        for name in ("block", "label")
    }
    shifts["port"], edge = before([len(part.offset) for part in parts]), stacked("edge")
    order = np.argsort(np.where(edge == NONE, edge.max(initial=0) + 1, edge), kind="stable")
    place, firsts = np.argsort(order), before([len(part.port) for part in parts])
    names = "port", "kind", "edge", "owner", "side", "block", "label", "spread", "leads"
    return Ties(
        sparse.vstack([part.matrix for part in parts], format="csr"),
        stacked("offset"),
        stacked("resource_row", before([len(part.at_most) for part in parts])),
        **{name: stacked(name, shifts.get(name))[order] for name in names},
        costs=[
            replace(batch, index=place[first + batch.index])
            for part, first in zip(parts, firsts, strict=False)
            for batch in part.costs
        ],
        at_most=stacked("at_most"),
        equation=np.concatenate([mixed(_by_port(part, part.equation), n) for n, part in enumerate(parts)]),
        holders=np.concatenate([_by_port(part, part.holders) for part in parts]),
    )


def _by_port(ties: Ties, given: Array) -> Array:
    return given if len(given) else np.zeros(len(ties.offset), given.dtype)


def ranks_within(groups: Array) -> Array:
    """For each item, how many earlier ones are of its group."""
    order, counts = np.argsort(groups, kind="stable"), np.bincount(groups)
    ranks = np.empty(len(groups), np.int64)
    ranks[order] = np.arange(len(groups)) - np.repeat(counts.cumsum() - counts, counts)
    return ranks
