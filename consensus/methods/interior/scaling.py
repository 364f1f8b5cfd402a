"""Finds units in which the matrices, the right-hand sides and the costs all have entries near 1.

The logarithms of the scales are fitted by least squares, which undoes whatever units the user chose. Each
node fits its own, and a sweep averages their opinions of the shared unknowns and of the objective's weight.
"""

from __future__ import annotations

import numpy as np

from consensus.arrays import Array
from consensus.methods.interior.elimination import Elimination, Riders
from consensus.methods.interior.fronts import Fronts
from consensus.methods.interior.system import System, Unscaled

#: Passes of the local fit, before a sweep and after it.
PASSES = 10
#: Another sweep follows while opinions differ by more than this many powers of 2, up to the second number.
DISSENT, MOST_SWEEPS = 10.0, 8
#: An inequality's bound may be far too loose, so it says less of a unit than an equation or a cost does.
BOUND_WEIGHT = 0.25


class _Fit:
    """Each entry gives one equation: the logarithms of its two scales and of its size add up to 0."""

    def __init__(self, given: Unscaled, fronts: Fronts) -> None:
        self._given, x = given, given.x0
        size, nodes = len(fronts.owners), len(fronts.each)
        self._units = size + given.cones.units
        # The unknowns of the fit: the places, the units of G, each node's weight, and one that stays 0.
        self._weights = slice(size + len(given.cones.firsts), size + len(given.cones.firsts) + nodes)
        self.logs, self._size = np.zeros(self._weights.stop + 1), size
        fixed, weight_of = len(self.logs) - 1, self._weights.start + fronts.owners
        square = given.square.plus(given.hessian(x))
        diagonal = np.bincount(square.rows, square.values * (square.rows == square.columns), size)
        linear, places = given.linear + given.gradient(x), np.arange(size)
        rows = given.inequalities.rows
        parts = [
            (given.equations.rows, given.equations.columns, 1.0, given.equations.values, 1.0),
            (self._units[rows], given.inequalities.columns, 1.0, given.inequalities.values, 1.0),
            (self._units, np.full(len(given.h), fixed), 1.0, given.h, BOUND_WEIGHT),
            (np.where(fronts.is_row, fixed, weight_of), places, 1.0, linear, 1.0),
            (weight_of, places, 2.0, diagonal, 1.0),
        ]
        columns = [
            np.concatenate(own) for own in zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
        ]
        kept = np.isfinite(columns[3]) & (columns[3] != 0)
        self._first, self._second, self._power, sizes, self._trust = (own[kept] for own in columns)
        self._sizes = np.log2(np.abs(sizes))
        self.evidence = self._added(self._first, self._trust) + self._added(
            self._second, self._trust * self._power**2
        )
        self._is_first = np.r_[fronts.is_row, np.ones(len(self.logs) - size, bool)]
        self._is_shared = np.zeros(len(self.logs), bool)
        self._is_shared[:size], self._is_shared[self._weights] = fronts.is_shared, True

    def _added(self, places: Array, values: Array) -> Array:
        return np.bincount(places, values, len(self.logs))

    def _moves(self) -> Array:
        """Return the change of each logarithm that would be best if it alone changed."""
        misfits = self._trust * (self._sizes + self.logs[self._first] + self._power * self.logs[self._second])
        pulls = self._added(self._first, misfits) + self._added(self._second, self._power * misfits)
        pulls[-1] = 0
        return np.asarray(-pulls / np.maximum(self.evidence, 1e-9))

    def improve(self, shared_too: bool) -> None:
        free = shared_too | ~self._is_shared
        rows = self._is_first.copy()
        rows[self._weights] = False
        weights = np.zeros(len(rows), bool)
        weights[self._weights] = True
        for _ in range(PASSES):
            for chosen in (rows, ~self._is_first, weights)[: 2 + shared_too]:
                self.logs += self._moves() * (chosen & free)

    def share(self, elimination: Elimination) -> float:
        """Average the opinions over the tree. Return the most that any node had to give way."""
        size, weights = self._size, self._weights
        own = self.logs[:size]
        totals = np.column_stack(
            [
                own * self.evidence[:size],
                own**2 * self.evidence[:size],
                self.evidence[:size],
                self._given.x0,
                self._given.has_x0,
            ]
        )
        trust = self.evidence[weights]
        sums = np.column_stack([self.logs[weights] * trust, self.logs[weights] ** 2 * trust, trust])
        riders = Riders(
            sums,
            np.zeros((len(sums), 0)),
            totals,
            lambda part: _mean_and_spread(totals[part, :3])[1].max(initial=0, keepdims=True),
        )
        found = elimination.up(None, np.zeros((size, 0)), riders)
        header = None
        if found is not None:
            weight, spread = _mean_and_spread(found[0][None])
            header = np.array([weight[0], max(spread[0], found[1][0])])
        means = np.column_stack(
            [_mean_and_spread(totals[:, :3])[0], totals[:, 3] / np.maximum(totals[:, 4], 1)]
        )
        self.logs[weights], dissent = elimination.spread(means, header)
        self.logs[:size] = np.where(self._is_shared[:size], means[:, 0], own)
        self.x0 = means[:, 1]
        return float(dissent)

    def system(self, given: Unscaled, fronts: Fronts) -> System:
        """Round to powers of 2, which scale without any error."""
        factors = np.exp2(np.round(np.clip(self.logs, -300, 300)))
        return System(
            given,
            factors[: self._size],
            factors[self._units],
            float(factors[self._weights.start]),
            fronts.is_row,
        )


def _mean_and_spread(totals: Array) -> tuple[Array, Array]:
    means, squares = (totals[:, :2] / np.maximum(totals[:, 2:], 1e-9)).T
    return means.copy(), 2 * np.sqrt(np.maximum(squares - means**2, 0))


def scaled(given: Unscaled, fronts: Fronts, elimination: Elimination) -> tuple[System, Array]:
    """Return the system in good units, and the holders' mean of x0.

    That takes one sweep, and a few more if the user's units are far off.
    """
    fit = _Fit(given, fronts)
    for _ in range(MOST_SWEEPS):
        fit.improve(shared_too=True)
        if fit.share(elimination) <= DISSENT:
            break
    fit.improve(shared_too=False)
    return fit.system(given, fronts), fit.x0
