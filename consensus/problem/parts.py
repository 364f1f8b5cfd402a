"""Functions of unlike dimensions, whose variables lie side by side in one flat array."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from consensus.arrays import Array
from consensus.problem.composite import Composite
from consensus.problem.local import LocalFunctions, Stack
from consensus.problem.terms import Term


@dataclass(frozen=True)
class Batch:
    """Functions of one kind and one dimension. `index` has a row of places in the flat array for each."""

    index: Array
    functions: LocalFunctions

    @property
    def f(self) -> Composite:
        return self.functions.groups[0][1]

    @classmethod
    def of(cls, index: Array, f: Composite) -> Batch:
        return cls(index, LocalFunctions([(np.arange(f.count), f)]))

    def only(self, keep: Callable[[Term], bool]) -> Batch:
        return Batch.of(self.index, self.f.only(keep))


def batches(stacks: Sequence[Stack], starts: Array, dims: Array, labels: Array) -> Iterator[Batch]:
    """Function i has the `dims[i]` variables from `starts[i]` on."""
    for rows, terms in stacks:
        for dim in np.unique(dims[rows][dims[rows] > 0]).tolist():
            chosen = np.flatnonzero(dims[rows] == dim)
            own = terms if len(chosen) == len(rows) else [term.take(chosen) for term in terms]
            for members, f in LocalFunctions.build([(rows[chosen], own)], dim, labels).groups:
                yield Batch.of(starts[members, None] + np.arange(dim), f)


def mapped(parts: Sequence[Batch], call: Callable[[Batch, Array], Array], flat: Array) -> Array:
    """`call(batch, its rows)` for each batch. Places that belong to none stay as they are."""
    result = flat.copy()
    for batch in parts:
        result[batch.index] = call(batch, flat[batch.index])
    return result


def total_value(parts: Sequence[Batch], flat: Array) -> float:
    """A set that a point just misses counts at its nearest point."""
    return float(sum(batch.f.values(flat[batch.index], lenient=True).sum() for batch in parts))
