"""Decentralized stochastic gradient descent. It is exact only with a step that decays.

x ← prox_{τr}(x − τ∇f(x)),  `local_steps` times
x⁺ = W x,  where W is doubly stochastic, and on a directed graph not symmetric

With `momentum`, each node follows its own velocity in place of its gradient.
"""

from __future__ import annotations

from consensus.arrays import Array
from consensus.methods.rivals.local_steps import LocalSteps
from consensus.methods.rivals.velocity import Velocity


class Dsgd(LocalSteps, paper_names={"gamma": "tau", "beta": "momentum"}):
    """Local stochastic gradient steps, each stretch followed by one round of mixing."""

    name = "dsgd"
    paper = "Lian and others 2017; Koloskova, Loizou, Boreiri, Jaggi and Stich 2020"
    needs = ("balanced edges",)
    node_state = ()
    exact = False
    momentum = 0.0

    def start(self) -> None:
        self._velocity = Velocity(self, self.momentum)

    def shed_rounding(self) -> None:
        """Do nothing, as the velocity fades, and its rounding with it."""

    def _direction(self, x: Array) -> Array:
        return self._velocity.of(self.smooth.gradient(x))

    def step(self) -> None:
        self.x = self.mix(self._stepped(self.x))
