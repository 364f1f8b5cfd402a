"""Keeps each node's factors across an update that leaves its matrices as they were.

Users change their arrays in place, so the old matrices cannot be compared with the new. Their marks can.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from consensus.arrays import Array, diagonal, probe
from consensus.problem.composite import Composite
from consensus.problem.solvers.budget import expects_updates

T = TypeVar("T")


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
    earlier, factors = f.warm.factors.pop(name, (marks[:, :0], None))
    changed = (earlier != marks).any(axis=1) if earlier.shape == marks.shape else None
    if changed is None or changed.all() or (renew is None and changed.any()):
        factors = make()
    elif renew is not None:
        factors = renew(factors, changed)
    f.warm.factors[name] = marks, factors
    found: T = factors
    return found


def _marks(f: Composite, metric: Array) -> Array:
    """Return a row for each node that changes with any of its matrices. Columns stay apart, as units do."""
    total = f.with_square(metric)
    parts = [probe(f.dim) @ total, diagonal(total)] if total.ndim == 3 else [total]
    if f.rows is not None:
        parts.append(f.rows.marks())
    if f.loss is not None and not f.squares:
        parts.append(f.loss.table(f.targets)[:, 1:3].sum(axis=1))
    return np.concatenate([np.broadcast_to(own, (f.count, own.shape[1])) for own in parts], axis=1)
