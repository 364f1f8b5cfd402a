"""What all methods have in common."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from consensus.arrays import Array
from consensus.methods.problem import Problem


class Method:
    """An endless iterator over this process's rows of x. Subclasses write `step`, and usually `start`.

    A checkpoint saves every public attribute that is a number, or an array with one row per node.
    """

    name: ClassVar[str] = "method"
    #: The edge weights to use unless the user chooses.
    weights: ClassVar[str] = "unit"
    #: Whether `compare(tune=True)` searches for this method's tau.
    tunable: ClassVar[bool] = True
    #: Whether every node speaks in every iteration.
    synchronous: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        cls.name = vars(cls).get("name", cls.__name__)

    def __init__(self, problem: Problem, tau: float | None = None, lam: float | None = None) -> None:
        self.problem, self.network, self.g, self.h = problem, problem.network, problem.g, problem.h
        self.x = problem.x0
        self.k = 0
        with self.network.setup():
            self.tau, self.lam = self.choose_steps(tau, lam)
            self.start()

    def choose_steps(self, tau: float | None, lam: float | None) -> tuple[float, float]:
        """Fill in the steps that were left out, and refuse those that break the method's condition."""
        return tau or 1 / self.problem.scale, lam or 1 / (self.network.facts.norm or 1)

    def start(self) -> None:
        """Create the state. Exchanges made here count as set-up."""

    def step(self) -> None:
        raise NotImplementedError

    def __iter__(self) -> Iterator[Array]:
        while True:
            self.step()
            yield self.x

    @property
    def average(self) -> Array:
        """The running average s, for the methods that keep one; else x."""
        return np.asarray(getattr(self, "s", self.x))

    def descend(self, x: Array) -> Array:
        """A gradient step on the smooth term h."""
        return x if self.h is None else x - self.tau * self.h.gradient(x)

    def tension(self, x: Array) -> Array:
        """The gradient of the disagreement that the method minimizes when the nodes cannot agree."""
        return self.network.laplacian(x)

    def patience(self) -> float:
        """The iterations in which the slowest part of the error is expected to shrink e times."""
        least = self.problem.curvatures[0]
        return 1 / (self.tau * least) if least else 0.0

    def state(self) -> dict[str, Any]:
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return {
            name: value
            for name, value in public.items()
            if isinstance(value, int | float)
            or (isinstance(value, np.ndarray) and value.shape[:1] == (self.network.rows,))
        }

    def restore(self, state: dict[str, Any]) -> None:
        vars(self).update(state)

    def refuse_smooth_term(self) -> None:
        if self.h is not None:
            raise self.problem.refusal(f"{self.name} takes no smooth term h: add it to g, or use primal")
