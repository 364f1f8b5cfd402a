"""Multinomial logistic regression."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from consensus.arrays import Array, Matrix
from consensus.errors import InputError
from consensus.functions.base import Function
from consensus.problem.differences import largest_eigenvalues
from consensus.problem.row_loss import RowData
from consensus.problem.rows import Rows, as_rows, padded
from consensus.problem.terms import beyond_rounding


class Softmax(Function, RowData):
    """Σ log Σ_k exp(a·W[:, k]) − a·W[:, label], for a matrix W with a row per feature and a column per class.

    `classes` is their number, and the labels then count from 0; or it lists them, in the columns' order.

    >>> Softmax([[1.0]], ["cat"], ["cat", "dog"]).grad([0, 0])
    array([-0.5,  0.5])
    """

    stored_as = "Softmax"
    role = "smooth"

    def __init__(self, A: Matrix, labels: ArrayLike, classes: int | Sequence[Hashable]) -> None:
        names = list(classes) if np.iterable(classes) else list(range(int(classes)))
        position, given = {name: k for k, name in enumerate(names)}, np.asarray(labels)
        if len(position) < max(2, len(names)):
            raise InputError(f"Softmax needs at least 2 different classes, not {classes!r}")
        if strays := [label for label in given.ravel().tolist() if label not in position]:
            raise InputError(
                f"Softmax has the label {strays[0]!r}, which is none of its classes {names[:10]}: "
                "number the labels from 0, or list the classes"
            )
        super().__init__(A, np.reshape([position[label] for label in given.ravel().tolist()], given.shape))
        self.classes = len(names)
        self.shape = (self.matrix.shape[1], self.classes)
        self.dim = self.shape[0] * self.classes

    @property
    def smooth(self) -> bool:
        return True

    def kind(self) -> Hashable:
        return super().kind(), self.classes

    def _with(self, count: int | None, **changes: object) -> Self:
        changed = super()._with(count, **changes)
        changed.__dict__.pop("_data", None)
        return changed

    @cached_property
    def _data(self) -> tuple[Rows, Array, Array]:
        """The rows; each row's weight, which is 0 for padding; and its label as a row of zeros with a one."""
        weights = padded(np.ones(len(self.targets)), self.counts) * self.fields.get("factor", 1.0)
        chosen = padded(self.targets, self.counts)[:, :, None] == np.arange(self.classes)
        return as_rows(self.matrix, self.counts), weights, chosen

    def _margins(self, x: Array) -> Array:
        """Each class's score above that of the row's label."""
        scores = self._data[0].times_matrix(x.reshape(len(x), -1, self.classes))
        return np.asarray(scores - (scores * self._data[2]).sum(axis=2, keepdims=True))

    def _chances(self, x: Array) -> Array:
        margins = self._margins(x)
        odds = np.exp(margins - margins.max(axis=2, keepdims=True))
        return np.asarray(odds / odds.sum(axis=2, keepdims=True))

    def values(self, x: Array) -> Array:
        return np.asarray((self._data[1] * np.logaddexp.reduce(self._margins(x), axis=2)).sum(axis=1))

    def row_slopes(self, x: Array) -> tuple[Rows, Array]:
        rows, weights, chosen = self._data
        wrong = self._chances(x) * ~chosen  # 1 − chance would cancel for a row that is fitted well
        errors = wrong - chosen * wrong.sum(axis=2, keepdims=True)
        return rows, weights[:, :, None] * errors

    def gradients(self, x: Array) -> Array:
        rows, slopes = self.row_slopes(x)
        return rows.transposed_matrix(slopes).reshape(x.shape)

    def hessians(self, x: Array, full: bool) -> Array:
        (rows, weights, _), chances = self._data, self._chances(x)
        own = weights[:, :, None] * chances * (chances @ (1 - np.eye(self.classes)))
        if not full:
            return np.stack([rows.column_squares(own[:, :, k]) for k in range(self.classes)], 2).reshape(
                x.shape
            )
        blocks = np.empty((len(x), rows.shape[2], self.classes, rows.shape[2], self.classes))
        for k, j in zip(*np.triu_indices(self.classes), strict=True):
            across = own[:, :, k] if j == k else -weights * chances[:, :, k] * chances[:, :, j]
            blocks[:, :, k, :, j] = blocks[:, :, j, :, k] = rows.gram(across)
        return blocks.reshape(len(x), x.shape[1], x.shape[1])

    def declared(self, attribute: str) -> Array:
        """Böhning's bound on the Lipschitz constant: no row bends more than 1/2."""
        rows, weights, _ = self._data
        if attribute != "lipschitz":
            return np.full(len(weights), np.nan)
        return largest_eigenvalues(lambda z: rows.transposed(weights * rows.times(z)), *rows.shape[::2]) / 2

    def recession(self, direction: Array) -> Array:
        margins = self._margins(direction)
        margins = beyond_rounding(margins, np.abs(margins).max(axis=2, keepdims=True))
        slope = (self._data[1] * margins.max(axis=2)).sum(axis=1)
        return np.where((slope == 0) & (margins < 0).any(axis=(1, 2)), -np.finfo(float).tiny, slope)
