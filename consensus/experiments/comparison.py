"""The outcomes of `compare`: as a table, a figure and a data frame."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, get_args

from consensus.arrays import Array
from consensus.display import html_table, size, text_table
from consensus.drawing.canvas import Axes, users_axes
from consensus.drawing.curves import add_legend_to, draw_quantity, mark_events_of
from consensus.driver.setup.scores import by_name
from consensus.errors import InputError, import_extra, unknown
from consensus.experiments.outcome import POINTS, Outcome

#: The whole bill leads, and its parts follow.
COSTS = (
    *("overall_rounds", "overall_bytes", "busiest_bytes"),
    *("iterations", "exchanges", "messages", "bytes", "seconds", "reductions"),
)
Cost = Literal[
    "overall_rounds",
    "overall_messages",
    "overall_bytes",
    "iterations",
    "exchanges",
    "messages",
    "bytes",
    "predicted_seconds",
    "epochs",
]
QUANTITIES = ("error", "suboptimality", "disagreement", "consensus_error", "loss", "gradient_norm", "score")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns: one outcome per method, by its name or place. It prints as a table.

    An outcome has `method`, `status`, `reached` and `error`; the whole bill as `overall_rounds`,
    `overall_messages` and `overall_bytes`; its parts `iterations`, `exchanges`, `messages`, `bytes` and
    `reductions`; `seconds` and `epochs`; with a `link`, `predicted_seconds` and the `bottleneck` edge;
    `loss`, `suboptimality` and `disagreement`; under convex=False, `gradient_norm`; `absent`, `edges`,
    `busiest_node` and `score` as in a `Result`;
    and the `tau`, `lam` and `settings` that it ran with. Its `curve` has rows of iteration, exchanges,
    bytes and error. A method that cannot take the problem has the status `refused`, and a `reason`.

    reference, accuracy: the solution, and how near every node had to come. Without convexity it is NaN
    leads: true on one rank only, the one to print

    >>> comparison = consensus.compare("ring:4", consensus.synthetic("regression", 4), ["nids", "edgewise"])
    >>> len(comparison), "nids" in comparison, comparison["nids"].reached
    (2, True, True)
    """

    outcomes: list[Outcome]
    reference: Array
    accuracy: float
    leads: bool
    #: What the score is called in the table and the figure.
    score_name: str = "score"
    #: Whether some run had mini-batches or local steps, or was not convex. The table then shows the epochs.
    learns: bool = False

    def __iter__(self) -> Iterator[Outcome]:
        return iter(self.outcomes)

    def __len__(self) -> int:
        return len(self.outcomes)

    def __contains__(self, method: object) -> bool:
        name = getattr(method, "name", method)
        return any(name == outcome.method or method is outcome for outcome in self)

    def __getitem__(self, method: str | int) -> Outcome:
        if isinstance(method, int):
            return self.outcomes[method]
        by_name, name = {outcome.method: outcome for outcome in self}, getattr(method, "name", method)
        if name not in by_name:
            raise KeyError(str(unknown("method", name, by_name)))
        return by_name[name]

    def __repr__(self) -> str:
        return text_table(*table(self))

    def _repr_html_(self) -> str:
        return html_table(*table(self))

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each method."""
        return import_extra("pandas", "frame", "to_frame()").DataFrame([outcome.row() for outcome in self])

    def plot(self, ax: Axes = None, x: Cost = "overall_rounds", y: str = "error") -> Axes:
        """Draw each method's `y` against its cost `x` on matplotlib axes, by default new. Returns them.

        y: error, suboptimality, disagreement, consensus_error, loss, gradient_norm, score, or the name of
            one of several scores
        """
        quantities = [*QUANTITIES, *(name for outcome in self for name in outcome.score_names)]
        for name, given, choices in (("x", x, get_args(Cost)), ("y", y, quantities)):
            if given not in choices:
                raise unknown(name, given, choices)
        known = [own for own in dict.fromkeys(quantities) if any(o.series("iteration", own) for o in self)]
        if known and y not in known:
            raise InputError(f"these runs have recorded no {y}: take one of {', '.join(known)}")
        if x == "predicted_seconds" and not any(outcome.curve_seconds for outcome in self):
            raise InputError("there are no predicted seconds to plot: call compare with link=")
        with users_axes(ax) as axes:
            draw(axes, self, x, y)
            add_legend_to(axes)
        return axes


def draw(axes: Axes, comparison: Comparison, cost: str, quantity: str) -> None:
    across = cost.replace("iterations", "iteration")
    curves = {outcome.method: [outcome.series(across, quantity)] for outcome in comparison}
    label = comparison.score_name if quantity == "score" else None
    draw_quantity(axes, curves, cost, quantity, comparison.accuracy, label)
    mark_events_of(axes, {outcome.method: outcome.marks(POINTS.index(across)) for outcome in comparison})


def table(comparison: Comparison) -> tuple[list[str], list[list[str]]]:
    """The head and the rows. A column beyond the costs appears only if it has something to say."""
    outcomes, first = comparison.outcomes, comparison.outcomes[0]
    costs = {
        **{_heading(name): [_cost(o, name) for o in outcomes] for name in COSTS},
        "lost": [f"{o.lost:,}" for o in outcomes] * any(o.lost for o in outcomes),
        "epochs": _cells([o.epochs for o in outcomes], ",.1f") * comparison.learns,
        "simulated time": _cells([o.simulated_time for o in outcomes], ".4g"),
    }
    costs = {name: cells for name, cells in costs.items() if cells}
    scores = [by_name(outcome.score) for outcome in outcomes]
    others = {
        **{
            comparison.score_name if name == "score" else name: _cells(
                [own.get(name) for own in scores], ".4g"
            )
            for name in dict.fromkeys(name for own in scores for name in own)
        },
        "loss": _cells([o.loss for o in outcomes], ".6g")
        * any(o.gradient_norm is not None for o in outcomes),
        "gradient norm": _cells([o.gradient_norm for o in outcomes], ".2g"),
        "predicted": _cells([o.predicted_seconds if o.reached else None for o in outcomes], ".3g"),
    }
    others = {name: cells for name, cells in others.items() if cells}
    rows = [
        [o.method, o.status]
        if o.status in ("refused", "diverged")
        else [
            o.method,
            *("> " * (not o.reached) + cells[i] for cells in costs.values()),
            *(cells[i] for cells in others.values()),
        ]
        for i, o in enumerate(outcomes)
    ]
    ratios = [
        [
            f"{o.method} / {first.method}",
            *(_ratio(getattr(o, n), getattr(first, n), o.reached) for n in COSTS[:-1]),
        ]
        for o in outcomes[1:]
        if first.reached and o.status not in ("refused", "diverged")
    ]
    return ["method", *costs, *others], [*rows, *[[""]] * bool(ratios), *ratios]


def _heading(cost: str) -> str:
    return {"busiest_bytes": "busiest node", "reductions": "global reductions"}.get(
        cost, cost.replace("_", " ")
    )


def _cost(outcome: Outcome, name: str) -> str:
    value = getattr(outcome, name)
    return size(value) if name.endswith("bytes") else f"{value:.3g}" if name == "seconds" else f"{value:,}"


def _cells(values: list[float | None], style: str) -> list[str]:
    return ["-" if v is None else format(v, style) for v in values] * any(v is not None for v in values)


def _ratio(cost_of_other: float, cost_of_first: float, exact: bool) -> str:
    return (
        f"{'' if exact else '> '}{cost_of_other / cost_of_first:#.3g}".rstrip(".") + "×"
        if cost_of_first and cost_of_other
        else "-"
    )
