"""What the methods share that take several gradient steps between two rounds."""

from __future__ import annotations

from consensus.arrays import Array
from consensus.methods.rivals.mixing import MixingMethod


class LocalSteps(MixingMethod):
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
            x = move if self.problem.is_smooth else self.nonsmooth.prox(move, self._step)
        return x


class OnServer(LocalSteps, has_lam=False):
    """The server is a global reduction, and is priced as one."""

    needs = ()

    def choose_steps(self, tau: float | None, lam: float | None) -> tuple[float, float]:
        if self.network.conditions.codec:
            raise self.problem.refusal(f"{self.name} sends only reductions, which no codec packs: use dsgd")
        return super().choose_steps(tau, None)[0], 1.0

    def default_lam(self) -> float:
        return 1 / (self.network.facts.norm or 1)
