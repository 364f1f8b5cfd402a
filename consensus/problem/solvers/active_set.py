"""A quadratic beside L1 and boxes, by a primal-dual active set: guess the piece, solve on it, check."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from consensus.arrays import Array, diagonal, plus, times
from consensus.problem import curvature
from consensus.problem.composite import Composite
from consensus.problem.solvers.newton import Newton
from consensus.problem.solvers.reuse import reused
from consensus.problem.solvers.systems import System

#: From the last solve's piece, one or two guesses are usual, and a dozen are rare. Then Newton's method,
#: which cannot cycle, takes over.
GUESSES = 16


class _Piece(NamedTuple):
    #: ±1 for a free coordinate, by the sign of its L1 term; 0 at a kink, and ±2 at a bound.
    sides: Array
    free: Array
    #: The gradient of the L1 term.
    pull: Array


class ActiveSet:
    """For an f whose smooth terms are quadratic, and whose d × d matrices may be held."""

    def __init__(self, f: Composite, metric: Array) -> None:
        self._f, self._metric = f, metric
        self._matrices = plus(curvature.matrices(f, slice(None), np.ones((f.count, 1))), metric)
        self._scales = 1 / diagonal(self._matrices)
        self._system = reused(
            f,
            "active set",
            metric,
            lambda: System(self._matrices, None, "rarely"),
            lambda system, changed: system.renewed(self._matrices, None, changed),
        )
        self._kinks = np.broadcast_to(f.l1 > 0, self._scales.shape)
        self._separable = f.separable_part()
        self._ones = np.ones((f.count, 1))
        #: The piece for which the system is still prepared.
        self._last: _Piece | None = None

    @cached_property
    def _newton(self) -> Newton:
        return Newton(self._f, self._metric)

    def _sides(self, z: Array) -> Array:
        f, sides = self._f, np.where(self._kinks, np.sign(z), 1)
        return np.where(z == f.lower, -2, np.where(z == f.upper, 2, sides)) if f.lower.ndim else sides

    def _enter(self, sides: Array, going: Array) -> _Piece:
        free = np.abs(sides) == 1
        self._system.prepare(self._ones, free, going)
        return _Piece(sides, free, self._f.l1 * sides)

    def __call__(self, x: Array, w: Array | float) -> Array:
        f, matrices, going = self._f, self._matrices, np.ones(len(x), bool)
        z = f.warm["z"] if "z" in f.warm else f.clip(x)
        gradient = w + f.gradient(x) + times(matrices, z - x)
        sides, last, self._last = self._sides(z), self._last, None
        piece = last if last and (last.sides == sides).all() else self._enter(sides, going)
        wanted, fewest = piece.free, np.full(len(x), np.inf)
        for _ in range(GUESSES):
            step = self._system.solve((gradient + piece.pull) * wanted)
            z, gradient = z - step, gradient - times(matrices, step)
            guess = self._separable.closed_prox(z - self._scales * gradient, self._scales)
            if f.l1.ndim:  # one that crosses its kink rests there first, which prevents most cycles
                guess = np.where(guess * piece.pull * piece.free < 0, f.clip(np.zeros(z.shape)), guess)
            sides = self._sides(guess)
            changes = (sides != piece.sides) & going[:, None]
            if not changes.any():
                self._last = piece
                break
            counts = changes.sum(axis=1)
            going = counts > 0
            circling = going & (counts >= fewest)
            if circling.any():
                changes &= ~circling[:, None] | piece.free | self._most_pressed(guess - z, piece)
            # A node that once made no progress stays careful.
            fewest = np.where(circling, 0, counts)
            piece = self._enter(np.where(changes, sides, piece.sides), going)
            wanted, moved = piece.free & going[:, None], np.where(changes & ~piece.free, guess, z)
            z, gradient = moved, gradient + times(matrices, moved - z)
        else:
            z = np.where(going[:, None], self._newton(x, w), z)
        f.warm["z"] = z
        return z

    def _most_pressed(self, move: Array, piece: _Piece) -> Array:
        """Of each node's fixed coordinates, the one that gains most by its release.

        Releasing one at a time breaks most cycles of block pivoting (Júdice and Pires 1994).
        """
        gains = move**2 / self._scales * ~piece.free
        return np.asarray(np.arange(move.shape[1]) == gains.argmax(axis=1, keepdims=True))
