"""Predicts seconds on a cluster with one node per rank, from exact counts and measured compute time."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import numpy as np

from consensus.driver.options import Options
from consensus.driver.setup.inputs import Inputs
from consensus.driver.setup.placement import Placement
from consensus.driver.setup.shared import SharedInputs
from consensus.driver.stage import Stage
from consensus.errors import InputError, unknown
from consensus.experiments.outcome import POINTS, Outcome
from consensus.mpi.team import Team
from consensus.options import check, option

TIMED_STEPS = 30
LARGE_MESSAGE = 2**14  # numbers


@dataclass(frozen=True)
class Link:
    name: str
    latency: float  # seconds for one exchange of small messages
    bandwidth: float  # bytes per second out of one node

    def __str__(self) -> str:
        if math.isnan(self.latency):  # each has its own
            return f"the links of {'each graph' if self.name == 'graph' else self.name}"
        return f"{self.name} links ({1e6 * self.latency:,.1f} µs, {self.bandwidth / 1e6:,.1f} MB/s)"


#: Round figures for 100 Gbit/s InfiniBand, TCP on 10 Gbit/s Ethernet, and 100 Mbit/s across a continent.
PRESETS = {
    link.name: link
    for link in (
        Link("infiniband", 2e-6, 12.5e9),
        Link("ethernet", 50e-6, 1.25e9),
        Link("wan", 20e-3, 12.5e6),
    )
}
LINKS = (*PRESETS, "measured", "graph")


@dataclass(frozen=True)
class LinkOptions:
    # fmt: off
    link: Any = option(
        None, "text", f"predict seconds over such links, with one node per rank: {', '.join(LINKS)} for the "
        "graph's own, or a file of the network that the graph is laid over",
        "cost model", "compare")
    latency: float | None = option(
        None, "nonnegative", "of one exchange, in place of a preset's or where a graph gives none",
        "cost model",
        "compare design",
        metavar="SECONDS")
    bandwidth: float | None = option(
        None, "positive", "per second, likewise", "cost model", "compare design", metavar="BYTES")
    # fmt: on

    def __post_init__(self) -> None:
        check(self)

    @property
    def is_empty(self) -> bool:
        return self.link is None and self.latency is None and self.bandwidth is None

    @property
    def by_edge(self) -> bool:
        """Whether each link has a speed of its own."""
        if not isinstance(self.link, str):
            return self.link is not None
        named = self.link.lower()
        return named == "graph" or (
            named not in LINKS and bool({".", "/", ":"} & set(named) or os.path.isfile(self.link))
        )

    def chosen(self) -> Link | None:
        """A preset, with the user's own figures if there are any; None if it is to be measured."""
        name = (self.link or "ethernet").lower()
        if name not in LINKS:
            raise unknown("link", self.link, LINKS)
        link = PRESETS.get(name)
        if self.latency is None and self.bandwidth is None:
            return link
        if link is None:
            raise InputError("a measured link takes no latency or bandwidth: leave them out")
        latency = link.latency if self.latency is None else self.latency
        return Link("custom", latency, self.bandwidth or link.bandwidth)


def measure_link(team: Team) -> Link:
    """Time halo exchanges of a small and of a large message around a ring of the current ranks."""
    if team.size == 1:
        raise InputError("measuring a link needs at least 2 ranks: start under mpirun, or choose a preset")
    with closing(Placement(team, f"ring:{team.size}").network_for(Options())) as network:

        def seconds(width: int, repeats: int) -> float:
            message, times = np.ones((1, width)), []
            for _ in range(5):
                began = perf_counter()
                for _ in range(repeats):
                    network.exchange(message)
                times.append((perf_counter() - began) / repeats)
            return float(network.max([np.median(times)])[0])

        latency, long = seconds(10, 20), seconds(LARGE_MESSAGE, 2)
        return Link(
            "measured", latency, min(2, team.size - 1) * 8 * LARGE_MESSAGE / max(long - latency, 1e-2 * long)
        )


def predicted_seconds(link: Link, rounds: int, busiest_bytes: float, compute_seconds: float) -> float:
    return rounds * link.latency + busiest_bytes / link.bandwidth + compute_seconds


def outcome_seconds(link: Link, outcome: Mapping[str, Any], share: float, node_seconds: float) -> float:
    """Acknowledgements double an exchange's latency, since the next message depends on them."""
    waits = outcome["overall_rounds"] + outcome["exchanges"] * bool(outcome.get("ack_bytes"))
    return predicted_seconds(
        link, waits, outcome["overall_bytes"] * share, outcome["iterations"] * node_seconds
    )


def curve_seconds(link: Link, outcome: Outcome, share: float, node_seconds: float) -> list[float]:
    """The same for each point of its curve."""
    points = (dict(zip(POINTS, point, strict=True)) for point in outcome.points())
    rows = (own | {"iterations": own["iteration"], "ack_bytes": outcome.ack_bytes} for own in points)
    return [
        outcome_seconds(link, row, share, node_seconds) for row in rows if row["overall_rounds"] is not None
    ]


def busiest_share(outcome: Outcome, options: Options) -> float:
    """The share of all bytes that the others wait for: the busiest node's, or all if nodes take turns."""
    return outcome.busiest_bytes / max(1, outcome.overall_bytes) if options.method_class.synchronous else 1.0


def node_seconds(outcome: Outcome, inputs: Inputs, options: Options) -> float:
    """One node's compute time per iteration on a rank of its own.

    A share of a batch leaves out the fixed cost of each call, so one node is also timed alone.
    """
    shared = outcome.compute_seconds / max(1, outcome.iterations) / len(inputs.rows(inputs.x0))
    if not isinstance(inputs, SharedInputs):  # under a coupling a node cannot step without its edges
        return shared
    alone = SharedInputs(g=inputs.g.single(0), x0=inputs.x0[:1])
    plain = replace(options, tau=outcome.tau, faults=None, schedule=None, asynchronous=False, weights="unit")
    try:
        stage = Stage(Placement(Team(), "path:1"), alone, plain)
        method = stage.method(stage.network())
    except (InputError, ArithmeticError):  # a user's method need not work without neighbours
        return shared
    times, steps = [], iter(method)
    for _ in range(TIMED_STEPS):
        began = perf_counter()
        next(steps)
        times.append(perf_counter() - began)
    return max(float(np.median(times)), shared)
