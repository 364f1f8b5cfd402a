"""Beside L1 or a box, a step moves few coordinates, and mostly the same ones. Only their columns are read."""

from __future__ import annotations

import numpy as np

from consensus.arrays import CACHED_NUMBERS, Array, Operator
from consensus.problem.composite import Composite
from consensus.problem.meter import read
from consensus.problem.rows import DenseRows

#: Of a node's columns, at most this share is copied.
KEPT_SHARE = 0.25


def step_predictions(f: Composite) -> Operator:
    """`f.predictions`, for steps. Rows that fit the processor's cache are quicker to read whole."""
    if f.separable and isinstance(f.rows, DenseRows) and f.rows.stack[0].size > CACHED_NUMBERS:
        return _KeptColumns(f.rows)
    return f.predictions


class _KeptColumns:
    """Columns are added up in their own order, so which others are kept changes no bit of a product."""

    def __init__(self, rows: DenseRows) -> None:
        (nodes, height, dim), self._rows = rows.shape, rows
        self._columns = np.empty((nodes, int(KEPT_SHARE * dim), height))
        #: Where each column is kept, or −1.
        self._places = np.full((nodes, dim), -1)

    def __call__(self, steps: Array) -> Array:
        read(self._rows.counts.sum() / 2)
        return np.array([self._product(node, step) for node, step in enumerate(steps)])

    def _product(self, node: int, step: Array) -> Array:
        matrix, columns, places = self._rows.stack[node], self._columns[node], self._places[node]
        moved = np.flatnonzero(step)
        if len(moved) > len(columns):
            return np.asarray(matrix @ step)
        new, filled = moved[places[moved] < 0], places.max() + 1
        if filled + len(new) > len(columns):
            places[:], new, filled = -1, moved, 0
        columns[filled : filled + len(new)], places[new] = matrix[:, new].T, filled + np.arange(len(new))
        return np.asarray(step[moved] @ columns.take(places[moved], axis=0))
