"""Reads the relative units of a node's variables off its coefficients, for guesses that have no unit."""

from __future__ import annotations

import numpy as np

from consensus.arrays import Array, diagonal
from consensus.problem.composite import Composite

#: Coefficients whose logarithms have a larger standard deviation are in mixed units. Normal draws have 1.1.
MIXED = 1.6


def _coefficients(f: Composite) -> list[Array | float]:
    """Return, for each kind of coefficient, its size for each variable. All shrink as a variable grows."""
    f = f.in_any_metric()
    found: list[Array | float] = [np.abs(f.linear), f.l1, 1 / (f.upper - f.lower)]
    if f.square is not None:
        found.append(np.sqrt(np.abs(diagonal(f.square))))
    if f.rows is not None:
        found.append(np.sqrt(f.rows.column_squares(np.ones((f.count, 1)))))
    return found + [term.unit_weights() for term in f.others if term.takes_diagonal_steps]


def weights(f: Composite) -> Array:
    """Return 1 over each variable's unit, with a geometric mean of 1.

    They are all 1 if the units are alike.
    """
    total, sources = np.zeros((2, f.count, f.dim))
    with np.errstate(divide="ignore", invalid="ignore"):
        for sizes in _coefficients(f):
            logs = np.broadcast_to(np.log(sizes), total.shape)
            known = np.isfinite(logs)
            mean = np.where(known, logs, 0).sum(axis=1, keepdims=True) / known.sum(axis=1, keepdims=True)
            total += np.where(known, logs - mean, 0)
            sources += known
    logs = total / np.maximum(sources, 1)
    return np.asarray(np.exp(logs * (logs.std(axis=1, keepdims=True) > MIXED)))


def excess(f: Composite) -> Array:
    """Return the factor by which mixed units inflate the norm of a node's row of coefficients."""
    return np.asarray(np.sqrt((weights(f) ** 2).mean(axis=1)))
