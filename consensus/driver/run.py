"""One run of `solve`: the method, its observers, and the result."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from consensus.driver.change.course import Course, Memory
from consensus.driver.change.stage import Ending, Stage
from consensus.driver.checkpoints.saving import Saving
from consensus.driver.inputs import Inputs
from consensus.driver.loop import Loop, Observer
from consensus.driver.observers import Callback, Progress
from consensus.driver.options import Options
from consensus.driver.placement import Placement
from consensus.driver.progress import ProgressBar
from consensus.driver.result import Iterate, Result, Status
from consensus.driver.stopping.observer import HISTORY_LENGTH
from consensus.driver.stopping.optimality import Optimality
from consensus.driver.stopping.verdict import stopping_figures
from consensus.driver.traffic import edge_traffic
from consensus.errors import log
from consensus.mpi.signals import listening
from consensus.mpi.team import Team
from consensus.network.base import Network
from consensus.network.graph import OUT
from consensus.network.ledger import Traffic
from consensus.problem.solvers.budget import limited
from consensus.topology.graph import arc_keys


def run(
    placement: Placement,
    inputs: Inputs,
    options: Options,
    callback: Callable[[Iterate], object] | None = None,
    *,
    keep_graph: bool = False,
    memory: Memory | None = None,
) -> Result:
    course, memory = Course(placement, inputs, options, memory), memory or Memory()

    def play(stage: Stage) -> Ending[Result]:
        with closing(stage.network()) as network:
            if not (keep_graph or course.may_change):
                placement.release_graph()
            for size in placement.reductions if not stage.follows else ():
                network.channel.count_reduction(size)
            return _Run(stage, network).ending(callback, memory)

    ending, absent = course.follow(play, _without_rows)
    assert ending.value is not None
    return replace(
        ending.value,
        status=ending.status,
        leads=placement.team.leads,
        edges=ending.edges,
        absent=absent,
        _handover=ending.handover,
        _layout=placement.layout,
    )


def _without_rows(result: Result) -> Result:
    rows = {name: getattr(result, name) for name in ("nodes", "local", "local_average", "dual")}
    empty: dict[str, Any] = {name: None if own is None else own[:0] for name, own in rows.items()}
    return replace(result, **empty)


class _Run:
    """One stage."""

    def __init__(self, stage: Stage, network: Network) -> None:
        self._stage, self._network, self._team = stage, network, stage.placement.team
        method = self._method = stage.method(
            network, stopping_figures(stage.options.tol, stage.options.convex)
        )
        self._parameters = {
            "method": method.name,
            "weights": str(stage.options.weights),
            "tau": method.tau,
            "lam": method.lam,
        }
        self._stopping = stage.inputs.stopping_test(method, stage.options.tol)

    def ending(self, callback: Callable[[Iterate], object] | None, memory: Memory) -> Ending[Result]:
        stage, method, network = self._stage, self._method, self._network
        status, loop, seconds, earlier = self._iterate(callback, memory)
        network.pause()
        traffic = _traffic(self._team, network, seconds - earlier, loop.iteration)
        with np.errstate(all="ignore"), limited(loop.budget):
            network.channel.flood, handover = None, stage.handover(method)
            goes_on = status is Status.MAX_ITER and stage.continues
            result = None if goes_on else self._result(status, loop, traffic, seconds)
        history = [*stage.past.history, *map(stage.past.shifted, self._stopping.history)]
        past = replace(
            stage.spent(method, min(traffic.steps), seconds),
            history=history[:: 1 + (len(history) > HISTORY_LENGTH)],
        )
        epochs = stage.epochs(np.array([method._meter.rows]))
        past = past if epochs is None else replace(past, epochs=past.epochs + float(epochs[0]))
        edges = edge_traffic(self._team, network, network.ledger, network.channel.tally.counts)
        if result is None:
            return Ending(status, past, None, handover, edges)
        result = replace(
            result,
            iterations=past.iterations,
            seconds=past.seconds,
            communication=past.sent,
            history=past.history,
            events=past.events,
            epochs=None if epochs is None else past.epochs,
            simulated_time=result.simulated_time and past.simulated_time,
        )
        handover.shared["solved"] = result.status is Status.CONVERGED
        dropped = result.status is Status.STALLED and network.conditions.schedule.facts.foreseen
        arcs = (
            arc_keys(*network.graph.block.ends())[network.links.memory["recurring"][:, OUT]]
            if dropped
            else None
        )
        return Ending(result.status, past, result, handover, edges, arcs)

    def _iterate(
        self, callback: Callable[[Iterate], object] | None, memory: Memory
    ) -> tuple[Status, Loop, float, float]:
        """Also gives the seconds of the stage, and those of them that a checkpoint had spent."""
        stage, method, network, options = self._stage, self._method, self._network, self._stage.options
        in_step = not (network.conditions.are_perfect or network.conditions.pace.ranks_drift)
        watched_by_all = in_step and all(self._team.allgather(callback is not None))
        saving = None if options.checkpoint is None else Saving(stage, method, self._stopping)
        # Without a checkpoint to save, signals keep the meaning that the program gave them.
        with (
            listening(take_over=saving is not None) as alarm,
            ProgressBar(method.name, options.progress and self._team.leads) as bar,
        ):
            watching = callback and Callback(callback, lambda at: _iterate(at, stage, watched_by_all))
            observers = [watching, self._stopping, Progress(bar, options.tol), saving]
            loop = Loop(method, options, [own for own in observers if isinstance(own, Observer)], alarm)
            status = saving.resume(loop) if saving else None
            self._resumed_from = loop.iteration and stage.past.iterations + loop.iteration
            earlier, network.transport.waited = loop.extra_seconds, 0.0
            memory.latest = lambda: (
                stage.spent(method, loop.iteration, loop.seconds),
                stage.handover(method),
            )
            return (status, loop, earlier, earlier) if status else (loop.run(), loop, loop.seconds, earlier)

    def _is_seen_concave(self) -> bool:
        with self._team.together():
            own = self._stage.inputs.concavity(self._method.x)
        found = next(filter(None, self._team.allgather(own)), None)
        if found and self._team.leads:
            log.warning(found)
        return found is not None

    def _result(self, status: Status, loop: Loop, traffic: Traffic, seconds: float) -> Result:
        stage, method, network, stopping = self._stage, self._method, self._network, self._stopping
        inputs, optimality = stage.inputs, Optimality(math.nan)
        x, objective, disagreement = inputs.answer(method, stopping.answer())
        finite = bool(np.isfinite(x.dot(x)))
        if not finite:
            status = Status.DIVERGED
        elif stage.options.tol or stage.options.start is None:  # a link in a chain of calls asks for no test
            status, optimality = stopping.conclusion(status, x)
        culprit = _first_to_diverge(stage.placement, inputs, loop) if status is Status.DIVERGED else None
        if status is Status.STALLED and method._is_blurred and self._team.leads:
            log.warning(
                "%s limits the optimality residual to about %.0e, so the run stops there. Raise tol, or %s",
                "noise or rounding in the messages" if network.blurred else "the noise of the mini-batches",
                optimality.residual,
                "lessen them"
                if network.blurred
                else "take a larger batch, a smaller tau or the default method",
            )
        if finite and stage.options.convex and stage.options.tol and self._is_seen_concave():
            status = Status.STALLED if status is Status.CONVERGED else status
        return Result(
            x=x.reshape(inputs.shape),
            status=status,
            iterations=min(traffic.steps),
            objective=math.inf if status is Status.INFEASIBLE else objective,
            disagreement=disagreement,
            seconds=seconds,
            communication=network.ledger,
            resumed_from=self._resumed_from,
            parameters=self._parameters
            | method._choices()
            | stage.options.conditions
            | stage.options.learning,
            traffic=traffic,
            leads=self._team.leads,
            nodes=stage.placement.labels,
            local=inputs.rows(method.x),
            local_average=inputs.rows(method.average),
            history=stopping.history,
            optimality=optimality.residual,
            diverged_node=culprit,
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


def _iterate(loop: Loop, stage: Stage, settled: bool) -> Iterate:
    """Counts that only single ranks know of can be added up only if every rank has a callback."""
    method = loop.method
    if settled:
        method.network.channel.settle()
    local, average = (stage.inputs.rows(rows.copy()) for rows in (method.x, method.average))
    return Iterate(
        stage.past.iterations + loop.iteration, local, average, stage.past.sent + method.network.ledger
    )


def _traffic(team: Team, network: Network, seconds: float, steps: int) -> Traffic:
    transport = network.transport
    own = transport.messages, transport.bytes, transport.waited, max(0.0, seconds - transport.waited)
    messages, sent, waits, computes, taken = zip(*team.allgather((*own, steps)), strict=True)
    times = max(waits), float(np.mean(waits)), max(computes), float(np.mean(computes))
    return Traffic(len(waits), sum(messages), sum(sent), *times, taken)
