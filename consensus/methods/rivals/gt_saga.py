"""Gradient tracking on SAGA's estimate of each node's gradient. It is exact with a fixed step."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from consensus.arrays import Array
from consensus.methods.figures import Figure, LocalProblem, Shares
from consensus.methods.rivals.gradient_tracking import GradientTracking
from consensus.problem.foreign import Foreign
from consensus.problem.saga import Saga
from consensus.problem.sampling import row_counts, sampled_terms
from consensus.saved import Saved


def _table_shape(problem: LocalProblem) -> Shares:
    """The most terms, rows and outputs at a node; and whether a loss hides its rows' slopes."""
    sizes = [
        (number + 1, row_counts(term).max(), getattr(term, "classes", 1), isinstance(term, Foreign))
        for _, term, number in sampled_terms(problem.whole)
    ]
    return Shares(maxima=np.max([(1, 1, 1, 0), *sizes], axis=0))


class GtSaga(GradientTracking):
    name = "gt-saga"
    paper = "Xin, Khan and Kar 2020"
    _bears_noise = True
    _saved: ClassVar[Saved] = {"saga slopes": ("node", "_table"), "saga gradient": ("node", "_known")}

    _table: Array
    _known: Array

    def _figures(self, tau: float | None) -> tuple[Figure, ...]:
        return *super()._figures(tau), _table_shape

    def start(self) -> None:
        terms, rows, outputs, hidden = map(int, self.problem.learn(_table_shape).maxima)
        if self._sampler is None:
            self._table = self._known = np.zeros((len(self.x), 0))
            return super().start()
        if hidden:
            raise self.problem.refusal(
                "gt-saga keeps a slope for each row, which a TorchModel does not give: use dsgd"
            )
        self._saga = Saga(self.problem.whole, self._sampler, self.x, (terms, rows, outputs))
        self._table, self._known = self._saga.slopes, self._saga.known
        self.y = self.slope = self._saga.first(self.x)
        return None

    def resumed(self) -> None:
        if self._sampler is not None:
            self._saga.slopes, self._saga.known = self._table, self._known

    def _gradient(self, x: Array) -> Array:
        return super()._gradient(x) if self._sampler is None else self._saga.gradient(x)
