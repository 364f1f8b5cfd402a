"""Heavy-ball momentum at each node, as PyTorch's SGD has it: v⁺ = momentum · v + gradient."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from consensus.arrays import Array
from consensus.methods.base import Method
from consensus.saved import Saved


class Velocity:
    """The fading sum of each node's gradients."""

    _saved: ClassVar[Saved] = {"velocity": ("node", "rows")}

    def __init__(self, method: Method, momentum: float) -> None:
        if not 0 <= momentum < 1:
            raise method.problem.refusal(f"momentum must be at least 0 and below 1, not {momentum}")
        self._momentum = momentum
        self.rows = np.zeros(method.x.shape if momentum else (len(method.x), 0))

    def of(self, gradient: Array) -> Array:
        """Add a gradient, and return the direction of the step."""
        if not self._momentum:
            return gradient
        self.rows = self._momentum * self.rows + gradient
        return self.rows.copy()
