"""One run of `solve`: the method, its observers, and the result."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from consensus.driver.checkpoints.saving import Saving
from consensus.driver.inputs import Inputs
from consensus.driver.loop import Loop, Observer
from consensus.driver.observers import Callback, Progress
from consensus.driver.options import Options
from consensus.driver.placement import Placement
from consensus.driver.progress import ProgressBar
from consensus.driver.result import Iterate, Result, Status
from consensus.driver.stopping.optimality import Optimality
from consensus.driver.stopping.verdict import stopping_figures
from consensus.driver.traffic import edge_traffic
from consensus.errors import log
from consensus.methods import Method
from consensus.methods.figures import Figure
from consensus.mpi.signals import listening
from consensus.mpi.team import Team
from consensus.network.base import Network
from consensus.network.ledger import Traffic
from consensus.problem.solvers.budget import limited


def start(network: Network, inputs: Inputs, options: Options, figures: Sequence[Figure] = ()) -> Method:
    """`figures` are those that the caller will need, which then share the method's reduction."""
    problem = inputs.problem(network, options)
    problem.expect(*figures)
    return inputs.method(problem, options)


def run(
    placement: Placement,
    inputs: Inputs,
    options: Options,
    callback: Callable[[Iterate], object] | None = None,
    *,
    keep_graph: bool = False,
) -> Result:
    with closing(placement.network_for(options)) as network:
        if not keep_graph:
            placement.release_graph()
        for size in placement.reductions:
            network.channel.count_reduction(size)
        method = start(network, inputs, options, stopping_figures(options.tol))
        parameters = {
            "method": method.name,
            "weights": str(options.weights),
            "tau": method.tau,
            "lam": method.lam,
        }
        in_step = not (network.conditions.are_perfect or network.conditions.pace.ranks_drift)
        watched_by_all = in_step and all(placement.team.allgather(callback is not None))
        stopping = inputs.stopping_test(method, options.tol)
        saving = None if options.checkpoint is None else Saving(placement, inputs, method, options, stopping)
        # Without a checkpoint to save, signals keep the meaning that the program gave them.
        with (
            listening(take_over=saving is not None) as alarm,
            ProgressBar(method.name, options.progress and placement.team.leads) as bar,
        ):
            watching = (
                None
                if callback is None
                else Callback(callback, lambda at: _iterate(at, inputs, watched_by_all))
            )
            observers: list[Observer | None] = [watching, stopping, Progress(bar, options.tol), saving]
            loop = Loop(method, options, list(filter(None, observers)), alarm)
            status = saving.resume(loop) if saving else None
            resumed_from, earlier, network.transport.waited = loop.iteration, loop.extra_seconds, 0.0
            status, seconds = (status, earlier) if status else (loop.run(), loop.seconds)
        method.network.pause()
        traffic = _traffic(placement.team, network, seconds - earlier, loop.iteration)
        with np.errstate(all="ignore"), limited(loop.budget):
            network.channel.flood, optimality = None, Optimality(math.nan)
            x, objective, disagreement = inputs.answer(method, stopping.answer())
            finite = bool(np.isfinite(x.dot(x)))
            status, optimality = stopping.conclusion(status, x) if finite else (Status.DIVERGED, optimality)
            culprit = _first_to_diverge(placement, inputs, loop) if status is Status.DIVERGED else None
        if status is Status.STALLED and network.blurred and placement.team.leads:
            log.warning(
                "noise or rounding in the messages limits the optimality residual to about %.0e, "
                "so the run stops there. Raise tol, or lessen them",
                optimality.residual,
            )
        sent = network.ledger
        return Result(
            x=x.reshape(inputs.shape),
            status=status,
            iterations=min(traffic.steps),
            objective=math.inf if status is Status.INFEASIBLE else objective,
            disagreement=disagreement,
            seconds=seconds,
            communication=sent,
            resumed_from=resumed_from,
            parameters=parameters | method._choices() | options.conditions,
            traffic=traffic,
            leads=placement.team.leads,
            nodes=placement.labels,
            local=inputs.rows(method.x),
            local_average=inputs.rows(method.average),
            history=stopping.history,
            optimality=optimality.residual,
            diverged_node=culprit,
            edges=edge_traffic(placement.team, network, sent, network.channel.tally.counts),
            score=inputs.score_of(x) if finite else None,
            simulated_time=network.conditions.pace.simulated_time(loop.iteration),
            **inputs.extras(optimality),
        )


def _first_to_diverge(placement: Placement, inputs: Inputs, loop: Loop) -> Hashable:
    loop.divergence.look()
    iteration, size, row = loop.divergence.first
    row = inputs.row_of(row)
    own = iteration, size, int(placement.nodes[row]), placement.labels[row : row + 1].tolist()[0]
    iteration, _, _, label = min(placement.team.allgather(own))
    if iteration == math.inf:  # only their sum overflowed
        return None
    if placement.team.leads:
        cure = "Check its function, or take a smaller --tau (tau= in Python)"
        log.warning(
            "node %s was the first whose values were not finite, by iteration %d. %s", label, iteration, cure
        )
    found: Hashable = label
    return found


def _iterate(loop: Loop, inputs: Inputs, settled: bool) -> Iterate:
    """Counts that only single ranks know of can be added up only if every rank has a callback."""
    method = loop.method
    if settled:
        method.network.channel.settle()
    local, average = (inputs.rows(rows.copy()) for rows in (method.x, method.average))
    return Iterate(loop.iteration, local, average, replace(method.network.ledger))


def _traffic(team: Team, network: Network, seconds: float, steps: int) -> Traffic:
    transport = network.transport
    own = transport.messages, transport.bytes, transport.waited, max(0.0, seconds - transport.waited)
    messages, sent, waits, computes, taken = zip(*team.allgather((*own, steps)), strict=True)
    times = max(waits), float(np.mean(waits)), max(computes), float(np.mean(computes))
    return Traffic(len(waits), sum(messages), sum(sent), *times, taken)
