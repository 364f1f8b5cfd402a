"""The contract that every method keeps."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import ClassVar

import numpy as np

from consensus.arrays import Array
from consensus.methods.figures import SCALE, Figure, h_lipschitz
from consensus.methods.handover import Handover
from consensus.methods.needs import Need, check_needs, figures_for
from consensus.methods.problem import Problem, SmoothPart
from consensus.problem.local import LocalFunctions
from consensus.problem.meter import Meter
from consensus.problem.solvers.descent import Solver
from consensus.saved import Layout


class Method:
    """An endless iterator over this process's rows of x. Subclasses write `step`, and usually `start`.

    They use `x`, the steps `tau` and `lam`, the functions `g` (or its parts `smooth` and `nonsmooth`),
    and `network`, whose `laplacian(v)` and `exchange(v)` each send one counted message along every edge.
    They declare `needs`, such as "smooth", and the `node_state` and `edge_state` that a checkpoint saves.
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

    _declares_state: ClassVar[bool] = False
    #: The settings that a user has chosen, which tuning leaves alone.
    _fixed: ClassVar[tuple[str, ...]] = ()
    #: Whether the method pushes mass along the edges, and whether its nodes can step at their own pace.
    _pushes: ClassVar[bool] = False
    _unpaced: ClassVar[bool] = False
    #: Whether it stays exact under `batch`; and whether it does so by reading all the rows in any case.
    _bears_noise: ClassVar[bool] = False
    _reads_all: ClassVar[bool] = False
    #: Whether the method has a second step.
    _has_lam: ClassVar[bool] = True
    #: The sweeps between two looks of the stopping test at the motion.
    _look_every: ClassVar[int] = 25
    _completed = 0
    _started = False
    _own_iteration: int | None = None

    def __init_subclass__(cls, configures: bool = False) -> None:
        cls.name = cls.__dict__.get("name", cls.__name__)
        if not configures:
            cls._declares_state = bool({"node_state", "edge_state", "shared_state"} & cls.__dict__.keys())
            cls._declares_state |= hasattr(cls, "_saved")

    def __init__(self, problem: Problem, tau: float | None = None, lam: float | None = None) -> None:
        self._take_up(problem)
        self.k, self._meter = 0, Meter()
        self.network.clock = lambda: self._completed
        with self.network.setup():
            problem.expect(*self._figures(tau), *figures_for(self._needs()))
            if problem.start is not None:
                self._take_up(problem.warmed())
            check_needs(self.name, self._needs(), problem)
            if lam is not None and not self._has_lam:
                raise problem.refusal(f"{self.name} has no lam: leave it out, or choose primal")
            if problem.local_steps is not None and not hasattr(self, "local_steps"):
                raise problem.refusal(
                    f"{self.name} takes no local steps: leave them out, or use dsgd, fedavg or scaffold"
                )
            self.tau, self.lam = self.choose_steps(tau, lam)
            with self._meter.running():
                self.start()
                if not self.network.conditions.pace.in_step:
                    self._release()
        self._started = True

    def _take_up(self, problem: Problem) -> None:
        self.problem, self.network, self._sampler = problem, problem.network, problem.sampler
        self.g, self.h = problem.sampled(problem.g), problem.h and problem.sampled(problem.h)
        self.x = problem.first.copy()
        for name in ("smooth", "nonsmooth"):
            vars(self).pop(name, None)

    def _hand_over(self, into: Handover) -> None:
        """Leave what a later run can start from."""
        self.problem.hand_over(into, self.x, None)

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

    def __iter__(self) -> Iterator[Array]:
        while True:
            self.step()
            self._completed += 1
            yield self.x

    @property
    def iteration(self) -> int:
        """The number of finished iterations, so 0 during the first step."""
        return self._completed if self._own_iteration is None else self._own_iteration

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
        """(x, w) -> argmin ⟨w, z⟩ + ½‖z − x‖²_metric + all the node's terms, for every row at once."""
        return self.problem.local_solver(metric)

    @property
    def average(self) -> Array:
        """The running average s, for the methods that keep one; else x."""
        return np.asarray(getattr(self, "s", self.x))

    def descend(self, x: Array) -> Array:
        """A gradient step on the smooth term h."""
        return x if self.h is None else x - self.tau * self.h.gradient(x)

    @classmethod
    def _needs(cls) -> tuple[Need, ...]:
        declared: tuple[Need, ...] = (cls.needs,) if isinstance(cls.needs, str) else tuple(cls.needs)
        return declared if cls._unpaced else (*declared, "lockstep")

    def _figures(self, tau: float | None) -> tuple[Figure, ...]:
        """The global figures that set-up will ask for, which then come in one reduction."""
        return (h_lipschitz,) if tau else SCALE

    def _row_keys(self) -> dict[Layout, Array]:
        """For each layout of the state, what identifies a row, whichever process holds it."""
        nodes, graph = self.network.nodes, self.network.graph
        return {"node": nodes, "edge": nodes[graph.tails].astype(np.int64) * graph.facts.nodes + graph.heads}

    def _iterations_to_shrink(self, factor: float) -> int | None:
        """Those in which the error falls by this factor, for a method that knows them beforehand."""
        return None

    @property
    def _is_blurred(self) -> bool:
        """Whether its steps carry errors that do not shrink as it converges."""
        return self.network.blurred or (
            self._sampler is not None and not (self._bears_noise or self._reads_all)
        )

    def _sweep(self) -> int:
        """The iterations in which every node steps about once."""
        return 1 if self.synchronous else self.network.facts.nodes

    def _release(self) -> None:
        """End the set-up of an asynchronous run."""
        raise NotImplementedError

    def _choices(self) -> dict[str, object]:
        """What the method chose beside its steps, for `Result.parameters`."""
        return {}

    def time_constant(self) -> float:
        """The iterations in which the slowest part of the error is expected to shrink e times."""
        least = self.problem.curvatures[0]
        return 1 / (self.tau * least) if least else 0.0
