"""What the federated methods share. Client k has the weight wₖ = its rows over the mean number of rows.

Their papers minimize Σ wₖ Fₖ, where Fₖ is a client's mean loss. Our fₖ is a sum, so Fₖ = fₖ / wₖ.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from consensus.arrays import Array
from consensus.errors import log
from consensus.methods.rivals.local_steps import LocalSteps
from consensus.methods.statistics import LocalProblem, Partial, Statistic, steepness
from consensus.problem.sampling import held_rows, summed_rows


def _rows(problem: LocalProblem) -> Array:
    """A client without rows, or whose loss is a mean already, counts as one row."""
    return np.maximum(problem.whole.each(summed_rows), 1)


def _all_rows(problem: LocalProblem) -> Partial:
    rows = _rows(problem)
    return Partial(rows.sum(), [rows.max(), -rows.min()])


def _steepest_per_row(problem: LocalProblem) -> Partial:
    return Partial(maxima=(steepness(problem, problem.by_gradient.plus(problem.h)) / _rows(problem)).max())


class OnServer(LocalSteps, has_lam=False):
    """The server is a global reduction, and is priced as one."""

    needs = ()
    #: The share of the clients that take part in a round. They are drawn anew each time.
    participation = 1.0

    def _statistics(self, tau: float | None) -> tuple[Statistic, ...]:
        return *super()._statistics(tau), _all_rows, *(() if tau else (_steepest_per_row,))

    def choose_steps(self, tau: float | None, lam: float | None) -> tuple[float, float]:
        if self.network.conditions.codec or self.network.conditions.faults.alteration:
            raise self.problem.refusal(
                f"{self.name} sends only reductions, which no codec packs and no fault alters: use dsgd"
            )
        if not 0 < self.participation <= 1:
            raise self.problem.refusal(
                f"participation must be a share above 0 and at most 1, not {self.participation}"
            )
        if self.network.conditions.faults.sleep:
            log.warning(
                "%s's server waits for a client that sleeps. To leave clients out, use %s(participation=0.5)",
                *[self.name] * 2,
            )
        (total,), (most, minus_least) = self.problem.learn(_all_rows)
        self._mean_rows = total / self.network.facts.nodes
        self._are_alike = most == -minus_least
        self.take_update()
        return super().choose_steps(tau, None)[0], 1.0

    def take_update(self) -> None:
        self._weights = _rows(self.problem)[:, None] / self._mean_rows

    def _lipschitz(self) -> float:
        if self._are_alike:
            return self.smooth.lipschitz
        return float(self._mean_rows * self.problem.learn(_steepest_per_row).maxima[0])

    def default_lam(self) -> float:
        return 1 / (self.network.facts.norm or 1)

    def has_lasting_noise(self) -> bool:
        return super().has_lasting_noise() or (self.participation < 1 and not (self.exact or self.decay))

    def _direction(self, x: Array) -> Array:
        return np.asarray(self.smooth.gradient(x) / self._weights)

    def _prox(self, v: Array) -> Array:
        if self._are_alike:
            return super()._prox(v)
        return self.nonsmooth.solver(self._weights / self._step)(v, 0.0)

    @contextmanager
    def _round(self) -> Iterator[Array]:
        """Yield a column with the weight of each client that takes part, and 0 for the others.

        All clients here step as one batch, but only the rows of those that take part count as read.
        """
        nodes, meter = self.network.facts.nodes, self.problem.meter
        if self.participation == 1:
            yield self._weights
            return
        chances = self.problem.random.uniform(nodes, per="all")
        is_drawn = np.argsort(np.argsort(chances))[self.network.nodes] < max(
            1, round(self.participation * nodes)
        )
        before = meter.rows
        yield self._weights * is_drawn[:, None]
        work = np.minimum(self.problem.whole.each(held_rows), self.problem.batch or np.inf)
        meter.rows = before + (meter.rows - before) * work[is_drawn].sum() / max(work.sum(), 1)

    def _totals(self, weights: Array, rows: Array) -> tuple[Array, float]:
        """Return the weighted sum of the clients' rows, and that of their weights. One reduction."""
        own = (weights * rows).sum(axis=0)
        if self.participation == 1 and self._are_alike:
            return self.network.sum(own), self.network.facts.nodes * float(weights[0, 0])
        total = self.network.sum(np.r_[own, weights.sum()])
        return total[:-1], float(total[-1])
