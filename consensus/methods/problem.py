"""What a method is given, and the few global figures from which it may choose its steps."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from consensus.arrays import Array, Operator, norms
from consensus.caching import collective_property
from consensus.errors import InputError
from consensus.network.base import Network
from consensus.problem import curvature
from consensus.problem.lipschitz import lipschitz
from consensus.problem.local import LocalFunctions
from consensus.problem.solvers.descent import Solver

MetricKind = Literal["full", "low-rank", "diagonal", "scalar"]
Stopping = Literal["global", "neighbours"]
#: Lengths are counted by their power of 2, from 1e-100 to 1e100.
OCTAVES = 333


class Norm(NamedTuple):
    """Default steps rest on the upper bound. A user's step is refused only on the lower one."""

    symbol: str
    upper: float
    lower: float


@dataclass
class Problem:
    """Each figure costs one reduction when first used, so every rank must use the same ones."""

    g: LocalFunctions
    h: LocalFunctions | None
    network: Network
    x0: Array
    seed: int = 0
    gamma: float | None = None
    beta: float | None = None
    metric: MetricKind | None = None
    stopping: Stopping = "global"

    @cached_property
    def smooth(self) -> SmoothPart:
        return SmoothPart(self)

    @cached_property
    def nonsmooth(self) -> LocalFunctions:
        return self.g.only(lambda term: not term.smooth)

    @collective_property
    def is_smooth(self) -> bool:
        return not self.largest(self.g.any(lambda f: not f.smooth))

    @cached_property
    def whole(self) -> LocalFunctions:
        """g + h"""
        return self.g.plus(self.h)

    def local_solver(self, metric: Array | float) -> Solver:
        stack = np.array(metric, dtype=float)
        return self.whole.solver(
            stack if stack.ndim > 1 else np.full((self.g.count, 1), stack.reshape(-1, 1))
        )

    @property
    def solved(self) -> dict[str, LocalFunctions]:
        """The sums whose local problems a method may solve."""
        return {"": self.g, "nonsmooth": self.nonsmooth} | ({"whole": self.whole} if self.h else {})

    def warm_starts(self) -> dict[str, Array]:
        """Where the iterative local solvers ended, which an exact resumption needs."""
        return {f"{part}/{key}": a for part, f in self.solved.items() for key, a in f.warm_starts().items()}

    def restore_warm_starts(self, starts: dict[str, Array]) -> None:
        for name, start in starts.items():
            part, _, key = name.rpartition("/")
            self.solved[part].restore_warm_starts({key: start})

    @property
    def operators(self) -> tuple[Operator, Operator]:
        """A and Aᵀ of the constraint A x = 0."""
        return self.network.laplacian, self.network.laplacian

    def norm(self, power: int) -> Norm:
        """The norm in the step condition of a method that applies L `power` times per iteration."""
        facts = self.network.facts
        return Norm("||L||" if power == 1 else "||L||^2", facts.norm**power, facts.norm_floor**power)

    @collective_property
    def length(self) -> float:
        """The median distance from x0 to where a set or a norm bends; 0 if nothing does.

        A median, since a loose bound or an outlier says nothing of the solution.
        """
        lengths = [term.lengths(self.x0[rows]).ravel() for rows, term in self.g.terms()]
        found = np.concatenate([*lengths, []])
        octaves = np.clip(np.round(np.log2(found[found > 0])).astype(int), -OCTAVES, OCTAVES)
        counts = self.network.sum(np.bincount(octaves + OCTAVES, minlength=2 * OCTAVES + 1))
        return (
            2.0 ** int(np.searchsorted(counts.cumsum(), counts.sum() / 2) - OCTAVES) if counts.any() else 0.0
        )

    @collective_property
    def guesses(self) -> Array:
        """For each node, what stands in for the curvature of terms that have none: a force over a length."""
        forces = np.zeros(self.g.count)
        for rows, term in self.g.terms():
            if term.role != "loss":
                forces[rows] += term.forces(self.x0[rows])
        curved = self.whole.any(
            lambda f: f.square is not None or f.curved or (f.loss and not f.loss.constrains)
        )
        *flags, start = self.network.max([float(forces.any()), float(curved), norms(self.x0).max()])
        length = (self.length or (0.0 if flags[1] else start or 1.0)) if flags[0] else 0.0
        return forces / length if length else np.broadcast_to(0.0, forces.shape)

    @collective_property
    def curvatures(self) -> tuple[float, float]:
        """The mean over nodes of the least and of the largest curvature; zeros if no node shows any."""
        sums = sum(part.extremes(self.x0).sum(axis=0) for part in (self.g, self.h) if part is not None)
        least, most = self.network.sum(sums + self.guesses.sum()) / self.network.facts.nodes
        return float(least), float(most)

    @collective_property
    def scale(self) -> float:
        """One curvature that stands for the whole problem."""
        least, most = self.curvatures
        return float(np.sqrt(least) * np.sqrt(most)) or self.h_lipschitz or 1.0

    @collective_property
    def h_lipschitz(self) -> float:
        """beta: the largest Lipschitz constant of the smooth terms' gradients."""
        if self.h is None:
            return 0.0
        return self.largest(self.h.each(lipschitz, self.x0)) if self.beta is None else self.beta

    @collective_property
    def modulus(self) -> float:
        """gamma: the least modulus of strong convexity."""
        return -self.largest(-self.g.each(curvature.moduli)) if self.gamma is None else self.gamma

    @collective_property
    def first_move(self) -> float:
        """The longest gradient step from zero: a length that scales with the problem even if x* = 0."""
        smooth = self.g.only(lambda term: term.role != "other" and term.smooth)
        slope, most = self.largest(norms(smooth.gradient(np.zeros_like(self.x0)))), self.curvatures[1]
        return slope / most if most else 0.0

    def mean(self, rows: Array) -> Array:
        return self.network.sum(rows.sum(axis=0)) / self.network.facts.nodes

    def largest(self, values: Array | float) -> float:
        return float(self.network.max([np.max(values)])[0])

    def refusal(self, message: str) -> InputError:
        """An error that every rank raises alike, because it rests on global figures alone."""
        return self.network.refusal(message)


class SmoothPart:
    """The terms that have a gradient: those of g, and h."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._own = problem, problem.g.by_gradient()

    def gradient(self, x: Array) -> Array:
        own, h = self._own.gradient(x), self._problem.h
        return own if h is None else own + h.gradient(x)

    @collective_property
    def lipschitz(self) -> float:
        """The largest Lipschitz constant of any node's gradient. One reduction."""
        problem = self._problem
        return problem.largest(self._own.each(lipschitz, problem.x0)) + problem.h_lipschitz
