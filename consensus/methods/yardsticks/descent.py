"""What Newton's and the quasi-Newton method share: one x for all nodes, and a safeguarded step.

An iteration sums the value and the derivatives at the end of the last step, in one reduction. If the value
has not fallen, one more reduction tries many shorter steps at once.
"""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from consensus.arrays import EPSILON, Array
from consensus.methods.base import Method
from consensus.methods.statistics import LocalProblem, Partial, Statistic, kinds, start

#: A step must gain this share of what its slope promises, as in Armijo's rule.
SUFFICIENT = 1e-4
#: The shares of a failed step that are tried. They reach down to where a flat Hessian's step is of use.
SHORTER = 0.5 ** np.r_[1:6, 7:60:3]
#: The rounding of a sum of values, relative to it.
ROUNDING = 100 * EPSILON


class SummedDescent(Method, has_lam=False, look_every=1):
    """A descent method that sums its derivatives over all nodes."""

    paper = "Nocedal and Wright 2006"
    tunable = False
    #: The last point that was accepted, its value, the slope of the step from there, and whether it is final.
    shared_state: ClassVar[tuple[str, ...]] = ("point", "value", "promise", "finished")

    def derivatives(self, x: Array, first: bool) -> Array:
        """Return this process's share of whatever the method needs beside the gradient."""
        raise NotImplementedError

    def aim(self, x: Array, gradient: Array, more: Array) -> Array:
        """Return the end of the next step, from the sums at x."""
        raise NotImplementedError

    def _statistics(self, tau: float | None) -> tuple[Statistic, ...]:
        self._split_terms()
        self._knows_first_sums = True
        return kinds, start, self._first_sums

    def _split_terms(self) -> None:
        self._smooth = self.problem.posed.by_gradient.plus(self.h)
        self._sets = self.nonsmooth.only(lambda term: term.constrains)
        self.x = self._sets.prox(self.x, 1.0)

    def take_update(self) -> None:
        self._split_terms()
        self._knows_first_sums = False
        self.value = np.inf
        self.finished = False

    def choose_steps(self, tau: float | None, lam: float | None) -> tuple[float, float]:
        if tau is not None:
            raise self.problem.refusal(f"{self.name} finds its own steps: leave out tau")
        return 1.0, 1.0

    def start(self) -> None:
        if not self.problem.starts_alike:
            self.x = self._sets.prox(self._everywhere(self.problem.mean(self.x)), 1.0)
        self.point = self.x[0]
        self.value = np.inf
        self.promise = 0.0
        self.finished = False

    def _everywhere(self, point: Array) -> Array:
        return np.tile(point, (len(self.x), 1))

    def _values(self, x: Array) -> float:
        parts = self._smooth, self.nonsmooth
        return float(sum(part.each(lambda f, at: f.values(at, lenient=True), x).sum() for part in parts))

    def _shares(self, first: bool) -> Array:
        gradient = self._smooth.gradient(self.x).sum(axis=0)
        return np.asarray(np.r_[self._values(self.x), gradient, self.derivatives(self.x, first)])

    def _first_sums(self, problem: LocalProblem) -> Partial:
        """Return the first iteration's sums, which share the reduction of set-up."""
        return Partial(self._shares(first=True))

    def step(self) -> None:
        if self.finished:
            return
        first, x = self.value == np.inf, self.x[0]
        known = self.iteration == 0 and self._knows_first_sums and self.problem.starts_alike
        sums = self.problem.learn(self._first_sums).sums if known else self.network.sum(self._shares(first))
        value = float(sums[0])
        gradient = sums[1 : len(x) + 1]
        more = sums[len(x) + 1 :]
        if not first and not value <= self.value + SUFFICIENT * self.promise + ROUNDING * abs(value):
            return self._shorten()
        self.x = self._everywhere(aim := self.aim(x, gradient, more))
        penalties = self.nonsmooth.single(0).groups[0][1].values
        change = self.network.facts.nodes * (
            penalties(aim[None], lenient=True) - penalties(x[None], lenient=True)
        )
        self.point = x
        self.value = value
        self.promise = min(0.0, float(gradient @ (aim - x) + change[0]))
        self.finished = bool(np.abs(aim - x).max() <= ROUNDING * np.abs(x).max())
        return None

    def _shorten(self) -> None:
        points = self.point + SHORTER[:, None] * (self.x[0] - self.point)
        values = np.nan_to_num(
            self.network.sum([self._values(self._everywhere(p)) for p in points]), nan=np.inf
        )
        best = int(values.argmin())
        self.finished = not values[best] < self.value
        self.x = self._everywhere(self.point if self.finished else points[best])
        self.promise = 0.0
