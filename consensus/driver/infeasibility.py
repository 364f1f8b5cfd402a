"""Proves that the nodes' constraint sets have no common point."""

from __future__ import annotations

import numpy as np

from consensus.arrays import dots
from consensus.methods import Method

#: The proof covers every point within about this many times the iterates' size.
REACH = 1e4


def is_infeasible(method: Method, size: float) -> bool:
    """Farkas's lemma, with the prox in place of a support function.

    The tensions y_i add up to zero, so a common point z would give Σ⟨y_i, z⟩ = 0. Each node pushes x_i
    far along −y_i and projects back onto its set. If Σ⟨y_i, z_i⟩ stays positive, there is no such point.
    Sets that merely touch always let the sum fall, so a slow problem is never mistaken for this.
    """
    network, x = method.network, method.x
    with network.setup():
        y = method.tension(x)
    strain = float(network.sum([dots(y, x).sum()])[0])
    if not strain > 0:
        return False
    push = (REACH * size) ** 2 / strain
    sets = method.problem.g.only(lambda term: term.constrains)
    # A user's function may be finite too; so small a step leaves only its domain to act.
    z = sets.prox(x - push * y, 1e-10 / method.problem.scale)
    remaining, rounding = network.sum([dots(y, z).sum(), 1e-12 * np.abs(y * z).sum()])
    return bool(remaining > strain / 2 + rounding)
