"""The arguments of `solve` and `Solver`, and the one way from them to a stage."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from consensus.driver.options import Options
from consensus.driver.result import Iterate
from consensus.driver.setup.functions import Functions
from consensus.driver.setup.models import Models, has_models
from consensus.driver.setup.posing import Couplings, place, pose
from consensus.driver.setup.scores import NodeScore, Score
from consensus.driver.stage import Stage
from consensus.errors import InputError
from consensus.formats.graphs import GraphSource
from consensus.methods.spec import MethodSpec
from consensus.mpi.team import Team
from consensus.options import from_keywords
from consensus.profiling import SET_UP

if TYPE_CHECKING:
    from consensus.driver.change.survival import Adoption


@dataclass
class Arguments:
    """What the user gave, unchecked."""

    graph: GraphSource | None
    functions: Functions
    method: MethodSpec | None
    coupling: Couplings
    dim: Any
    x0: Any
    h: Functions | None
    score: Score | None
    node_score: NodeScore | None
    callback: Callable[[Iterate], object] | None
    options: dict[str, Any]
    #: The functions as they were given, if they are written in CVXPY.
    models: Models | None = field(default=None, init=False)
    _adoption: Adoption | None = field(default=None, init=False)

    @property
    def survives_deaths(self) -> bool:
        return str(self.options.get("on_failure")) in ("drop", "adopt")

    @property
    def saves(self) -> bool:
        return self.options.get("checkpoint") is not None

    def _take_models(self) -> None:
        if self.coupling is not None or self.h is not None:
            raise InputError(
                "the names of a cvxpy.Problem's variables are its coupling: leave out coupling and h"
            )
        self.models = Models(self.functions)
        self.functions, self.coupling = self.models.functions(), self.models.coupling()

    def stage(self, team: Team, limits: Mapping[str, Any] | None = None) -> Stage:
        """Check the options, lay the graph out on the team, and pose this process's part of the problem."""
        with team.laying_out():
            options = self._checked_options(team, limits)
            with team.profiler.phase(SET_UP):
                return self._posed(team, options)

    def _checked_options(self, team: Team, limits: Mapping[str, Any] | None) -> Options:
        with team.together():
            keywords = {**self.options, **(limits or {})}
            options = from_keywords(Options, "solve", keywords).with_method(self.method)
            if self.callback is not None and not callable(self.callback):
                raise InputError("callback must be a function of one argument, or None")
            if has_models(self.functions):
                self._take_models()
            if not options.gather and (self.models or (self.coupling and self.score)):
                raise InputError("a score or a cvxpy.Problem needs the whole x: leave out gather=False")
            if options.profile or options.trace is not None:
                from consensus.driver.profile import start_profiler

                start_profiler(team, options)
        team.require_same(options.shared())
        return options

    def _posed(self, team: Team, options: Options) -> Stage:
        placement = place(team, self.graph, options, self.coupling, self.functions)
        inputs = pose(
            placement,
            self.functions,
            self.h,
            self.dim,
            self.x0,
            self.score,
            self.coupling,
            options,
            self.node_score,
        )
        if not team.survives:  # from here on a rank needs only its own part of them
            self.graph = self.functions = self.h = self.x0 = self.coupling = None
        elif options.on_failure == "adopt":
            from consensus.driver.change import survival

            self._adoption = self._adoption or survival.Adoption()
            self._adoption.check(placement, inputs, self.functions)
        return Stage(placement, inputs, options)
