"""With sparse data each node's rows touch few coordinates. Only those need an iterative solver."""

from __future__ import annotations

import numpy as np

from consensus.arrays import Array
from consensus.problem.composite import Composite
from consensus.problem.rows import SparseRows
from consensus.problem.terms import QuadraticTerm, SeparableTerm, Term


class Support:
    """For each node, equally many columns that include all those its rows touch."""

    def __init__(self, f: Composite) -> None:
        assert f.loss is not None
        self._f, self._loss = f, f.loss
        self._node_of_entry = np.repeat(
            np.repeat(np.arange(f.count), f.loss.counts), np.diff(f.loss.matrix.indptr)
        )
        touched = np.zeros((f.count, f.dim), dtype=bool)
        touched[self._node_of_entry, f.loss.matrix.indices] = True
        self.width = max(1, int(touched.sum(axis=1).max()))
        self._columns = np.sort(np.argsort(~touched, axis=1, kind="stable")[:, : self.width], axis=1)

    @classmethod
    def if_small(cls, f: Composite, metric: Array) -> Support | None:
        if not isinstance(f.rows, SparseRows) or f.with_square(metric).ndim == 3:
            return None
        support = cls(f)
        return support if 2 * support.width < f.dim else None

    def gather(self, values: Array | float) -> Array:
        return np.take_along_axis(
            np.broadcast_to(values, (self._f.count, self._f.dim)), self._columns, axis=1
        )

    def scatter(self, part: Array, whole: Array) -> Array:
        np.put_along_axis(whole, self._columns, part, axis=1)
        return whole

    def restricted(self) -> Composite:
        """The function of those columns alone."""
        f, matrix = self._f, self._loss.matrix
        keys = (self._columns + f.dim * np.arange(f.count)[:, None]).ravel()
        indices = np.searchsorted(keys, matrix.indices + f.dim * self._node_of_entry) % self.width
        narrow = type(matrix)((matrix.data, indices, matrix.indptr), (matrix.shape[0], self.width))
        quadratic, separable = QuadraticTerm(), SeparableTerm()
        quadratic.fields = {"c": self.gather(f.linear)}
        if f.square is not None:
            quadratic.fields["Q"] = self.gather(f.square)
        terms: list[Term] = [self._loss.with_matrix(narrow), quadratic]
        if f.separable:
            whole = {"weight": f.l1, "lower": f.lower, "upper": f.upper}
            separable.fields = {name: self.gather(field) for name, field in whole.items()}
            terms.append(separable)
        return Composite(terms, f.count, self.width)
