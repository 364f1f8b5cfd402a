"""Gradients from mini-batches. The draws depend on the seed, the node and the number of the draw alone.

A node's rows are cut into as many equal stretches as the batch has rows, and one row is drawn from each.
That is unbiased, takes no time for the other rows, and gives the exact gradient once the batch holds all.
"""

from __future__ import annotations

from typing import ClassVar, NamedTuple

import numpy as np

from consensus.arrays import Array, Operator, is_sparse
from consensus.hashing import mixed, uniform
from consensus.problem.composite import Composite
from consensus.problem.foreign import Batch, Foreign
from consensus.problem.local import LocalFunctions
from consensus.problem.row_loss import RowData, RowLoss
from consensus.problem.rows import as_rows, padded
from consensus.problem.terms import Term
from consensus.saved import Saved

#: Keeps these draws apart from the network's.
PURPOSE = 3000


def row_counts(term: Term) -> Array:
    """Of each node's data in this term, if it is a loss on rows."""
    is_loss = isinstance(term, RowData | Foreign) and not (isinstance(term, RowData) and term.constrains)
    return term.counts if is_loss else np.zeros(1, int)  # type: ignore[attr-defined]


def held_rows(f: Composite) -> Array:
    """Return each node's rows, in all its losses."""
    return np.asarray(sum(map(row_counts, f.terms), np.zeros(f.count)))


def summed_rows(f: Composite) -> Array:
    """Return each node's rows in the losses that add them up, and do not take their mean."""
    total = np.zeros(f.count)
    for term in f.terms:
        objects = getattr(term, "objects", ())
        total += row_counts(term) * ([getattr(own, "is_sum", False) for own in objects] if objects else 1)
    return total


def is_sampled(term: Term) -> bool:
    return term.smooth and bool(row_counts(term).any())


class Draw(NamedTuple):
    #: (nodes, batch) places among each node's rows, of which the first `counts` are meant.
    picks: Array
    counts: Array
    #: As a column: the rows that each drawn one stands for.
    weights: Array

    def of(self, term: RowData) -> RowData:
        meant = np.arange(self.picks.shape[1]) < self.counts[:, None]
        return term.picked(((term.counts.cumsum() - term.counts)[:, None] + self.picks)[meant], self.counts)


class Sampler:
    _saved: ClassVar[Saved] = {"batches drawn": ("shared", "drawn"), "buffers": ("node", "buffers")}

    def __init__(self, batch: int, seed: int, nodes: Array) -> None:
        self.batch, self.drawn = batch, 0
        #: Whether a method has asked for all rows on purpose, as one may before its first batch.
        self.is_heeded = False
        #: By a term's number, what its modules keep at each node beside their weights, as BatchNorm does.
        self.buffers: dict[int, Array] = {}
        self._keys = mixed(mixed(np.array([seed % 2**64], np.uint64), PURPOSE), nodes)

    def draw(self, rows: Array, term: Term, number: int) -> Draw:
        """For the term with this number among those of the nodes in `rows`."""
        held = row_counts(term)
        counts = np.minimum(held, self.batch)
        places, weights = np.arange(max(1, counts.max())), (held / np.maximum(counts, 1))[:, None]
        chances = uniform(mixed(mixed(mixed(self._keys[rows], self.drawn), number)[:, None], places))
        picks = np.minimum(((places + chances) * weights).astype(int), np.maximum(held, 1)[:, None] - 1)
        return Draw(picks, counts, weights)

    def gradient_of(self, functions: LocalFunctions) -> Operator:
        """Each call is a new draw."""
        rest = functions.only(lambda term: not is_sampled(term))
        terms, has_rest = sampled_terms(functions), not rest.is_empty

        def gradient(x: Array) -> Array:
            self.drawn += 1
            if not has_rest and len(terms) == 1 and len(terms[0][0]) == len(x):
                return self._estimate(*terms[0], x)
            total = rest.gradient(x)
            for rows, term, number in terms:
                total[rows] += self._estimate(rows, term, number, x)
            return total

        return gradient

    def _estimate(self, rows: Array, term: Term, number: int, x: Array) -> Array:
        draw = self.draw(rows, term, number)
        if isinstance(term, Foreign):
            return term.sampled_gradients(x, rows, self._batches(rows, term, number, draw))
        assert isinstance(term, RowData)
        data, slopes = draw.of(term).row_slopes(x if len(rows) == len(x) else x[rows])
        return data.transposed_matrix(draw.weights[:, :, None] * slopes).reshape(len(rows), -1)

    def _batches(self, rows: Array, term: Foreign, number: int, draw: Draw) -> list[Batch]:
        firsts = [getattr(own, "first_buffers", np.zeros(0)) for own in term.objects]
        known = self.buffers.get(number, np.zeros((len(self._keys), 0)))
        if (width := max(map(len, firsts))) > known.shape[1]:
            known = np.pad(known, ((0, 0), (0, width - known.shape[1])), constant_values=np.nan)
            self.buffers[number] = known
        seeds = mixed(mixed(self._keys[rows], self.drawn), ~number % 2**63) >> np.uint64(1)
        batches = []
        for node, (row, first) in enumerate(zip(rows.tolist(), firsts, strict=True)):
            buffers = known[row, : len(first)]
            if len(first) and np.isnan(buffers[0]):
                buffers[:] = first
            batches.append(Batch(draw.picks[node, : draw.counts[node]], int(seeds[node]), buffers))
        return batches


def sampled_terms(functions: LocalFunctions) -> list[tuple[Array, Term, int]]:
    """With their nodes' rows, and their numbers among those nodes' terms."""
    return [
        (rows, term, number)
        for rows, f in functions.groups
        for number, term in enumerate(f.terms)
        if is_sampled(term)
    ]


def row_gradients(functions: LocalFunctions, x: Array, sampler: Sampler | None) -> list[Array]:
    """Return, for each node, the gradients of the rows' losses: of a new batch, or else of all rows."""
    found = [np.zeros((0, x.shape[1])) for _ in x]
    if sampler:
        sampler.drawn += 1
    for rows, term, number in sampled_terms(functions):
        draw = sampler.draw(rows, term, number) if sampler else None
        if isinstance(term, Foreign):
            counts = row_counts(term) if draw is None else draw.counts
            picks = [
                range(count) if draw is None else draw.picks[node, :count]
                for node, count in enumerate(counts)
            ]
            own = term.row_gradients(x[rows], picks)
        else:
            assert isinstance(term, RowData)
            own = _of_rows(term if draw is None else draw.of(term), x[rows])
        for row, gradients in zip(rows.tolist(), own, strict=True):
            found[row] = np.vstack([found[row], gradients])
    return found


def _of_rows(term: RowData, x: Array) -> list[Array]:
    slopes = term.row_slopes(x)[1]
    matrix = term.matrix.toarray() if is_sparse(term.matrix) else term.matrix
    parts = np.split(matrix, term.counts.cumsum()[:-1])
    return [
        (rows[:, :, None] * own[: len(rows), None, :]).reshape(len(rows), x.shape[1])
        for rows, own in zip(parts, slopes, strict=True)
    ]


def excess_curvature(f: Composite, x: Array, batch: int) -> Array:
    """What sampling adds to a Lipschitz constant: a drawn row stands for many (Gower and others 2019)."""
    total = np.zeros(f.count)
    for term in (term for term in f.terms if isinstance(term, RowData) and is_sampled(term)):
        squares = term.matrix.power(2).sum(axis=1) if is_sparse(term.matrix) else (term.matrix**2).sum(axis=1)
        bends: Array | float = 0.5  # Böhning's bound for softmax
        if isinstance(term, RowLoss):
            bends = term.ceilings(
                as_rows(term.matrix, term.counts).times(x), padded(term.targets, term.counts)
            )
        steepest = (padded(np.ravel(squares), term.counts) * bends * term.fields.get("factor", 1.0)).max(
            axis=1
        )
        total += np.maximum(term.counts / batch - 1, 0) * steepest
    return total
