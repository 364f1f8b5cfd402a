"""What one method paid."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, fields, replace
from typing import Any

from consensus.driver.result import REACHED
from consensus.driver.traffic import EdgeTraffic
from consensus.network.ledger import OVERALL

POINTS = (
    "iteration",
    "exchanges",
    "bytes",
    "error",
    "messages",
    "score",
    *OVERALL,
    "predicted_seconds",
    "epochs",
    "loss",
    "gradient_norm",
    "suboptimality",
    "disagreement",
    "consensus_error",
)
#: The figures that add up over the stages of a run.
ADDITIVE = (
    *("iterations", "exchanges", "messages", "bytes", "seconds", "compute_seconds", "lost", "ack_bytes"),
    *("reductions", "reduction_bytes", *OVERALL),
    *(f"setup_{name}" for name in ("exchanges", "bytes", "seconds", "reductions", "reduction_bytes")),
)


@dataclass
class Outcome:
    """The cost of reaching the accuracy, set-up exchanges included; or of the whole run, if it fell short."""

    method: str
    status: str
    iterations: int = 0
    exchanges: int = 0
    messages: int = 0
    bytes: int = 0
    seconds: float = 0.0
    error: float = math.nan
    setup_exchanges: int = 0
    setup_bytes: int = 0
    setup_seconds: float = 0.0
    compute_seconds: float = 0.0
    tau: float | None = None
    lam: float | None = None
    weights: str | None = None
    #: Global sums and maxima that the method made, those of set-up among them, and their bytes.
    reductions: int = 0
    setup_reductions: int = 0
    reduction_bytes: int = 0
    setup_reduction_bytes: int = 0
    #: Why the method could not take the problem, if its status is `refused`.
    reason: str | None = None
    #: Rows of iteration, exchanges, bytes and error.
    curve: list[tuple[int, int, int, float]] = field(default_factory=list, repr=False)
    #: The messages that did not arrive, and the part of `bytes` that is acknowledgements.
    lost: int = 0
    ack_bytes: int = 0
    #: The method's own settings, as it ran with them.
    settings: dict[str, object] = field(default_factory=dict)
    #: Of an asynchronous run in one process.
    simulated_time: float | None = None
    #: The node that sent the most bytes.
    busiest_node: Hashable = None
    busiest_bytes: int = 0
    #: The `score` of the mean x, if that was given; or a dict of several.
    score: float | dict[str, float] | None = None
    #: For each row of `curve`.
    curve_messages: list[int] = field(default_factory=list, repr=False)
    curve_scores: list[float] = field(default_factory=list, repr=False)
    edges: EdgeTraffic | None = field(default=None, repr=False, compare=False)
    #: The whole bill: with set-up and global reductions; and for each row of `curve`.
    overall_rounds: int = 0
    overall_messages: int = 0
    overall_bytes: int = 0
    curve_overall: list[tuple[int, int, int]] = field(default_factory=list, repr=False)
    #: With `link`: for the whole run, and for each row of `curve`; and the edge whose messages took longest.
    predicted_seconds: float | None = None
    curve_seconds: list[float] = field(default_factory=list, repr=False)
    bottleneck: list[Hashable] | None = None
    #: Passes over the data, if the functions have rows.
    epochs: float | None = None
    curve_epochs: list[float] = field(default_factory=list, repr=False)
    #: At the mean x. The gradient's norm is measured only under convex=False.
    loss: float | None = None
    gradient_norm: float | None = None
    curve_losses: list[tuple[float, float]] = field(default_factory=list, repr=False)
    #: The nodes that are no part of the answer; and each change of the nodes, with its iteration.
    absent: list[Hashable] = field(default_factory=list, repr=False)
    events: list[tuple[int, str]] = field(default_factory=list, repr=False)
    #: The loss above its least, and the largest distance of a node from the mean x.
    suboptimality: float | None = None
    disagreement: float | None = None
    #: For each row of `curve`: those, the loss, the mean squared distance, and the scores, by name.
    curve_figures: list[dict[str, float]] = field(default_factory=list, repr=False)

    def followed_by(self, later: Outcome) -> Outcome:
        """The outcome of a run of two stages."""
        return replace(
            later,
            **{name: getattr(self, name) + getattr(later, name) for name in ADDITIVE},
            simulated_time=self.simulated_time and self.simulated_time + (later.simulated_time or 0),
            predicted_seconds=self.predicted_seconds
            and self.predicted_seconds + (later.predicted_seconds or 0),
            curve_seconds=self.curve_seconds
            + [(self.predicted_seconds or 0) + own for own in later.curve_seconds],
            curve=self.curve
            + [
                (self.iterations + k, self.exchanges + n, self.bytes + size, e)
                for k, n, size, e in later.curve
            ],
            curve_messages=self.curve_messages + [self.messages + n for n in later.curve_messages],
            epochs=self.epochs and self.epochs + (later.epochs or 0),
            curve_epochs=self.curve_epochs + [(self.epochs or 0) + own for own in later.curve_epochs],
            curve_losses=self.curve_losses + later.curve_losses,
            curve_figures=self.curve_figures + later.curve_figures,
            curve_scores=self.curve_scores + later.curve_scores,
            curve_overall=self.curve_overall
            + [
                (self.overall_rounds + rounds, self.overall_messages + messages, self.overall_bytes + size)
                for rounds, messages, size in later.curve_overall
            ],
        )

    def marks(self, column: int) -> list[tuple[float, str]]:
        """Each event, at its cost in that column of `points`."""
        costs = {point[0]: point[column] for point in self.points()}
        return [
            (costs[iteration], what) for iteration, what in self.events if costs.get(iteration) is not None
        ]

    def row(self) -> dict[str, Any]:
        """All but the curves and the edges."""
        return {entry.name: getattr(self, entry.name) for entry in fields(self) if entry.repr}

    def named_points(self) -> list[dict[str, Any]]:
        """Return each point of the curves as a dict, with the columns `POINTS` and the scores' own names."""
        curves: dict[tuple[str, ...], Any] = {
            POINTS[:4]: self.curve,
            OVERALL: self.curve_overall,
            ("loss", "gradient_norm"): self.curve_losses,
            ("messages",): zip(self.curve_messages),
            ("score",): zip(self.curve_scores),
            ("predicted_seconds",): zip(self.curve_seconds),
            ("epochs",): zip(self.curve_epochs),
        }
        points: list[dict[str, Any]] = [dict.fromkeys(POINTS) for _ in self.curve]
        for point, figures in zip(points, self.curve_figures, strict=False):
            point |= figures
        for names, curve in curves.items():
            for point, values in zip(points, curve, strict=False):
                point |= zip(names, values, strict=True)
        return points

    def points(self) -> list[list[Any]]:
        """The curves, with the columns `POINTS`."""
        return [[point[name] for name in POINTS] for point in self.named_points()]

    def series(self, across: str, up: str) -> list[tuple[float, float]]:
        """Return the pairs of two quantities, at the points that have both."""
        pairs = ((point.get(across), point.get(up)) for point in self.named_points())
        return [(cost, value) for cost, value in pairs if cost is not None and value is not None]

    @property
    def score_names(self) -> list[str]:
        last = self.named_points()[-1] if self.curve else {}
        return [
            name for name, value in last.items() if value is not None and name not in {*POINTS} - {"score"}
        ]

    @property
    def reached(self) -> bool:
        return self.status in REACHED

    @property
    def rounds(self) -> int:
        """All the times that the nodes waited for each other, less the few reductions of set-up."""
        return self.exchanges + self.reductions - self.setup_reductions
