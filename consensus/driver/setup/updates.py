"""New numbers for a problem that is already set up, and the check that its structure is the same."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from consensus.arrays import Array, is_sparse
from consensus.couplings.base import Coupling
from consensus.couplings.ties import Ties
from consensus.driver.setup.placement import Placement
from consensus.errors import InputError
from consensus.problem.foreign import Foreign
from consensus.problem.local import Stack, stacks_among
from consensus.problem.row_loss import RowData
from consensus.problem.terms import Term


@dataclass(frozen=True)
class Update:
    """This process's part of an update. None leaves that part of the problem as it is."""

    functions: Sequence[Stack] | None = None
    h: Sequence[Stack] | None = None
    couplings: Sequence[Coupling] | None = None

    def among(self, placement: Placement, rows: Array) -> Update:
        """Return the update of the nodes of `placement` alone, which have these rows here."""
        return Update(
            self.functions and stacks_among(self.functions, rows),
            self.h and stacks_among(self.h, rows),
            self.couplings and [coupling.among(placement.positions) for coupling in self.couplings],
        )


def structure_error(change: str) -> InputError:
    return InputError(f"an update takes new numbers in the same structure, but {change}. Make a new Solver")


def require_same_dimensions(stacks: Sequence[Stack], dims: Array | int, labels: Array) -> None:
    """Refuse a term that does not have its node's dimension, which may be one number for all."""
    for rows, terms in stacks:
        for term in terms:
            if term.dim is None or (isinstance(dims, int) and dims == term.dim):
                continue
            dims = np.broadcast_to(dims, len(labels))
            for row in rows[dims[rows] != term.dim][:1]:
                raise structure_error(
                    f"the dimension of node {labels[row]} is {dims[row]}, and its new {term.name} has "
                    f"{term.dim}"
                )


def require_same_terms(
    old: Sequence[Stack], new: Sequence[Stack], labels: Array, owner: str = "node"
) -> None:
    """Refuse unless the same nodes are stacked together, with terms of the same kinds and sizes."""
    if len(old) == len(new) and all(map(_is_alike, old, new)):
        return
    before = _described(old)
    after = _described(new)
    for row in sorted(before.keys() | after.keys()):
        if before.get(row) != after.get(row):
            raise structure_error(
                f"{owner} {labels[row]} had {before.get(row, 'no term')} and now has "
                f"{after.get(row, 'no term')}"
            )
    raise structure_error(
        f"some {owner}s' parameters have other shapes, such as a number in place of a vector"
    )


def _is_alike(old: Stack, new: Stack) -> bool:
    same_nodes = _are_equal(old[0], new[0])
    return same_nodes and len(old[1]) == len(new[1]) and all(map(_is_same_term, old[1], new[1]))


def _is_same_term(old: Term, new: Term) -> bool:
    if type(old) is not type(new) or old.smooth != new.smooth or _equations(old) != _equations(new):
        return False
    if isinstance(old, RowData) and isinstance(new, RowData):
        return is_sparse(old.matrix) == is_sparse(new.matrix) and _are_equal(old.counts, new.counts)
    return not isinstance(old, Foreign) or hasattr(old.objects[0], "prox") == (new.role == "other")


def _are_equal(old: Array, new: Array) -> bool:
    """Compare whole numbers. For a few of them, comparing bytes is several times quicker."""
    return old.tobytes() == new.tobytes() or np.array_equal(old, new)


def _equations(term: Term) -> int:
    return term.fields["equations"].shape[1] if "equations" in term.fields else 0


def _described(stacks: Sequence[Stack]) -> dict[int, str]:
    return {
        int(row): " + ".join(_term_in_words(term, place) for term in terms) or "no term"
        for rows, terms in stacks
        for place, row in enumerate(rows)
    }


def _term_in_words(term: Term, place: int) -> str:
    if isinstance(term, RowData):
        return f"{term.name} on {term.counts[place]} {'sparse ' * is_sparse(term.matrix)}rows"
    if isinstance(term, Foreign):
        return f"a function known by its {'prox' if hasattr(term.objects[0], 'prox') else 'gradient'}"
    return f"{term.name} of {_equations(term)} rows" if _equations(term) else term.name


def require_same_ties(old: Ties, new: Ties) -> None:
    if old.matrix.shape != new.matrix.shape or not np.array_equal([old.edge, old.side], [new.edge, new.side]):
        raise structure_error("a coupling has another number of rows, another sense, or other edges")
    if (old.matrix != new.matrix).nnz:
        raise structure_error("a coupling has other matrices or maps, on which the metric of the ties rests")
    before, after = ([(own.index[:, 0], own.f.terms) for own in ties.costs] for ties in (old, new))
    require_same_terms(before, after, np.arange(len(old.edge)), "the edge cost's entry")
