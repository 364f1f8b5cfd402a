"""The contract that every method keeps."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, ClassVar, TypeVar, cast

import numpy as np

from consensus.arrays import Array
from consensus.methods.handover import Handover
from consensus.methods.needs import Need, check_needs, statistics_for
from consensus.methods.problem import Problem, SmoothPart
from consensus.methods.statistics import SCALE, Statistic, h_lipschitz
from consensus.methods.traits import declare, traits_of
from consensus.problem.local import LocalFunctions
from consensus.problem.solvers.descent import Solver
from consensus.saved import Layout


class Method:
    """An endless iterator over this process's rows of x. Subclasses write `step`, and usually `start`.

    They use `x`, the steps `tau` and `lam`, the functions `g` (or its parts `smooth` and `nonsmooth`),
    and `network`, whose `laplacian(v)` and `exchange(v)` each send one counted message along every edge.
    They declare `needs`, such as "smooth", and the `node_state` and `edge_state` that a checkpoint saves.
    Abilities are keywords of the class, as in `class Mine(Method, has_lam=False, asynchronous=True)`.
    Any other public class attribute is a setting, which a string such as `file.py:Class(rho=2)` can change.
    `consensus.check_method` tests a subclass.

    >>> class PrimalDual(consensus.Method):
    ...     needs, node_state = ("no h",), ("y",)
    ...
    ...     def start(self):
    ...         self.y = np.zeros_like(self.x)
    ...
    ...     def step(self):
    ...         gap = self.lam * self.network.laplacian(self.x)
    ...         self.y = self.y + gap
    ...         self.x = self.g.prox(self.x - self.y - gap, self.tau)
    >>> consensus.solve("ring:3", SquaredL2(1, [[1], [2], [6]]), PrimalDual, lam=0.3).x.round(6)
    array([3.])
    """

    name: ClassVar[str] = "method"
    #: Where it was published, for `consensus methods`.
    paper: ClassVar[str] = ""
    #: The edge weights to use unless the user chooses.
    weights: ClassVar[str] = "unit"
    #: What the method asks of the problem and the network. Anything else is refused before it starts.
    needs: ClassVar[tuple[Need, ...]] = ()
    #: The attributes that a checkpoint saves: with a row per node, with a row per directed edge, and
    #: those that all processes hold alike. They add to those of the base classes.
    node_state: ClassVar[tuple[str, ...]] = ("x",)
    edge_state: ClassVar[tuple[str, ...]] = ()
    shared_state: ClassVar[tuple[str, ...]] = ("k", "tau", "lam")
    #: False if a fixed step leaves the method at a distance from the solution.
    exact: ClassVar[bool] = True
    #: Whether `compare(tune=True)` searches for this method's steps and settings.
    tunable: ClassVar[bool] = True
    #: Whether every node speaks in every iteration.
    synchronous: ClassVar[bool] = True

    _started = _follows_rule = False
    _own_iteration: int | None = None

    def __init_subclass__(cls, **traits: Any) -> None:
        cls.name = cls.__dict__.get("name", cls.__name__)
        declare(cls, traits)

    def __init__(self, problem: Problem, tau: float | None = None, lam: float | None = None) -> None:
        tau = tau or getattr(self, "tau", None)
        lam = lam or getattr(self, "lam", None)
        if not hasattr(self, "k"):
            self.k = 0
        self._take_up(problem)
        with self.network.setup():
            problem.expect(*self._statistics(tau), *statistics_for(needs_of(type(self))))
            if problem.start is not None:
                self._take_up(self._warmed(problem))
            self._refuse_what_it_cannot_do(lam)
            if tau and hasattr(tau, "at"):
                _follow_rule(self, tau.at)
                tau = float(tau)
            self.tau, self.lam = self.choose_steps(tau, lam)
            with self.problem.meter:
                self.start()
                if not self.network.conditions.pace.in_step:
                    hooks(self).stop_waiting()
        self._started = True

    def _warmed(self, problem: Problem) -> Problem:
        return problem.warmed()

    def _take_up(self, problem: Problem) -> None:
        self.problem = problem
        self.network = problem.network
        self.g, self.h = problem.sampled_parts
        self.x = problem.first.copy()
        for name in ("smooth", "nonsmooth"):
            vars(self).pop(name, None)

    def _refuse_what_it_cannot_do(self, lam: float | None) -> None:
        problem = self.problem.posed
        check_needs(self.name, needs_of(type(self)), problem)
        if lam is not None and not traits_of(self).has_lam:
            raise problem.refusal(f"{self.name} has no lam: leave it out, or choose primal")
        if problem.local_steps is not None and not hasattr(self, "local_steps"):
            raise problem.refusal(
                f"{self.name} takes no local steps: leave them out, or use dsgd, fedavg or scaffold"
            )

    def _statistics(self, tau: float | None) -> tuple[Statistic, ...]:
        """Return the statistics that set-up will ask for, so that they come in one reduction."""
        return (h_lipschitz,) if tau else SCALE

    def choose_steps(self, tau: float | None, lam: float | None) -> tuple[float, float]:
        """Fill in the steps that were left out, and refuse those that break the method's condition."""
        return tau or 1 / self.problem.scale, lam or 1 / (self.network.facts.norm or 1)

    def start(self) -> None:
        """Create the state. Exchanges made here count as set-up."""

    def step(self) -> None:
        """Advance one iteration, and leave this process's rows in `self.x`."""
        raise self.problem.refusal(f"{self.name} has no step(): write one, which updates self.x")

    def resumed(self) -> None:
        """Called once a checkpoint's state is in place, to rebuild whatever derives from it."""

    def shed_rounding(self) -> None:
        """Called when x has shrunk so far that sums in the state still hold the rounding of its old size."""

    def free_memory(self) -> None:
        """Called after the last step of a run that cannot go on, to make room for its result."""
        self.problem.g.forget_factors()

    def __iter__(self) -> Iterator[Array]:
        while True:
            self.step()
            self.network.iteration += 1
            yield self.x

    @property
    def iteration(self) -> int:
        """The number of finished iterations, so 0 during the first step."""
        return self.network.iteration if self._own_iteration is None else self._own_iteration

    @iteration.setter
    def iteration(self, value: int) -> None:
        # A method written before this property existed may create a counter of this name in start().
        if self._started and self._own_iteration is None:
            raise AttributeError("iteration is counted for you and is read-only: use another name")
        self._own_iteration = value

    @cached_property
    def smooth(self) -> SmoothPart:
        """The smooth terms of g, and h. It has `gradient(x)` and `lipschitz`."""
        return self.problem.smooth

    @cached_property
    def nonsmooth(self) -> LocalFunctions:
        """All the other terms. It has `prox(v, tau)`."""
        return self.problem.nonsmooth

    def local_solver(self, metric: Array | float) -> Solver:
        """Return the function (x, w) -> argmin ⟨w, z⟩ + ½‖z − x‖²_metric + all the node's terms."""
        return self.problem.local_solver(metric)

    @property
    def average(self) -> Array:
        """The running average s, for the methods that keep one; else x."""
        kept = getattr(self, "s", None)
        return np.asarray(kept) if np.ndim(kept) else np.asarray(self.x)  # type: ignore[arg-type]

    def descend(self, x: Array) -> Array:
        """Take a gradient step on the smooth term h."""
        return x if self.h is None else x - self.tau * self.h.gradient(x)

    def time_constant(self) -> float:
        """Return the iterations in which the slowest part of the error is expected to shrink e times."""
        least = self.problem.curvatures[0]
        return 1 / (self.tau * least) if least else 0.0

    def take_update(self) -> None:
        """Rebuild whatever derives from the data, which `Solver.update` has replaced. It may send nothing."""

    def hand_over(self, into: Handover) -> None:
        """Leave what a later run can start from. It may send nothing."""
        self.problem.hand_over(into, self.x, None)

    def stop_waiting(self) -> None:
        """End the set-up of an asynchronous run."""
        self.network.stop_waiting()
        self.step = partial(_step_at_own_pace, self, self.step)  # type: ignore[method-assign]

    def iterations_per_sweep(self) -> int:
        """Return the iterations in which every node steps about once."""
        return 1 if self.synchronous else self.network.facts.nodes

    def iterations_to_shrink(self, factor: float) -> int | None:
        """Return the iterations in which the error falls by this factor, if they are known beforehand."""
        return None

    def has_lasting_noise(self) -> bool:
        """Tell whether the steps carry errors that do not shrink as the method converges."""
        samples = self.problem.sampler is not None and traits_of(self).batches == "noisy"
        return (self.network.blurred or samples) and not self._follows_rule

    def chosen_parameters(self) -> dict[str, object]:
        """Return what the method chose beside its steps, for `Result.parameters`."""
        return {}

    def state_row_keys(self) -> dict[Layout, Array]:
        """Return, for each layout of the state, the keys that identify its rows on any process."""
        nodes, graph = self.network.nodes, self.network.graph
        return {"node": nodes, "edge": nodes[graph.tails].astype(np.int64) * graph.facts.nodes + graph.heads}


M = TypeVar("M", bound=Method)


class _Hooks:
    def __init__(self, method: Method) -> None:
        self._method = method

    def __getattr__(self, name: str) -> Any:
        found = (vars(cls).get(name) for cls in type(self._method).__mro__)
        return next(own for own in found if inspect.isfunction(own)).__get__(self._method)


def hooks(method: M) -> M:
    """Return the method's functions, past any setting or state that a user has given the same name.

    The contract grows, and a class that was written before a hook existed must keep working.
    """
    return cast(M, _Hooks(method))


def needs_of(method: type[Method]) -> tuple[Need, ...]:
    """Return all that a method asks of the problem and the network."""
    declared: tuple[Need, ...] = (method.needs,) if isinstance(method.needs, str) else tuple(method.needs)
    return declared if traits_of(method).asynchronous else (*declared, "lockstep")


def declared_state(method: Method, layout: Layout) -> list[str]:
    """Return the attributes that the method's classes list under `node_state` or one of its siblings."""
    listed = (vars(cls).get(f"{layout}_state", ()) for cls in reversed(type(method).__mro__))
    return [name for names in listed for name in ((names,) if isinstance(names, str) else names)]


def _follow_rule(method: Method, tau_at: Callable[[int], float]) -> None:
    """Make the method take its step from a function before each iteration."""
    is_users = not type(method).__module__.startswith("consensus.")
    if not (is_users if (varies := traits_of(method).varying_step) is None else varies):
        raise method.problem.refusal(
            f"{method.name} needs a fixed step: give tau as a number, or use a gradient method such as dsgd"
        )
    vars(method)["_follows_rule"] = True
    method.step = partial(_step_by_rule, method, method.step, tau_at)  # type: ignore[method-assign]


def _step_by_rule(method: Method, step: Callable[[], None], tau_at: Callable[[int], float]) -> None:
    method.tau = tau_at(method.network.iteration)
    step()


def _step_at_own_pace(method: Method, step: Callable[[], None]) -> None:
    """Step all nodes, and undo that at those whose simulated step has not ended yet."""
    network = method.network
    before = {
        (layout, name): np.copy(getattr(method, name))
        for layout in ("node", "edge")
        for name in declared_state(method, layout)
    }
    step()
    if (finished := network.conditions.pace.finished_step()) is None:
        return
    busy = {"edge": ~finished, "node": np.bincount(network.tails, ~finished, network.rows) > 0}
    for (layout, name), rows in before.items():
        rows[~busy[layout]] = getattr(method, name)[~busy[layout]]
        setattr(method, name, rows)
