"""Keeps each node's factors across an update that leaves its matrices as they were.

Users change their arrays in place, so the old matrices cannot be compared with the new. Their marks can.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from consensus.arrays import CACHED_NUMBERS, Array, diagonal, probe
from consensus.problem.composite import Composite
from consensus.problem.solvers.budget import expects_updates

T = TypeVar("T")
NOTHING: tuple[list[Array], Any] = [], None


def reused(
    f: Composite,
    name: str,
    metric: Array,
    make: Callable[[], T],
    renew: Callable[[T, Array], T] | None = None,
) -> T:
    """Return the factors of f's curvature plus the metric, from `make` unless earlier ones still serve.

    `renew` gets the earlier factors and the nodes whose matrices have changed, and factors only those.
    """
    if not expects_updates():
        return make()
    marks = _marks(f, metric)
    earlier, factors = f.warm.factors.pop(name, NOTHING)
    changed = _changed(earlier, marks, f.count) if earlier else None
    count = f.count if changed is None else np.count_nonzero(changed)
    if changed is None or count == f.count or (renew is None and count):
        factors = make()
    elif renew is not None:
        factors = renew(factors, changed)
    f.warm.factors[name] = marks, factors
    found: T = factors
    return found


def _marks(f: Composite, metric: Array) -> list[Array]:
    """Return rows by node that change with any of its matrices. Columns stay apart, as their units may."""
    marks = [] if f.rows is None else [f.rows.marks()]
    if f.loss is not None and not f.squares:
        marks.append(f.loss.table(f.targets)[:, 1:3].sum(axis=1))
    total = f.with_square(metric)
    if total.size <= CACHED_NUMBERS or total.ndim == 2:
        return [*marks, total.reshape(len(total), -1).copy()]
    return [*marks, probe(f.dim) @ total, diagonal(total).copy()]


def _changed(earlier: list[Array], marks: list[Array], count: int) -> Array | None:
    """Return which nodes' marks differ, or None if all do."""
    changed = np.zeros(count, bool)
    for old, new in zip(earlier, marks, strict=False):
        if old.shape != new.shape or np.count_nonzero(differs := old != new) == new.size:
            return None
        changed |= differs.any(axis=1)
    return changed
