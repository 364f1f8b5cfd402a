"""`consensus.solve`"""

from __future__ import annotations

import os
from contextlib import closing
from typing import Any

from consensus.driver.inputs import Inputs, prepare
from consensus.driver.loop import Callback, Run
from consensus.driver.options import Options
from consensus.driver.result import Result
from consensus.driver.site import Site
from consensus.errors import InputError
from consensus.methods import Method
from consensus.methods.problem import Problem
from consensus.network.base import Network
from consensus.network.team import join


def solve(
    graph: Any,
    functions: Any,
    method: str | type[Method] | None = None,
    *,
    dim: int | None = None,
    tau: float | None = None,
    lam: float | None = None,
    x0: Any = None,
    tol: float = 1e-8,
    max_iter: int | None = None,
    comm: Any = None,
    callback: Callback | None = None,
    h: Any = None,
    weights: str | None = None,
    time_limit: float | None = None,
    gamma: float | None = None,
    beta: float | None = None,
    metric: str | None = None,
    seed: int = 0,
    stopping: str = "global",
    partition: Any = None,
    largest_component: bool = False,
    graph_format: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 600.0,
    resume: bool = False,
    progress: bool = True,
) -> Result:
    """Minimize the sum of the nodes' functions, with messages between neighbours only.

    Under an MPI launcher every rank calls this and gets the same `x`. docs/api.md explains each argument.
    """
    given = locals()
    with join(comm) as team:
        with team.together():
            options = Options(**{name: given[name] for name in Options.__dataclass_fields__})
            if callback is not None and not callable(callback):
                raise InputError("callback must be a function of one argument, or None")
        team.require_same(options.shared())
        site = Site(
            team,
            graph,
            weighted=weights == "given",
            partition=partition,
            largest_component=largest_component,
            graph_format=graph_format,
        )
        inputs = prepare(site, functions, h, dim, x0)
        given.clear()
        del graph, functions, h, x0, partition  # from here on a rank needs only its own part of them
        return run(site, inputs, options, callback)


def run(site: Site, inputs: Inputs, options: Options, callback: Callback | None = None) -> Result:
    with closing(site.network(options.weighting, measure_reach=options.stopping == "neighbours")) as network:
        site.release_graph()
        return Run(site, start(network, inputs, options), options, callback).finish()


def start(network: Network, inputs: Inputs, options: Options) -> Method:
    problem = Problem(
        inputs.g, inputs.h, network, inputs.x0, int(options.seed), options.gamma, options.beta, options.metric
    )
    return options.method_class(problem, options.tau, options.lam)
