"""`consensus.solve`"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Unpack

from consensus.driver.change.course import Memory
from consensus.driver.change.survival import Adoption, surviving
from consensus.driver.inputs import Functions, Inputs, Score
from consensus.driver.keywords import SolveKeywords, takes_options
from consensus.driver.options import Options
from consensus.driver.placement import Placement
from consensus.driver.posing import Couplings, place, pose
from consensus.driver.result import Iterate, Result
from consensus.driver.run import run
from consensus.errors import InputError
from consensus.formats.graphs import GraphSource
from consensus.methods.spec import MethodSpec
from consensus.mpi.signals import listening
from consensus.mpi.team import Communicator, join
from consensus.options import from_keywords


@takes_options("solve")
def solve(
    graph: GraphSource | None,
    functions: Functions,
    method: MethodSpec | None = None,
    *,
    coupling: Couplings = None,
    dim: Any = None,
    x0: Any = None,
    h: Functions | None = None,
    score: Score | None = None,
    comm: Communicator = None,
    callback: Callable[[Iterate], object] | None = None,
    **options: Unpack[SolveKeywords],
) -> Result:
    """Minimize the sum of the nodes' functions, with messages between neighbours only. Returns a `Result`.

    Under an MPI launcher every rank calls this and gets the same `x`.

    >>> result = consensus.solve("ring:4", lambda node: SquaredL2(1, [node]) + L1(0.5))
    >>> print(result.status, result.x.round(6))
    converged [1.]

    callback: gets `iteration`, `local`, `local_average` and `communication` after each iteration, and
        returns True to stop
    """
    # With a checkpoint, a signal during set-up ends the run in order too.
    survives = options.get("on_failure") in ("drop", "adopt")
    with listening(take_over=options.get("checkpoint") is not None), join(comm, survives=survives) as team:
        given, adoption = [graph, functions, h, x0, coupling], Adoption()
        del graph, functions, h, x0, coupling

        def work(memory: Memory) -> Result:
            with team.together():
                chosen = from_keywords(Options, "solve", options).with_method(method)
                if callback is not None and not callable(callback):
                    raise InputError("callback must be a function of one argument, or None")
            team.require_same(chosen.shared())
            return run(*set_up(chosen), chosen, callback, memory=memory)

        def set_up(chosen: Options) -> tuple[Placement, Inputs]:
            graph, functions, h, x0, coupling = given
            placement = place(team, graph, chosen, coupling, functions)
            inputs = pose(placement, functions, h, dim, x0, score, coupling, chosen)
            if not team.survives:
                given.clear()  # from here on a rank needs only its own part of them
            elif chosen.on_failure == "adopt":
                adoption.check(placement, inputs, functions)
            return placement, inputs

        return replace(surviving(team, options.get("on_failure"), work), leads=team.leads)
