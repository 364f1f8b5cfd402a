"""The functions of all the nodes in this process, as a method sees them: one row per node."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from operator import itemgetter

import numpy as np

from consensus.arrays import Array, times
from consensus.problem import curvature
from consensus.problem.composite import Composite
from consensus.problem.foreign import Foreign
from consensus.problem.row_loss import RowData
from consensus.problem.rows import SMALL
from consensus.problem.solvers import choice as solvers
from consensus.problem.solvers.descent import Solver
from consensus.problem.terms import Term, require_nonempty

#: Rows of this process, and the terms of their nodes.
Stack = tuple[Array, Sequence[Term]]


def stacks_of(functions: Sequence[Sequence[Term]]) -> list[Stack]:
    """Gather the nodes whose functions are of one kind."""
    rows_by_kind: dict[Hashable, list[int]] = {}
    for row, own in enumerate(functions):
        rows_by_kind.setdefault(tuple(term.kind() for term in own), []).append(row)
    stacks: list[Stack] = []
    for rows in rows_by_kind.values():
        columns = zip(*(functions[row] for row in rows), strict=True)
        stacks.append((np.array(rows), [terms[0].stacked(terms) for terms in columns]))
    return stacks


def stacks_among(stacks: Sequence[Stack], rows: Array) -> list[Stack]:
    """Those of these rows alone, which are numbered anew."""
    chosen = ((own, terms, np.flatnonzero(np.isin(own, rows))) for own, terms in stacks)
    return [
        (np.searchsorted(rows, own[kept]), terms if len(kept) == len(own) else [t.take(kept) for t in terms])
        for own, terms, kept in chosen
        if len(kept)
    ]


def _evenly_filled(stack: Stack, dim: int) -> list[Stack]:
    """Split a stack by its nodes' row counts if padding them to one count would waste much memory."""
    rows, terms = stack
    counts = next((term.counts for term in terms if isinstance(term, RowData)), None)
    if (
        counts is None
        or not counts.strides[0]
        or len(counts) * int(counts.max()) <= 2 * int(counts.sum()) + SMALL // (8 * dim)
    ):
        return [stack]
    classes = np.log2(counts + 1).astype(int)
    chosen = [np.flatnonzero(classes == size) for size in np.unique(classes)]
    return [(rows[nodes], [term.take(nodes) for term in terms]) for nodes in chosen]


class LocalFunctions:
    def __init__(self, groups: Sequence[tuple[Array, Composite]]) -> None:
        self.groups = groups
        self.count = sum(f.count for _, f in groups)
        self.dim = groups[0][1].dim
        self._singles: dict[int, LocalFunctions] = {}
        self._proxes = [solvers.PreparedProx(f) for _, f in groups]
        #: prox(v, tau) for every row of v. One group, the usual case, is called with nothing in between.
        self.prox: Callable[[Array, float], Array] = self.joined([part.prox for part in self._proxes])
        self.gradient: Callable[[Array], Array] = self.joined([f.gradient for _, f in groups])
        self.values: Callable[[Array], Array] = self.joined([f.values for _, f in groups])

    @classmethod
    def build(
        cls,
        stacks: Sequence[Stack],
        dim: int,
        labels: Array | None = None,
        shape: tuple[int, ...] | None = None,
    ) -> LocalFunctions:
        groups = []
        for rows, terms in (part for stack in stacks for part in _evenly_filled(stack, dim)):
            for term in terms:
                if isinstance(term, Foreign) and labels is not None:
                    term.labels = labels[rows].tolist()
                if isinstance(term, Foreign):
                    term.shape = shape or term.shape
            groups.append((rows, Composite(terms, len(rows), dim)))
            if groups[-1][1].separable:
                boxes = groups[-1][1].only(lambda term: term.role == "separable")
                require_nonempty(boxes.lower, boxes.upper)
        return cls(groups)

    def joined(self, parts: Sequence[Callable[..., Array]]) -> Callable[..., Array]:
        """One callable from one per group; arrays among its arguments have a row per node."""
        if len(parts) == 1:
            return parts[0]

        def call(*arguments: object) -> Array:
            results = [
                part(*(a[rows] if isinstance(a, np.ndarray) else a for a in arguments))
                for part, (rows, _) in zip(parts, self.groups, strict=True)
            ]
            whole = np.empty((self.count, *results[0].shape[1:]))
            for result, (rows, _) in zip(results, self.groups, strict=True):
                whole[rows] = result
            return whole

        return call

    def each(self, measure: Callable[..., Array], *arguments: object) -> Array:
        """`measure(composite, *arguments)` for every node."""
        return self.joined([lambda *given, f=f: measure(f, *given) for _, f in self.groups])(*arguments)

    def any(self, test: Callable[[Composite], object]) -> bool:
        return any(test(f) for _, f in self.groups)

    def only(self, keep: Callable[[Term], bool]) -> LocalFunctions:
        return LocalFunctions([(rows, f.only(keep)) for rows, f in self.groups])

    @property
    def stacks(self) -> list[Stack]:
        return [(rows, f.terms) for rows, f in self.groups]

    def among(self, rows: Array) -> LocalFunctions:
        return LocalFunctions.build(stacks_among(self.stacks, rows), self.dim)

    def carry_on_from(self, earlier: LocalFunctions) -> None:
        """Take over the solvers' warm starts and factors from functions of the same structure."""
        for (_, f), (_, before) in zip(self.groups, earlier.groups, strict=True):
            f.carry_on_from(before)
        for row, alone in earlier._singles.items():
            self.single(row).carry_on_from(alone)

    def prepare(self, tau: float) -> None:
        """Factorize for this step now, so that the first iteration is not timed with it."""
        for part in self._proxes:
            part.prepare(tau)

    def for_varying_steps(self) -> LocalFunctions:
        """The same functions, with a prox that need not be prepared anew for each tau."""
        varying = LocalFunctions(self.groups)
        pairs = zip(self.groups, self._proxes, strict=True)
        varying.prox = self.joined([solvers.prox_for_any_step(f) or part.prox for (_, f), part in pairs])
        return varying

    def forget_factors(self) -> None:
        """Drop what the prox has prepared. Its next call prepares it again."""
        for own in self._proxes:
            own.forget()

    def solver(self, metric: Array) -> Solver:
        """(x, w) -> argmin ⟨w, z⟩ + ½‖z − x‖²_metric + g(z). A full metric may be overwritten."""
        alone = len(self.groups) == 1
        return self.joined(
            [solvers.recording_solver(f, metric if alone else metric[rows]) for rows, f in self.groups]
        )

    def solve_shared(self, metric: Array, x: Array, w: Array) -> Array:
        """One local solve for all nodes, where they have the same function and the same arguments."""
        alone = self.single(0).groups[0][1]
        found = solvers.solver(alone, metric.copy())(x[None], w[None])
        subgradient = times(metric, x - found) - w
        for _, f in self.groups:
            f.last_solve = lambda count=f.count: (
                np.tile(found, (count, 1)),
                np.tile(subgradient, (count, 1)),
            )
        return np.asarray(found[0])

    def plus(self, other: LocalFunctions | None) -> LocalFunctions:
        """The sums, node by node."""
        if other is None:
            return self
        groups = []
        for (rows, f), (other_rows, addend) in itertools.product(self.groups, other.groups):
            common, here, there = np.intersect1d(rows, other_rows, return_indices=True)
            if len(common):
                terms = [*(t.take(here) for t in f.terms), *(t.take(there) for t in addend.terms)]
                groups.append((common, Composite(terms, len(common), self.dim)))
        return LocalFunctions(groups)

    def by_gradient(self) -> LocalFunctions:
        """The smooth terms, taken through their gradient even where they have a prox."""

        def terms(f: Composite) -> list[Term]:
            return [t.by_gradient() if isinstance(t, Foreign) else t for t in f.terms if t.smooth]

        return LocalFunctions([(rows, Composite(terms(f), f.count, f.dim)) for rows, f in self.groups])

    def terms(self) -> Iterator[tuple[Array, Term]]:
        """Each term, with its rows."""
        return ((rows, term) for rows, f in self.groups for term in f.terms)

    @property
    def is_empty(self) -> bool:
        return not self.any(lambda f: f.terms)

    @property
    def has_solved(self) -> bool:
        return bool(self._singles) or self.any(lambda f: f.last_solve)

    def last_subgradients(self) -> Array | None:
        """Of the nonsmooth terms, at the points of their last local solves; None if some have had none."""
        found = np.zeros((self.count, self.dim))
        for rows, f in self.groups:
            if f.last_solve is not None:
                point, subgradient = f.last_solve()
                found[rows] = subgradient - f.gradient(point)
                continue
            for row in [] if f.smooth else rows.tolist():
                alone = self._singles[row].last_subgradients() if row in self._singles else None
                if alone is None:
                    return None
                found[row] = alone[0]
        return found

    def single(self, row: int) -> LocalFunctions:
        """One node's function by itself."""
        if row not in self._singles:
            rows, f = next(group for group in self.groups if row in group[0])
            self._singles[row] = LocalFunctions([(np.arange(1), f.take(np.flatnonzero(rows == row)))])
        return self._singles[row]

    def extremes(self, x: Array) -> Array:
        """Two columns: each node's least and largest curvature around x, or zeros where it shows none."""
        return self.each(lambda f, at: np.column_stack(curvature.extremes(f, at)), x)

    def warm_starts(self) -> dict[str, Array]:
        """With the last solve beside a box, from which a refresh reads the forces of the bounds."""
        owners = {f"group{number}": f for number, (_, f) in enumerate(self.groups)}
        owners |= {f"row{row}": alone.groups[0][1] for row, alone in self._singles.items()}
        starts = {f"{owner}.{name}": start for owner, f in owners.items() for name, start in f.warm.items()}
        boxed = {owner: f.last_solve() for owner, f in owners.items() if f.lower.ndim and f.last_solve}
        return starts | {f"{owner}.last solve": np.stack(pair) for owner, pair in boxed.items()}

    def restore_warm_starts(self, starts: dict[str, Array]) -> None:
        for key, start in starts.items():
            owner, name = key.split(".")
            alone = owner.startswith("row")
            _, f = self.single(int(owner[3:])).groups[0] if alone else self.groups[int(owner[5:])]
            if name == "last solve":
                f.last_solve = partial(itemgetter(0, 1), start)
            else:
                f.warm[name] = start
