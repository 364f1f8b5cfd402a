"""Gives an outcome its predicted seconds: over links that are all alike, or each with its own speed."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from consensus.arrays import Array
from consensus.driver.options import Options
from consensus.driver.setup.placement import Placement
from consensus.driver.stage import Stage
from consensus.errors import InputError
from consensus.experiments.cost import (
    Link,
    LinkOptions,
    busiest_share,
    curve_seconds,
    measure_link,
    node_seconds,
    outcome_seconds,
)
from consensus.experiments.outcome import Outcome
from consensus.experiments.timeline import Timeline
from consensus.formats.graphs import GraphSource
from consensus.formats.speeds import read_speeds
from consensus.network.base import Network
from consensus.network.conditions.pace import TimedPace
from consensus.network.recording import Note, RecordingChannel
from consensus.topology.graph import arc_keys
from consensus.topology.speeds import Speeds
from consensus.topology.trees import shallowest

#: The iterations in step that show how long the messages are.
PILOT = 3


class Clock:
    """This one predicts nothing."""

    def __str__(self) -> str:
        return ""

    def network(self, stage: Stage) -> Network:
        return stage.network()

    def timed(self, outcome: Outcome, stage: Stage, network: Network) -> Outcome:
        return outcome


class UniformClock(Clock):
    def __init__(self, link: Link) -> None:
        self.link = link

    def __str__(self) -> str:
        return str(self.link)

    def timed(self, outcome: Outcome, stage: Stage, network: Network) -> Outcome:
        step = stage.placement.team.from_leader(lambda: node_seconds(outcome, stage.inputs, stage.options))
        figures = self.link, outcome, busiest_share(outcome, stage.options), step
        total = outcome_seconds(self.link, outcome.row(), *figures[2:])
        return replace(outcome, predicted_seconds=total, curve_seconds=curve_seconds(*figures))


class LinkClock(Clock):
    """Every rank has the `speeds`, and the site of each label of the whole graph."""

    def __init__(self, speeds: Speeds, labels: Array, name: str) -> None:
        self._speeds, self._name = speeds, name
        self._sites = dict(zip(labels.tolist(), speeds.sites_of(labels).tolist(), strict=True))

    def __str__(self) -> str:
        return f"the links of {self._name}"

    def _speeds_for(self, stage: Stage) -> Speeds:
        graph = stage.placement.graph_in_use(stage.options)
        return self._speeds.on(graph, np.array([self._sites[label] for label in graph.labels.tolist()]))

    def network(self, stage: Stage) -> Network:
        if not stage.options.asynchronous:
            return stage.network(RecordingChannel)
        if stage.placement.team.size > 1 or stage.options.speeds:
            message = (
                "an asynchronous run is simulated on the links' own times: "
                "use one process, and leave out --speeds"
            )
            raise stage.placement.team.shared(InputError(message))
        return stage.network(RecordingChannel, self._pace(stage))

    def _pace(self, stage: Stage) -> TimedPace:
        speeds, network = self._speeds_for(stage), stage.network()
        entries, sizes = speeds.entries(*network.graph.block.ends()), np.zeros(len(speeds.latency))
        sizes[entries[entries >= 0]] = message_sizes(stage)[entries >= 0]
        delays, step_seconds = speeds.delays(sizes), np.nan_to_num(speeds.compute)
        np.maximum.at(step_seconds, speeds.graph.tails, delays - speeds.latency)
        incoming = speeds.entries(*network.graph.block.ends()[::-1])
        return TimedPace(network.graph, step_seconds, np.r_[delays, 0][incoming])

    def timed(self, outcome: Outcome, stage: Stage, network: Network) -> Outcome:
        everyone = stage.placement.team.gather(
            (*network.graph.block.ends(), network.graph.tree, _notes(network))
        )
        return replace(
            outcome,
            **stage.placement.team.from_leader(lambda: self._times(outcome, stage, network, everyone)),
        )

    def _times(self, outcome: Outcome, stage: Stage, network: Network, everyone: list[Any]) -> dict[str, Any]:
        tails, heads, uses, notes = zip(*everyone, strict=True)
        speeds, pace = self._speeds_for(stage), network.conditions.pace
        if np.isnan(speeds.compute).any():
            speeds = speeds.with_compute(node_seconds(outcome, stage.inputs, stage.options))
        ends, graph = (np.concatenate(tails), np.concatenate(heads)), speeds.graph
        in_tree = graph.with_arcs(arc_keys(*ends)[np.concatenate(uses) > 0])
        timeline = Timeline(
            speeds,
            shallowest(in_tree.bridged() if in_tree.components().any() else in_tree),
            network.facts.reduction,
        )
        joined = _joined(notes, speeds.entries(*ends), len(speeds.latency))
        # `Accuracy` marks the end of set-up as an iteration.
        setup, done = next(i for i, note in enumerate(joined) if note.kind == "iteration"), outcome.iterations
        del joined[setup]
        if isinstance(pace, TimedPace):
            seconds = timeline.replay(joined[:setup], setup)[0] + pace.simulated_time(1) * np.arange(done + 1)
        else:
            seconds = timeline.replay(joined, setup)
        slowest = np.argsort(-timeline.busy, kind="stable")[:1]
        return {
            "predicted_seconds": float(seconds[done]),
            "curve_seconds": seconds[[point[0] for point in outcome.curve]].tolist(),
            "bottleneck": graph.labels[np.r_[graph.tails[slowest], graph.adjacency.indices[slowest]]].tolist()
            or None,
        }


def message_sizes(stage: Stage) -> Array:
    """The bytes that an iteration sends along each edge, from a few iterations in step."""
    pilot = replace(stage, inputs=stage.inputs.fresh(), options=replace(stage.options, asynchronous=False))
    network = pilot.network(RecordingChannel)
    steps, notes = iter(pilot.method(network)), _notes(network)
    notes.clear()
    for _ in range(PILOT):
        next(steps)
    return np.asarray(np.max([np.broadcast_to(note.sizes, len(network.tails)) for note in notes], axis=0))


def _notes(network: Network) -> list[Note]:
    assert isinstance(network.channel, RecordingChannel)
    return network.channel.notes


def _joined(notes: Sequence[list[Note]], entries: Array, size: int) -> list[Note]:
    """All processes' notes as one, with arrays by stored entry."""

    def by_entry(parts: list[Any]) -> Any:
        if not isinstance(parts[0], np.ndarray):
            return parts[0]
        whole = np.zeros(size + 1, parts[0].dtype)  # the last place takes the edges that are never up
        whole[entries] = np.concatenate(parts)
        return whole[:-1]

    return [
        Note(own[0].kind, by_entry([note.sent for note in own]), by_entry([note.sizes for note in own]))
        for own in zip(*notes, strict=True)
    ]


def clock_for(asked: LinkOptions, placement: Placement, graph: GraphSource, options: Options) -> Clock:
    team = placement.team
    if asked.is_empty:
        return Clock()
    with team.together():
        link = None if asked.by_edge else asked.chosen()
    if not asked.by_edge:
        return UniformClock(link or measure_link(team))

    def read() -> LinkClock:
        own = isinstance(asked.link, str) and asked.link.lower() == "graph"
        network, how = (graph, options) if own else (asked.link, Options())
        name = "the graph" if own or not isinstance(asked.link, str | os.PathLike) else str(asked.link)
        return LinkClock(
            read_speeds(network, how.graph_format, how.hints, asked.latency, asked.bandwidth, noted=own),
            placement.whole.labels,
            name,
        )

    return team.from_leader(read)
