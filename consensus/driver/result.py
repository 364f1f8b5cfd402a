"""What a run returns."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from consensus.arrays import Array
from consensus.driver.traffic import EdgeTraffic
from consensus.errors import plural
from consensus.methods.handover import Handover
from consensus.network.ledger import Communication, Traffic

if TYPE_CHECKING:
    from consensus.drawing.canvas import Axes
    from consensus.driver.profile import Profile


class Status(StrEnum):
    """Why a run ended. Each member equals its name in lower case.

    converged: the optimality conditions hold within `tol`
    stationary: under convex=False, the nodes agree and the summed gradient vanishes, within `tol`
    max_iter, time_limit, interrupted: it was cut short, and a checkpoint can continue it
    diverged: the iterates stopped being finite
    infeasible, unbounded: a certificate shows that there is no solution
    stalled: the iterates have settled, but not at a solution; or the nodes that are left fall into parts
    least_squares: converged, where the equations A x = b or those of a coupling have no solution

    >>> consensus.Status.CONVERGED == "converged"
    True
    """

    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"
    DIVERGED = "diverged"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    STALLED = "stalled"
    LEAST_SQUARES = "least_squares"
    STATIONARY = "stationary"


#: A run that ends as one of these has done what was asked.
REACHED = (Status.CONVERGED, Status.STATIONARY)


class Event(NamedTuple):
    """A change of the nodes or the ranks, after this many iterations and overall rounds."""

    iteration: int
    overall_rounds: int
    what: str


@dataclass(frozen=True)
class Record:
    """One entry of the history. Exchanges and bytes include set-up."""

    iteration: int
    disagreement: float  # an upper bound on the distance between any two nodes
    change: float  # the largest distance that a node moved per iteration since the last entry
    exchanges: int
    bytes: int
    seconds: float = field(compare=False)
    score: float | dict[str, float] | None = None
    #: With the reductions too. None in the records that an earlier release saved.
    overall_rounds: int | None = None
    overall_bytes: int | None = None


@dataclass(frozen=True)
class Iterate:
    """What a callback sees: this process's rows, after `iteration` iterations."""

    iteration: int
    local: Array
    local_average: Array
    communication: Communication


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `solve` returns. Rows of "this process" are those of its own nodes: all of them, without MPI.

    x: the same on every rank. It is the mean over the nodes; under `Shared`, one value for each name in
        `variables`; under any other coupling, the nodes' parts joined in node order. Under a
        coupling with `gather=False`, both are None
    parts: a dict from each of this process's nodes to its own x
    prices: for a `Resource`, the rate at which the least objective grows with its total
    multipliers: for each of this process's nodes, an array for each `AffineSet`, `Polyhedron` and `HalfSpace`
        in its sum, in order: the rate at which the least objective grows with its right-hand side
    status, iterations, seconds: why and when it ended; the seconds leave out set-up
    objective: the sum at x, where a set that x just misses counts as met
    optimality: the relative residual of the optimality conditions, which `converged` puts within `tol`
    disagreement: the largest distance of a node from x; under a coupling, the largest gap in a tie
    nodes, local, local_average: this process's labels, and its rows of x and of the running average
    dual: its rows of the multipliers, which sum to zero over the nodes; None if none were found
    communication: the whole bill as `overall_rounds`, `overall_messages` and `overall_bytes`, and its parts:
        `exchanges`, `messages`, `bytes`, set-up and `reductions`. They are alike on any number of ranks
    edges: those of each directed edge of this process, and the busiest node
    traffic: what really crossed between ranks, and each rank's `steps`
    profile: with `profile=True` or a `trace`, where the time went. A dict by phase that prints as a table
    history: at most 500 records of iteration, disagreement, change, exchanges, bytes, seconds and score
    parameters: the method, weights, steps and network that were used; and the `reason` for a chosen method
    score: the `score` of x, if that was given; a dict if that returns one, or under a `node_score`
    simulated_time: of an asynchronous run in one process; a node of speed 1 takes one unit a step
    diverged_node: the node whose values first stopped being finite, if any
    epochs: the method's passes over the data, if the functions have rows
    absent, events: the labels of the nodes that are no part of the answer; and when nodes left or joined
    resumed_from: the checkpoint's iteration, else 0
    leads: true on one rank only, the one to print

    >>> result = consensus.solve("ring:3", SquaredL2(1, [[1.0], [2.0], [6.0]]))
    >>> result.x.round(6), result.edges.sender.tolist()
    (array([3.]), [0, 0, 1, 1, 2, 2])
    """

    x: Array
    status: Status
    iterations: int
    objective: float
    disagreement: float
    seconds: float
    communication: Communication
    resumed_from: int
    parameters: dict[str, Any]
    leads: bool
    traffic: Traffic
    nodes: Array
    local: Array
    local_average: Array
    history: list[Record]
    optimality: float = math.nan
    dual: Array | None = None
    diverged_node: Hashable = None
    simulated_time: float | None = None
    edges: EdgeTraffic | None = None
    score: float | dict[str, float] | None = None
    variables: list[Hashable] | None = None
    prices: Array | None = None
    epochs: float | None = None
    absent: list[Hashable] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    multipliers: Mapping[Hashable, list[Array]] = field(default_factory=dict)
    profile: Profile | None = None
    #: What `start=` takes over: this process's state, and its part of the graph as it was laid out.
    _handover: Handover = field(default_factory=Handover)
    _layout: Any = None

    @cached_property
    def parts(self) -> dict[Hashable, Array]:
        return dict(zip(self.nodes.tolist(), self.local, strict=True))

    def __repr__(self) -> str:
        from consensus.display import size

        sent = self.communication
        x = None if self.x is None else np.array2string(self.x.ravel(), 200, 4, threshold=6, edgeitems=2)
        steps = plural(self.iterations, "iteration")
        without = f", without {plural(len(self.absent), 'absent node')}" * bool(self.absent)
        return (
            f"Result: {self.status} after {steps} of {self.parameters['method']}\n"
            f"  objective {self.objective:.8g}, optimality {self.optimality:.1e}\n"
            f"  sent {size(sent.overall_bytes)} in {plural(sent.overall_rounds, 'round')} overall, "
            f"of which the iterations took {plural(sent.exchanges, 'exchange')}\n"
            f"  x = {x}{without}"
        )

    def plot(self, ax: Axes = None) -> Axes:
        """Draw the history on matplotlib axes, by default new ones, and return them."""
        from consensus.drawing.canvas import users_axes
        from consensus.drawing.curves import draw_history, mark_events

        with users_axes(ax) as axes:
            draw_history(axes, self.parameters["method"], self.history)
            mark_events(axes, [(event.overall_rounds, event.what) for event in self.events])
        return axes
