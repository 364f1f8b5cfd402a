"""Finds the node at which values first stopped being finite, before its neighbours caught that from it."""

from __future__ import annotations

import math
from contextlib import AbstractContextManager

import numpy as np

from consensus.arrays import dots
from consensus.methods import Method
from consensus.problem.foreign import Foreign


class Divergence:
    """Watches for values that are not finite.

    Looking after every step would slow the fastest iterations by a tenth. Built-in arithmetic cannot
    leave the finite numbers without raising a processor flag, so only users' code is always looked at.
    """

    def __init__(self, method: Method) -> None:
        self._method = method
        foreign = any(
            isinstance(term, Foreign) for piece in method.problem.pieces for _, term in piece.whole.terms()
        )
        self.suspected = self._always = foreign or not type(method).__module__.startswith("consensus.")
        #: The iteration, minus the node's largest entry, and its row. The least of these came first.
        self.first: tuple[float, float, int] = (math.inf, 0.0, 0)

    def watching(self) -> AbstractContextManager[object]:
        return np.errstate(all="ignore", over="call", invalid="call", call=self._suspect)

    def _suspect(self, kind: str, flag: int) -> None:
        self.suspected = True

    def look(self) -> None:
        x = self._method.x
        if self.first[0] == math.inf and not math.isfinite(np.vdot(x, x)):
            sizes = np.nan_to_num(np.abs(x).max(axis=1), nan=np.inf, posinf=np.inf)
            if not np.isfinite(dots(x, x)).all():
                self.first = self._method.network.iteration, -float(sizes.max()), int(sizes.argmax())
        self.suspected = self._always
