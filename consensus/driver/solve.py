"""`consensus.solve`"""

from __future__ import annotations

from collections.abc import Callable
from typing import Unpack

from numpy.typing import ArrayLike

from consensus.driver.inputs import Functions, Score, prepare
from consensus.driver.keywords import SolveKeywords, takes_options
from consensus.driver.options import Options
from consensus.driver.placement import Placement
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
    graph: GraphSource,
    functions: Functions,
    method: MethodSpec | None = None,
    *,
    dim: int | tuple[int, ...] | None = None,
    x0: ArrayLike | None = None,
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
    with listening(take_over=options.get("checkpoint") is not None), join(comm) as team:
        with team.together():
            chosen = from_keywords(Options, "solve", options).with_method(method)
            if callback is not None and not callable(callback):
                raise InputError("callback must be a function of one argument, or None")
        team.require_same(chosen.shared())
        placement = Placement(team, graph, chosen)
        inputs = prepare(placement, functions, h, dim, x0, score)
        del graph, functions, h, x0  # from here on a rank needs only its own part of them
        return run(placement, inputs, chosen, callback)
