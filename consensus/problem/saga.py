"""SAGA's estimate of a gradient: a sample of how the rows' slopes have changed since each was last read."""

from __future__ import annotations

from typing import Any

import numpy as np

from consensus.arrays import Array
from consensus.problem.local import LocalFunctions
from consensus.problem.row_loss import RowData
from consensus.problem.sampling import Sampler, is_sampled, sampled_terms


class Saga:
    """`slopes` has each node's last slopes, term after term; `known` is the gradient that they make."""

    def __init__(
        self, functions: LocalFunctions, sampler: Sampler, x: Array, shape: tuple[int, int, int]
    ) -> None:
        """`shape` has the most terms, rows and outputs of any node, so all processes' tables match."""
        self._sampler = sampler
        self._take_up(functions)
        self.slopes, self.known = np.zeros((len(x), *shape)), np.zeros(x.shape)
        for rows, term, number in self._terms:
            data, slopes = term.row_slopes(x[rows])
            self.slopes[rows, number, : slopes.shape[1], : slopes.shape[2]] = slopes
            self.known[rows] += data.transposed_matrix(slopes).reshape(len(rows), -1)

    def _take_up(self, functions: LocalFunctions) -> None:
        self._rest = functions.only(lambda term: not is_sampled(term))
        self._terms = [
            (rows, term, number)
            for rows, term, number in sampled_terms(functions)
            if isinstance(term, RowData)
        ]

    def follow(self, functions: LocalFunctions) -> None:
        """Take new rows. The slopes stay, and the gradient that they make is formed again."""
        self._take_up(functions)
        self.known[...] = 0
        for rows, term, number in self._terms:
            data, like = term.row_slopes(self.known[rows])
            slopes = self.slopes[rows, number, : like.shape[1], : like.shape[2]]
            self.known[rows] += data.transposed_matrix(slopes).reshape(len(rows), -1)

    def first(self, x: Array) -> Array:
        return np.asarray(self._rest.gradient(x) + self.known)

    def gradient(self, x: Array) -> Array:
        self._sampler.drawn += 1
        total = self.first(x)
        for rows, term, number in self._terms:
            draw = self._sampler.draw(rows, term, number)
            data, slopes = draw.of(term).row_slopes(x[rows])
            place: Any = rows[:, None], number, draw.picks, slice(slopes.shape[2])
            meant = np.arange(slopes.shape[1]) < draw.counts[:, None]
            change = (slopes - self.slopes[place]) * meant[:, :, None]
            once = change * (np.diff(draw.picks, prepend=-1) > 0)[:, :, None]  # two stretches may share a row
            both = data.transposed_matrix(np.concatenate([draw.weights[:, :, None] * change, once], axis=2))
            sampled, stored = (part.reshape(len(rows), -1) for part in np.split(both, 2, axis=2))
            total[rows] += sampled
            self.known[rows] += stored
            np.add.at(self.slopes, place, once)
        return total
