"""The multipliers of the nodes' own constraints, worked out when they are first read.

A node's x is optimal against the pull of the other nodes, so one local solve finds them under any method.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from consensus.arrays import Array
from consensus.errors import InputError
from consensus.problem.composite import Composite
from consensus.problem.foreign import Foreign

if TYPE_CHECKING:
    from consensus.problem.conic.local import LocalProgram


class Equilibrium(NamedTuple):
    """Some nodes' functions, with a row for each: its label, its x, and the pull on it if that is known."""

    f: Composite
    labels: Array
    x: Array
    pulls: Array | None

    def solved(self) -> LocalProgram:
        """Solve each node's program against its pull, with a spring that holds it near x."""
        from consensus.problem.conic.forms import misfit
        from consensus.problem.conic.local import LocalProgram

        if self.pulls is None:
            raise InputError("this run found no multipliers: let it converge first")
        if term := misfit(self.f):
            raise InputError(
                f"multipliers cannot be separated from the forces of {term.name}: use built-in terms"
            )
        forces, sizes = (
            np.abs(self.pulls).max(axis=1, keepdims=True),
            np.abs(self.x).max(axis=1, keepdims=True),
        )
        program = LocalProgram(
            self.f, np.where(forces > 0, forces, 1) / np.where(sizes > 0, sizes, 1), self.x
        )
        program(self.x, self.pulls)
        return program


class Multipliers(Mapping[Hashable, list[Array]]):
    """From a node's label to one array for each of its linear constraints."""

    def __init__(self, labels: Array | None = None, nodes: Sequence[Equilibrium] = ()) -> None:
        self._labels = np.zeros(0) if labels is None else labels
        self.equilibria = nodes

    @cached_property
    def _found(self) -> dict[Hashable, list[Array]]:
        from consensus.problem.conic.forms import is_modelled

        found: dict[Hashable, list[Array]] = {label: [] for label in self}
        for own in (own for own in self.equilibria if not is_modelled(own.f)):
            found |= dict(zip(own.labels.tolist(), own.solved().multipliers(), strict=True))
        return found

    def __getitem__(self, label: Hashable) -> list[Array]:
        return self._found[label]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._labels.tolist())

    def __len__(self) -> int:
        return len(self._labels)

    def __repr__(self) -> str:
        return repr(self._found)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the numbers, since the functions may not allow it."""
        try:
            return dict, (self._found,)
        except InputError:
            return dict, ()


def has_prices(f: Composite) -> bool:
    """Tell whether a user may ask for the multipliers of any of the function's constraints."""
    if not any(term.constrains or isinstance(term, Foreign) for term in f.terms):
        return False
    from consensus.problem.conic.forms import is_priced

    return any(map(is_priced, f.terms))
