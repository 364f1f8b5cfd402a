"""What a method is given, and the few global figures from which it may choose its steps."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

import consensus.methods.statistics as statistics
from consensus.arrays import Array, Operator
from consensus.caching import collective_property, forget_collective_properties
from consensus.errors import InputError
from consensus.methods.handover import Handover
from consensus.methods.statistics import Kinds, LocalProblem
from consensus.methods.warming import Warming, WarmStart, hand_over, tilted
from consensus.problem.local import LocalFunctions
from consensus.problem.meter import Meter
from consensus.problem.sampling import Sampler, row_gradients
from consensus.problem.solvers.descent import Solver

if TYPE_CHECKING:
    from consensus.methods.randomness import Randomness


class Norm(NamedTuple):
    """Default steps rest on the upper bound. A user's step is refused only on the lower one."""

    symbol: str
    upper: float
    lower: float


class Problem(LocalProblem):
    """The functions and the network. A statistic that was not expected costs a reduction when first used."""

    warm_start: WarmStart | None = None
    #: Of a warm start, the same problem without its tilt; and of that, the one with it.
    _posed: Problem | None = None
    _tilted: Problem | None = None

    @cached_property
    def layouts(self) -> dict[str, Any]:
        """What has been worked out from the problem's structure, by name."""
        return {}

    def warmed(self) -> Self:
        """Return the problem that a method works on.

        Its sums come in the reduction of the expected figures.
        """
        if self.start is None:
            return self
        warm_start = Warming(self, self.start).warm_start(self)
        new = self._tilted = replace(self, g=tilted(self.g, warm_start.tilt))
        new.warm_start, new._posed, new._statistics = warm_start, self, self._statistics
        return new

    @property
    def posed(self) -> Problem:
        """As the user gave it, which is what a verdict must be on."""
        return self._posed or self

    @property
    def first(self) -> Array:
        """The rows that a method starts from."""
        return self.x0 if self.warm_start is None else self.warm_start.x

    def hand_over(self, into: Handover, x: Array, multipliers: Array | None) -> None:
        """Leave x and the multipliers, which default to minus each node's subgradient. Nothing is sent."""
        if multipliers is None:
            nonsmooth = self.last_subgradients()
            multipliers = -self.posed.whole.gradient(x) - (0 if nonsmooth is None else nonsmooth[1])
        elif self.warm_start is not None:
            multipliers = multipliers + self.warm_start.tilt
        hand_over(self.posed, self.warm_start, into, x, multipliers)

    def last_subgradients(self) -> tuple[LocalFunctions, Array] | None:
        """Return the functions that were last solved, and the subgradients of their nonsmooth terms."""
        for source in self.solved.values():
            found = source.last_subgradients() if source.has_solved or self.nonsmooth.is_empty else None
            if found is not None:
                return source, found
        return None

    @cached_property
    def sampler(self) -> Sampler | None:
        return Sampler(self.batch, self.seed, self.network.nodes) if self.batch else None

    @cached_property
    def random(self) -> Randomness:
        """Draws that follow the run's seed."""
        from consensus.methods.randomness import Randomness

        return Randomness(self.network, self.seed)

    @cached_property
    def meter(self) -> Meter:
        """Counts the rows of data that the method reads."""
        return Meter()

    @cached_property
    def sampled_parts(self) -> tuple[LocalFunctions, LocalFunctions | None]:
        """g and h as a method gets them."""
        return self.sampled(self.g), self.h and self.sampled(self.h)

    def replace_functions(self, g: LocalFunctions, h: LocalFunctions | None) -> None:
        """Put functions of the same structure in place. The statistics stay, so nothing is sent."""
        if self._posed is not None and self.warm_start is not None:
            self._posed.replace_functions(g, h)
            g = tilted(g, self.warm_start.tilt)
        cached = vars(self)
        earlier = {"g": self.g} | {name: cached[name] for name in ("whole", "nonsmooth") if name in cached}
        self.g, self.h = g, h
        for name in ("whole", "nonsmooth", "by_gradient", "forces", "sampled_parts"):
            cached.pop(name, None)
        for name, functions in earlier.items():
            getattr(self, name).carry_on_from(functions)
        if "smooth" in cached:
            self.smooth.follow()

    def learn_again(self) -> bool:
        """Bring the statistics up to date after an update. Tell whether the data have outgrown the steps."""
        before = {own: totals for own, totals in self._statistics.items() if own in statistics.OF_THE_DATA}
        self._statistics.update(dict.fromkeys(before))
        for holder in (self, self.posed, vars(self).get("smooth", self)):
            forget_collective_properties(holder)
        now = {own: self.posed.learn(own) for own in before}
        return any(
            totals is not None and statistics.outgrown(own, totals, now[own])
            for own, totals in before.items()
        )

    def sampled(self, functions: LocalFunctions) -> LocalFunctions:
        """Return the same functions, whose `gradient` comes from a mini-batch if there is one."""
        if self.sampler is None:
            return functions
        found = copy.copy(functions)
        found.gradient = self.sampler.gradient_of(functions)
        return found

    @cached_property
    def smooth(self) -> SmoothPart:
        return SmoothPart(self)

    @property
    def kinds(self) -> Kinds:
        return Kinds(*map(bool, self.learn(statistics.kinds).sums))

    @collective_property
    def is_smooth(self) -> bool:
        return not self.kinds.nonsmooth

    @property
    def start_size(self) -> float:
        return float(self.learn(statistics.start).maxima[0])

    @property
    def starts_alike(self) -> bool:
        return self.start is None and not self.learn(statistics.start).maxima[1:].sum()

    def local_solver(self, metric: Array | float) -> Solver:
        """Return the solver of the local problems in this metric. It follows updates of the functions."""
        stack = np.array(metric, dtype=float)
        if stack.ndim < 2:
            stack = np.full((self.g.count, 1), stack.reshape(-1, 1))
        made_for = self.whole
        solver = made_for.solver(stack.copy())

        def solve(x: Array, w: Array | float) -> Array:
            nonlocal made_for, solver
            if made_for is not self.whole:
                made_for = self.whole
                solver = made_for.solver(stack.copy())
            return solver(x, w)

        return solve

    @property
    def solved(self) -> dict[str, LocalFunctions]:
        """The sums whose local problems a method may solve."""
        if self._tilted is not None:
            return self._tilted.solved
        return {"": self.g, "nonsmooth": self.nonsmooth} | ({"whole": self.whole} if self.h else {})

    def warm_starts(self) -> dict[str, Array]:
        """Return where the iterative local solvers ended, which an exact resumption needs."""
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
        """Return the norm in the step condition of a method that applies L `power` times per iteration."""
        facts = self.network.facts
        return Norm("||L||" if power == 1 else "||L||^2", facts.norm**power, facts.norm_floor**power)

    @collective_property
    def length(self) -> float:
        """What turns a force into a guess of curvature; 0 if there is no force, or a better guide.

        It is the median distance from x0 to a bend, since a loose bound says nothing of the solution.
        """
        self.expect(*statistics.GUESSES)
        force, counts = np.split(self.learn(statistics.forces).sums, [1])
        if force[0] and counts.any():
            return 2.0 ** int(np.searchsorted(counts.cumsum(), counts.sum() / 2) - statistics.OCTAVES)
        return (self.start_size or 1.0) if force[0] and not self.kinds.curved else 0.0

    @property
    def guesses(self) -> Array:
        """For each node, what stands in for the curvature of terms that have none: a force over a length."""
        return self.forces / self.length if self.length else np.broadcast_to(0.0, self.g.count)

    @collective_property
    def curvatures(self) -> tuple[float, float]:
        """The mean over nodes of the least and of the largest curvature; zeros if no node shows any."""
        self.expect(*statistics.SCALE)
        guessed = self.learn(statistics.forces).sums[0] / self.length if self.length else 0.0
        least, most = (self.learn(statistics.extremes).sums + guessed) / self.network.facts.nodes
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
        return float(self.learn(statistics.h_lipschitz).maxima[0]) if self.beta is None else self.beta

    @collective_property
    def modulus(self) -> float:
        """gamma: the least modulus of strong convexity."""
        return -float(self.learn(statistics.modulus).maxima[0]) if self.gamma is None else self.gamma

    @collective_property
    def first_move(self) -> float:
        """The longest gradient step from zero: a length that scales with the problem even if x* = 0."""
        self.expect(*statistics.SCALE)
        slope = float(self.learn(statistics.slope).maxima[0])
        most = self.curvatures[1]
        return slope / most if most else 0.0

    def mean(self, rows: Array) -> Array:
        return self.network.sum(rows.sum(axis=0)) / self.network.facts.nodes

    def largest(self, values: Array | float) -> float:
        return float(self.network.max([np.max(values)])[0])

    def refusal(self, message: str) -> InputError:
        """Return an error that every rank raises alike, because it rests on global figures alone."""
        return self.network.refusal(message)


class SmoothPart:
    """The terms that have a gradient: those of g, and h."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.follow()

    def follow(self) -> None:
        """Take up the problem's current functions."""
        problem = self._problem
        self._own = problem.sampled(problem.by_gradient)
        self._h = problem.h and problem.sampled(problem.h)

    def gradient(self, x: Array) -> Array:
        own = self._own.gradient(x)
        h = self._h
        return own if h is None else own + h.gradient(x)

    def gradients(self, *points: Array) -> list[Array]:
        """Return the gradient at each point, all from the same batch."""
        sampler = self._problem.sampler
        first, found = sampler.drawn if sampler else 0, []
        for x in points:
            if sampler:
                sampler.drawn = first
            found.append(self.gradient(x))
        return found

    def full_gradient(self, x: Array) -> Array:
        """Return the gradient over all rows, whatever the batch."""
        h = self._problem.h
        if sampler := self._problem.sampler:
            sampler.is_heeded = True
        return np.asarray(self._problem.by_gradient.gradient(x) + (h.gradient(x) if h else 0))

    def row_gradients(self, x: Array) -> list[Array]:
        """Return, for each node, the gradient of each row's loss: of a new batch, or else of all its rows."""
        return row_gradients(self._problem.by_gradient.plus(self._problem.h), x, self._problem.sampler)

    @collective_property
    def lipschitz(self) -> float:
        """The largest Lipschitz constant of any node's gradient."""
        problem = self._problem
        return float(problem.learn(statistics.g_lipschitz).maxima[0]) + problem.h_lipschitz
