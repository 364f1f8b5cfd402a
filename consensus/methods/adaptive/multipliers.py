"""A multiplier z on each directed edge, which the neighbour's messages correct.

i → j:  m = 2 M xᵢ − zᵢⱼ;   zⱼᵢ += α (m − zⱼᵢ) if it arrives

With M = C Cᵀ, all are kept and sent as C⁻¹z, in which every direction matters alike. Under a codec the
message is the correction m − zⱼᵢ, which shrinks as the method converges, so the sender keeps a copy of zⱼᵢ.
A metric of low rank r has a C of d + r columns, and so that many numbers in a message.
"""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from consensus.arrays import Array, plus_multiple, reflected, times, transposed_times
from consensus.errors import log
from consensus.methods.adaptive.damping import LEAST_RELAXATION, Damping
from consensus.methods.adaptive.factors import solved
from consensus.methods.problem import Problem
from consensus.network.graph import IN
from consensus.network.links import Copies
from consensus.problem.low_rank import Frame
from consensus.saved import Saved

#: A codec that decodes more than this many times the best multiple of a correction overshoots.
OVERSHOOT = 1.25


class EdgeMultipliers:
    """The multipliers on this process's edges, and the messages that correct them."""

    _saved: ClassVar[Saved] = {
        "multipliers held": ("edge", "held"),
        "multipliers newest": ("edge", "newest"),
        "multipliers copy": ("edge", "copy"),
        "multipliers alpha": ("shared", "alpha"),
        "multipliers encoded": ("shared", "encoded"),
        "damping energy": ("edge", "damping.energy"),
        "damping record": ("node", "damping.record"),
    }

    def __init__(self, problem: Problem, factors: Array, alpha: float, frame: Frame | None = None) -> None:
        if not 0 < alpha < 1:
            raise problem.refusal(f"alpha must lie between 0 and 1, not {alpha}")
        self._network, self._links = problem.network, problem.network.links
        self.factors = factors
        self.alpha = alpha
        self.frame = frame or Frame.empty(problem.g.dim)
        #: zᵢⱼ as node i uses it, and as it will be once the delayed messages have arrived.
        self.held = self.newest = self._used(self._whitened(problem.first))
        self.encoded = self._suits_codec()
        self.copy = np.zeros((len(factors), self.held.shape[1] * self.encoded))
        if self.encoded and problem.warm_start is not None:  # a point that both ends know needs no message
            self.held = self.newest = self._used(
                self._whitened(np.tile(problem.warm_start.mean, (problem.g.count, 1)))
            )
            self.copy = self.held.copy()
        elif self.encoded:
            self.copy = self.held.copy() if problem.starts_alike else self._links.deliver(self.held)
        self.damping = Damping(self._network, alpha)

    def _suits_codec(self) -> bool:
        """Shorten α for a codec that overshoots, and give up one that would leave too little of it."""
        if (coding := self._links.coding) is None:
            return False
        if (best := coding.quality(self.held.shape[1])[0]) * OVERSHOOT >= 1:
            return True
        suits = best * self.alpha >= LEAST_RELAXATION
        self.alpha *= best if suits else 1
        if self._network.nodes[0] == 0:
            cure = f"alpha falls to {self.alpha:.2g}" if suits else "messages now travel uncompressed"
            log.warning("%s would make the residual grow, so %s", coding.codec, cure)
        return suits

    def _whitened(self, x: Array) -> Array:
        return transposed_times(self.factors, self.frame.lifted(x).take(self._network.tails, axis=0))

    def _used(self, by_edge: Array) -> Array:
        in_use = self._links.in_use
        return by_edge if in_use is None else by_edge * in_use

    def pull(self, centre: Array) -> Array:
        """Return Σⱼ (M centre − zᵢⱼ), the linear term of the local problem around `centre`."""
        by_edge = times(self.factors, self._whitened(centre) - self.held)
        return self.frame.lowered(self._network.sum_edges(self._used(by_edge)))

    def forces(self, x: Array) -> Array:
        """Return C⁻¹ of the force that each edge exerts on its node."""
        return self._used(self.held - self._whitened(x))

    def exchange(self, x: Array, iteration: int) -> None:
        """Correct the multipliers, in one round."""
        self._round(reflected(self.held, self._whitened(x)))
        self.take_in()
        self.damping.after(iteration + 1)

    def take_in(self) -> None:
        while self._links.pace.has_backlog():
            self._round(self.held)

    def release(self) -> None:
        self._links.pace.release(self.take_in)

    def _round(self, message: Array) -> None:
        before = self.newest
        if self.encoded:
            correction = self.damping.damped(self._used(message - self.copy), self._links.pace.speaks)
            (self.copy, self.newest), *_ = self._links.correct(
                Copies(self.copy, before), correction, self.alpha
            )
        else:
            correction = self._links.arrived(self._links.send(message)[0] - before, IN)
            self.newest = plus_multiple(before, self.alpha, self.damping.damped(correction))
        self.held = self._links.late("z", self.newest, lambda: before)

    def change_factors(self, factors: Array, x: Array) -> None:
        """Change the metric and keep each edge's force, by z += (M⁺ − M) x at an x that both ends know."""
        old, self.factors = self.factors, factors
        self.damping.forget()
        if self.encoded:
            force = solved(factors, times(old, (self.newest - self.copy) / 2))
            point = transposed_times(solved(old, factors), (self.newest + self.copy) / 2)
            self.newest, self.copy = point + force, point - force
        else:
            force = self.newest - transposed_times(old, self.frame.lifted(x)[self._network.tails])
            self.newest = self._whitened(x) + solved(factors, times(old, force))
        self.held = self.newest
        self._links.forget("z")
