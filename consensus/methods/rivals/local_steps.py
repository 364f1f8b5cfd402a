"""What the methods share that take several gradient steps between two rounds."""

from __future__ import annotations

from consensus.arrays import Array
from consensus.methods.rivals.mixing import MixingMethod

#: From a step that halves in ten iterations to one that does in a thousand.
DECAYS = {"decay": (1e-3, 1e-2, 1e-1)}


class LocalSteps(MixingMethod, tried_from_zero=DECAYS):
    """A method that takes `local_steps` gradient steps in an iteration."""

    local_steps = 1
    #: The step of iteration k is τ / (1 + decay · k).
    decay = 0.0

    def choose_steps(self, tau: float | None, lam: float | None) -> tuple[float, float]:
        if self.local_steps < 1 or self.local_steps % 1 or self.decay < 0:
            raise self.problem.refusal(
                f"{self.name} needs whole local_steps above 0, and a decay of at least 0"
            )
        return super().choose_steps(tau, lam)

    def safe_step(self, lowest: float) -> float:
        return 1.0

    def has_lasting_noise(self) -> bool:
        return super().has_lasting_noise() and not self.decay

    @property
    def _step(self) -> float:
        return self.tau / (1 + self.decay * self.iteration)

    def _direction(self, x: Array) -> Array:
        """Return, as a new array, the direction against which a local step goes."""
        return self.smooth.gradient(x)

    def _stepped(self, x: Array, correction: Array | None = None) -> Array:
        for _ in range(int(self.local_steps)):
            move = self._direction(x)
            move = move if correction is None else move + correction
            move *= -self._step
            move += x
            x = move if self.problem.is_smooth else self._prox(move)
        return x

    def _prox(self, v: Array) -> Array:
        return self.nonsmooth.prox(v, self._step)
