"""`consensus.Solver`"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from types import TracebackType
from typing import Any, Self, Unpack

import numpy as np

from consensus.arrays import Array
from consensus.driver.change.recovery import Recovery
from consensus.driver.keywords import SolveKeywords, takes_options
from consensus.driver.options import Options
from consensus.driver.placed import VerdictSolver, solve_placed
from consensus.driver.result import Iterate, Result
from consensus.driver.setup.arguments import Arguments
from consensus.driver.setup.functions import Functions, own_stacks
from consensus.driver.setup.models import Models, has_models
from consensus.driver.setup.posing import Couplings, listed
from consensus.driver.setup.scores import NodeScore, Score
from consensus.errors import ConsensusError, InputError
from consensus.formats.graphs import GraphSource
from consensus.methods.spec import MethodSpec
from consensus.mpi import job
from consensus.mpi.signals import listening
from consensus.mpi.team import Communicator, join
from consensus.mpi.topology import communicator_of
from consensus.network.ledger import Communication
from consensus.options import require_number


class Solver:
    """A run that you hold: it is set up once, and then stepped, updated and solved as often as you like.

    It takes the arguments of `solve`. Under an MPI launcher, every rank makes the same calls of `step`,
    `solve` and `close`. Use it in a `with` block, or close it yourself.

    >>> with consensus.Solver("ring:3", SquaredL2(1, [[1.0], [2.0], [6.0]])) as solver:
    ...     solver.step(5)
    ...     solver.update(SquaredL2(1, [[4.0], [5.0], [9.0]]))
    ...     print(solver.iteration, solver.solve().x.round(6))
    5 [6.]
    """

    @takes_options("solve")
    def __init__(
        self,
        graph: GraphSource | None,
        functions: Functions,
        method: MethodSpec | None = None,
        *,
        coupling: Couplings = None,
        dim: Any = None,
        x0: Any = None,
        h: Functions | None = None,
        score: Score | None = None,
        node_score: NodeScore | None = None,
        comm: Communicator = None,
        callback: Callable[[Iterate], object] | None = None,
        **options: Unpack[SolveKeywords],
    ) -> None:
        """Set the run up, or resume it from its checkpoint.

        callback: is called after each iteration of `solve`, and returns True to stop
        """
        arguments = Arguments(
            graph, functions, method, coupling, dim, x0, h, score, node_score, callback, dict(options)
        )
        del graph, functions, coupling, x0, h  # a rank will need only its own part of them
        self._open(arguments, comm, updatable=True)

    def _open(self, arguments: Arguments, comm: Communicator, *, updatable: bool) -> None:
        self._arguments = arguments
        self._recovery = Recovery()
        self._placed: VerdictSolver | None = None
        self._is_closed = False
        self._is_held = updatable
        with ExitStack() as resources:
            self._team = resources.enter_context(
                join(communicator_of(arguments.graph, comm), survives=arguments.survives_deaths)
            )
            # After a death the problem is posed again, so that is left to `solve`, which notices one.
            if not self._team.survives:
                stage = arguments.stage(self._team)
                self._placement, self._options = stage.placement, stage.options
                self._placed = VerdictSolver(stage, arguments.callback, updatable=updatable)
                self._placed.release_graph()
            self._resources = resources.pop_all()

    def step(self, iterations: int = 1) -> None:
        """Take this many iterations, with the method's own exchanges and no other communication."""
        if type(iterations) is not int or iterations < 0:
            require_number("iterations", -1 if iterations is None else iterations, zero=True, whole=True)
        placed = self._held("step")
        try:
            placed.step(int(iterations))
        except BaseException as error:
            self._end_job_unless_shared(error)
            raise

    def update(self, functions: Functions = None, *, h: Functions = None, coupling: Couplings = None) -> None:
        """Replace the numbers of the functions, of h or of the coupling. What is left out stays as it is.

        The multipliers, the metric and every factor that is still good are kept, and nothing is sent.
        A change of structure raises `InputError` on the ranks that see it, and changes nothing there.
        """
        from consensus.driver.setup.updates import Update

        placed = self._held("update")
        models = Models(functions) if has_models(functions) else None
        if models:
            functions, coupling = models.functions(), models.coupling()
        placed.update(
            Update(
                None if functions is None else own_stacks(self._placement, functions),
                None if h is None else own_stacks(self._placement, h),
                None if coupling is None else listed(coupling),
            )
        )
        self._arguments.models = models or self._arguments.models

    def solve(
        self, *, tol: float | None = None, max_iter: int | None = None, time_limit: float | None = None
    ) -> Result:
        """Iterate to a verdict, and return a `Result` whose counts cover all calls so far.

        The limits are on this call, and by default those that the solver was made with.
        """
        self._require_open()
        given = {"tol": tol, "max_iter": max_iter, "time_limit": time_limit}
        limits = {name: value for name, value in given.items() if value is not None}
        with self._failing_together():
            if self._placed is None:
                result = self._solve_through_deaths(limits)
            else:
                result = self._placed.solve(self._limited(limits) if self._is_held else self._options)
            if self._arguments.models:
                self._arguments.models.take_answer(result)
        return result

    def _limited(self, limits: dict[str, Any]) -> Options:
        with self._team.laying_out():
            with self._team.together():
                options = replace(self._options, **limits)
            names = "tol", "max_iter", "time_limit"
            self._team.require_same({name: float(getattr(options, name) or 0) for name in names})
        self._team.meet()
        return options

    def _solve_through_deaths(self, limits: dict[str, Any]) -> Result:
        def attempt(recovery: Recovery) -> Result:
            stage = self._arguments.stage(self._team, limits)
            callback = self._arguments.callback
            return solve_placed(stage.placement, stage.inputs, stage.options, callback, recovery=recovery)

        from consensus.driver.change.survival import surviving

        with listening(take_over=self._arguments.saves):
            result = surviving(self._team, self._arguments.options["on_failure"], attempt, self._recovery)
        self._recovery.news = ()
        return replace(result, leads=self._team.leads)  # a rank may have died after the result was built

    @property
    def iteration(self) -> int:
        """The number of finished iterations."""
        return self._held("iteration").iteration

    @property
    def local(self) -> Array:
        """A copy of this process's rows of x, one for each of its nodes that is present."""
        run = self._held("local").run
        return run.stage.inputs.rows(run.method.x.copy()) if run else np.zeros((0, 0))

    @property
    def parts(self) -> dict[Hashable, Array]:
        """A dict from each of this process's nodes that is present to its own x."""
        run = self._held("parts").run
        return dict(zip(run.stage.placement.labels.tolist(), self.local, strict=True)) if run else {}

    @property
    def communication(self) -> Communication:
        """The bill so far. Under a coupling or on an imperfect network, all ranks must read it together."""
        return self._held("communication").communication()

    @property
    def leads(self) -> bool:
        """True on one rank only, the one to print."""
        return self._team.leads

    def close(self) -> None:
        """Release the communicators. With `checkpoint=`, first save the steps taken since the last save."""
        if self._is_closed:
            return
        self._is_closed = True
        with self._resources:
            if self._placed is not None:
                self._placed.finish()
                self._placed.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        # Closing waits for all ranks, which an error on one of them would turn into a hang.
        if error is None or self._team.size == 1 or _is_shared(error):
            self.close()

    def _require_open(self) -> None:
        if self._is_closed:
            raise InputError("the solver is closed: use it inside its `with` block, or make a new one")

    def _held(self, name: str) -> VerdictSolver:
        self._require_open()
        if self._placed is None:
            raise InputError(
                f"Solver.{name} does not work with on_failure, since only global calls can agree on a death "
                "and step() makes none: call solve(), or leave out on_failure"
            )
        return self._placed

    @contextmanager
    def _failing_together(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self._end_job_unless_shared(error)
            raise

    def _end_job_unless_shared(self, error: BaseException) -> None:
        """End the job on an error that not all ranks raise, as the others would wait for ever."""
        if self._team.is_job and not _is_shared(error):
            job.end_job(error, could_survive=True)


def _is_shared(error: BaseException) -> bool:
    return isinstance(error, ConsensusError) and error.shared_by > 0


def solve_once(arguments: Arguments, comm: Communicator) -> Result:
    """Solve with a solver that is never updated, and so keeps no track of its factors."""
    solver = Solver.__new__(Solver)
    # With a checkpoint, a signal during set-up ends the run in order too.
    with listening(take_over=arguments.saves):
        solver._open(arguments, comm, updatable=False)
        with solver:
            return solver.solve()
