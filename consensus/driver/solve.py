"""`consensus.solve`"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Unpack

from consensus.driver.keywords import SolveKeywords, takes_options
from consensus.driver.result import Iterate, Result
from consensus.driver.setup.arguments import Arguments
from consensus.driver.setup.functions import Functions
from consensus.driver.setup.posing import Couplings
from consensus.driver.setup.scores import NodeScore, Score
from consensus.driver.solver import solve_once
from consensus.formats.graphs import GraphSource
from consensus.methods.spec import MethodSpec
from consensus.mpi.team import Communicator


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
    node_score: NodeScore | None = None,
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
    arguments = Arguments(
        graph, functions, method, coupling, dim, x0, h, score, node_score, callback, dict(options)
    )
    del graph, functions, coupling, x0, h  # a rank will need only its own part of them
    return solve_once(arguments, comm)
