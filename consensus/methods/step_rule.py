"""A step that is a function of the iteration."""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Real
from typing import Any, Self

from consensus.errors import InputError, users_traceback

#: The iterations at which two rules are compared, as on resuming a checkpoint.
SAMPLED = (0, 1, 10, 100)


class StepRule(float):
    """As a number it is the first step, so whatever takes a fixed step takes it too."""

    _function: Callable[[int], Any]

    def __new__(cls, function: Callable[[int], Any]) -> Self:
        rule = super().__new__(cls, _called(function, 0))
        rule._function = function
        return rule

    def at(self, iteration: int) -> float:
        """Return the step that follows this many iterations."""
        return _called(self._function, iteration)

    def __str__(self) -> str:
        steps = []
        for iteration in SAMPLED:
            try:
                steps.append(f"{self.at(iteration):.6g}")
            except InputError:  # a rule need not reach past its run
                break
        return f"{', '.join(steps)}, ..."


def _called(function: Callable[[int], Any], iteration: int) -> float:
    try:
        step = function(iteration)
    except Exception as error:
        raise InputError(
            f"tau({iteration}) raised {type(error).__name__}: {error}. Iterations count from 0"
            + users_traceback(error)
        ) from None
    if not isinstance(step, Real) or not 0 < float(step) < math.inf:
        raise InputError(f"tau({iteration}) must be a number above 0, not {step!r}")
    return float(step)
