"""The small observers: a user's callback, and the progress bar."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from consensus.driver.loop import Loop, Observer
from consensus.driver.progress import ProgressBar

Seen = TypeVar("Seen")


class Callback(Observer, Generic[Seen]):
    """After every iteration, shows `callback` what `view` makes of the method. True asks to stop."""

    def __init__(self, callback: Callable[[Seen], object], view: Callable[[Loop], Seen]) -> None:
        self._callback, self._view = callback, view

    def due(self, iteration: int) -> int:
        return iteration + 1

    def observe(self, loop: Loop) -> None:
        answer = self._callback(self._view(loop))
        loop.asked_to_stop |= answer is True or answer is np.True_


class Progress(Observer):
    """The bar fills with the digits gained, or with the iterations used if that is further."""

    def __init__(self, bar: ProgressBar, goal: float) -> None:
        self._bar, self._goal = bar, goal

    def observe(self, loop: Loop) -> None:
        if self._bar.is_due:
            error, goal = loop.error, self._goal
            digits = math.log(error) / math.log(goal) if 0 < error < 1 and 0 < goal < 1 else 0
            text = f"iteration {loop.iteration:,}" + ("" if math.isnan(error) else f", error {error:.1e}")
            self._bar.update(max(digits, loop.iteration / loop.cap), text)
