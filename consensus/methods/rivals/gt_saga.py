"""Gradient tracking on SAGA's estimate of each node's gradient. It is exact with a fixed step."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from consensus.arrays import Array
from consensus.methods.rivals.gradient_tracking import GradientTracking
from consensus.methods.statistics import LocalProblem, Partial, Statistic
from consensus.problem.foreign import Foreign
from consensus.problem.saga import Saga
from consensus.problem.sampling import row_counts, sampled_terms
from consensus.saved import Saved


def _table_shape(problem: LocalProblem) -> Partial:
    """Return the most terms, rows and outputs at a node; and whether a loss hides its rows' slopes."""
    sizes = [
        (number + 1, row_counts(term).max(), getattr(term, "classes", 1), isinstance(term, Foreign))
        for _, term, number in sampled_terms(problem.whole)
    ]
    return Partial(maxima=np.max([(1, 1, 1, 0), *sizes], axis=0))


class GtSaga(GradientTracking, batches="exact"):
    """Gradient tracking with variance reduction."""

    name = "gt-saga"
    paper = "Xin, Khan and Kar 2020"
    _saved: ClassVar[Saved] = {"saga slopes": ("node", "_table"), "saga gradient": ("node", "_known")}

    _table: Array
    _known: Array

    def _statistics(self, tau: float | None) -> tuple[Statistic, ...]:
        return *super()._statistics(tau), _table_shape

    def start(self) -> None:
        terms, rows, outputs, hidden = map(int, self.problem.learn(_table_shape).maxima)
        if self.problem.sampler is None:
            self._table = self._known = np.zeros((len(self.x), 0))
            return super().start()
        if hidden:
            raise self.problem.refusal(
                "gt-saga keeps a slope for each row, which a TorchModel does not give: use dsgd"
            )
        self._saga = Saga(self.problem.whole, self.problem.sampler, self.x, (terms, rows, outputs))
        self._table, self._known = self._saga.slopes, self._saga.known
        self.y = self.slope = self._saga.first(self.x)
        return None

    def take_update(self) -> None:
        if self.problem.sampler is not None:
            self._saga.follow(self.problem.whole)

    def resumed(self) -> None:
        if self.problem.sampler is not None:
            self._saga.slopes, self._saga.known = self._table, self._known

    def _gradient(self, x: Array) -> Array:
        return super()._gradient(x) if self.problem.sampler is None else self._saga.gradient(x)
