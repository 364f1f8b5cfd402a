"""A multiplier z on each directed edge, which the neighbour's messages correct.

i → j:  m = 2 M xᵢ − zᵢⱼ;   zⱼᵢ += α (m − zⱼᵢ) if it arrives

With M = C Cᵀ, all are kept and sent as C⁻¹z, in which every direction matters alike. Under a codec the
message is the correction m − zⱼᵢ, which shrinks as the method converges, so the sender keeps a copy of zⱼᵢ.
A metric of low rank r has a C of d + r columns, and so that many numbers in a message.
"""

from __future__ import annotations

import math

import numpy as np

from consensus.arrays import Array, dots, times
from consensus.errors import log
from consensus.methods.adaptive.factors import solved, transposed
from consensus.methods.problem import Problem
from consensus.network.conditions.draws import OUT
from consensus.network.conditions.pace import UnpacedLinks
from consensus.network.links import Links
from consensus.problem.low_rank import Frame

#: The rounds between two looks at the corrections, each of which is a reduction. They double from the
#: first to the second, so that a codec which fails at once is caught before x overflows.
SHORTEST_WINDOW, LONGEST_WINDOW = 4, 64
#: Over perfect links their squared norm never grows. Under a codec or a schedule it wavers by less.
GROWTH = 10.0
#: A new metric may raise it by this factor too.
JOLT = 100.0
#: Corrections below this share of the multipliers are the local solvers' rounding, and may waver freely.
ROUNDING = 1e-11
#: Halving α makes up for twice the variance in a codec. One that fails below this is given up.
LEAST_RELAXATION = 0.05


class EdgeMultipliers:
    #: What a method that holds this as `z` has to save.
    EDGE_STATE = tuple(f"z.{name}" for name in ("held", "newest", "copy", "energy"))
    SHARED_STATE = tuple(f"z.{name}" for name in ("alpha", "encoded", "least", "window", "due"))

    def __init__(
        self, problem: Problem, links: Links, factors: Array, alpha: float, frame: Frame | None = None
    ) -> None:
        if not 0 < alpha < 1:
            raise problem.refusal(f"alpha must lie between 0 and 1, not {alpha}")
        self._links, self._network, self.factors, self.alpha = links, links.network, factors, alpha
        self.encoded, self.frame = links.codec is not None, frame or Frame.empty(problem.g.dim)
        #: zᵢⱼ as node i uses it, and as it will be once the delayed messages have arrived.
        self.held = self.newest = self._used(self._whitened(problem.x0))
        self.copy = np.zeros((len(factors), self.held.shape[1] * self.encoded))
        if self.encoded and problem.largest(np.abs(problem.x0)):
            self.copy = links.deliver(self.held)
        #: Under a codec, each edge's squared corrections since the last look; else its last one.
        self.energy, self.least = np.full(len(factors), 0 if self.encoded else math.inf, float), math.inf
        self.window = self.due = self._rounds(SHORTEST_WINDOW)

    def _rounds(self, crossings_of_an_edge: int) -> int:
        return round(crossings_of_an_edge * self._links.slowness)

    def _whitened(self, x: Array) -> Array:
        return times(transposed(self.factors), self.frame.lifted(x).take(self._network.tails, axis=0))

    def _used(self, by_edge: Array) -> Array:
        in_use = self._links.in_use
        return by_edge if in_use is None else by_edge * in_use

    def pull(self, centre: Array) -> Array:
        """Σⱼ (M centre − zᵢⱼ): the linear term of the local problem, written around `centre`."""
        by_edge = times(self.factors, self._whitened(centre) - self.held)
        return self.frame.lowered(self._network.sum_edges(self._used(by_edge)))

    def forces(self, x: Array) -> Array:
        """C⁻¹ of the force that each edge exerts on its node."""
        return self._used(self.held - self._whitened(x))

    def exchange(self, x: Array, iteration: int) -> None:
        """One round."""
        self._round(2 * self._whitened(x) - self.held)
        self.take_in()
        if (self.encoded or self._links.ordered) and iteration + 1 == self.due:
            self._watch(iteration + 1)

    def take_in(self) -> None:
        while self._links.has_backlog():
            self._round(self.held)

    def release(self) -> None:
        """From here on nobody waits, so no reduction can watch the corrections."""
        assert isinstance(self._links, UnpacedLinks)
        self._links.release(self.take_in)
        self.due = 0

    def _round(self, message: Array) -> None:
        before = self.newest
        if self.encoded:
            correction = message - self.copy
            told, heard, arrives = self._links.correct(correction)
            self.copy = self.copy + self.alpha * np.where(arrives[:, OUT, None], told, 0)
            self.newest = before + self.alpha * heard
            self.energy += dots(correction, self._used(correction))
        else:
            heard, arrived = self._links.send(message)
            correction = arrived * (heard - before)
            self.newest = before + self.alpha * correction
            if self._links.ordered:
                self.energy = np.where(arrived[:, 0], dots(correction, correction), self.energy)
        self.held = self._links.late("z", self.newest, lambda: before)

    def _watch(self, iterations: int) -> None:
        """Fall back to shorter steps, and at last to uncompressed messages, if the corrections grow."""
        in_use = self._links.in_use
        own = self.energy.sum(where=in_use is None or in_use[:, 0]) / (self.window if self.encoded else 1)
        energy, size = self._network.sum([own, np.vdot(self.held, self.held)])
        if self.encoded:
            self.energy = np.zeros(len(self.energy))
        calm = energy <= max(GROWTH * self.least, ROUNDING**2 * size)
        self.window = (
            min(2 * self.window, self._rounds(LONGEST_WINDOW)) if calm else self._rounds(SHORTEST_WINDOW)
        )
        self.due = iterations + self.window
        if calm:
            self.least = min(self.least, float(energy))
            return
        cause, self.least = self._links.codec if self.encoded else "this schedule", float(energy)
        if self.alpha / 2 >= LEAST_RELAXATION:
            self.alpha /= 2
            cure = f"alpha falls to {self.alpha:.2g}"
        elif self.encoded:
            self.alpha, self.encoded, cure = 0.5, False, "messages now travel uncompressed"
            self.energy, self.least = np.full(len(self.energy), math.inf), math.inf
        else:
            return
        if self._network.nodes[0] == 0:
            log.warning("the residual grew under %s by iteration %d, so %s", cause, iterations, cure)

    def change_factors(self, factors: Array, x: Array) -> None:
        """z += (M⁺ − M) x keeps each edge's force. Where there are copies, x is one that both ends know."""
        old, self.factors, self.least = self.factors, factors, JOLT * self.least
        if self.encoded:
            force = solved(factors, times(old, (self.newest - self.copy) / 2))
            point = times(transposed(solved(old, factors)), (self.newest + self.copy) / 2)
            self.newest, self.copy = point + force, point - force
        else:
            force = self.newest - times(transposed(old), self.frame.lifted(x)[self._network.tails])
            self.newest = self._whitened(x) + solved(factors, times(old, force))
        self.held = self.newest
        self._links.forget("late z")
