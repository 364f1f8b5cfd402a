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
from consensus.problem.foreign import Foreign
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
    _saved: ClassVar[Saved] = {"batches drawn": ("shared", "drawn")}

    def __init__(self, batch: int, seed: int, nodes: Array) -> None:
        self.batch, self.drawn = batch, 0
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
                return _estimate(terms[0][1], x, self.draw(*terms[0]))
            total = rest.gradient(x)
            for rows, term, number in terms:
                total[rows] += _estimate(term, x[rows], self.draw(rows, term, number))
            return total

        return gradient


def sampled_terms(functions: LocalFunctions) -> list[tuple[Array, Term, int]]:
    """With their nodes' rows, and their numbers among those nodes' terms."""
    return [
        (rows, term, number)
        for rows, f in functions.groups
        for number, term in enumerate(f.terms)
        if is_sampled(term)
    ]


def _estimate(term: Term, x: Array, draw: Draw) -> Array:
    if isinstance(term, Foreign):
        return term.sampled_gradients(x, draw.picks, draw.counts)
    assert isinstance(term, RowData)
    rows, slopes = draw.of(term).row_slopes(x)
    return rows.transposed_matrix(draw.weights[:, :, None] * slopes).reshape(x.shape)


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
