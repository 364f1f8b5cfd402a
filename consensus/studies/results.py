"""The files of a finished study."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from consensus.driver.result import REACHED
from consensus.driver.setup.scores import by_name
from consensus.driver.traffic import COLUMNS
from consensus.errors import plural
from consensus.experiments.cost import Link, curve_seconds, outcome_seconds
from consensus.experiments.outcome import POINTS, Outcome
from consensus.experiments.records import versions, write_csv, write_json
from consensus.network.ledger import OVERALL
from consensus.studies.case import FORMAT, VERSION
from consensus.studies.keys import OWN, words_for
from consensus.studies.plan import Plan
from consensus.studies.portable import portable
from consensus.version import __version__

Row = dict[str, Any]
COSTS = (
    *OVERALL,
    "iterations",
    "exchanges",
    "messages",
    "bytes",
    "setup_exchanges",
    "setup_bytes",
    "error",
    "seconds",
)
GRAPH_FIGURES = ("nodes", "edges", "max_degree", "diameter", "lambda_2", "lambda_max", "condition")
LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "\n": " ",
    "±": r"$\pm$",
}


def _row(record: Row, key: str, link: Link, swept: dict[str, Any], labels: dict[str, str]) -> Row:
    case, outcome = record["case"], record["outcome"]
    ran = outcome["status"] != "failed"
    predicted = None
    reductions, reduction_bytes = (
        outcome.get(name, 0) - outcome.get(f"setup_{name}", 0) for name in ("reductions", "reduction_bytes")
    )
    if outcome["status"] in REACHED:
        figures = record["busiest_share"], record["node_seconds"]
        predicted = (
            outcome["predicted_seconds"] if case.get("links") else outcome_seconds(link, outcome, *figures)
        )
    row = {
        "graph": case["graph"],
        "method": outcome["method"],
        "weights": case["options"]["weights"],
        "split": case["model"]["split"],
        "seed": case["model"]["seed"],
        "tuned": case["tune"],
        "status": outcome["status"],
        **{name: outcome[name] if ran else None for name in (*COSTS, "tau", "lam")},
        "ranks": record.get("ranks"),
        "predicted_seconds": predicted,
        **{name: record["graph"].get(name) for name in GRAPH_FIGURES},
        "reason": outcome["reason"],
        "case": key,
        "version": record["made_by"],
        "reductions": reductions if ran else None,
        "reduction_bytes": reduction_bytes if ran else None,
        **{name: case["options"].get(name, "none") for name in ("compress", "faults", "schedule")},
        "lost": outcome.get("lost", 0) if ran else None,
        **{
            name: outcome.get(name) if ran else None
            for name in (
                "busiest_node",
                "busiest_bytes",
                "simulated_time",
                "score",
                "epochs",
                "gradient_norm",
            )
        },
        "final_loss": outcome.get("loss"),
        "bottleneck": " - ".join(map(str, outcome.get("bottleneck") or ())) or None,
        "score_name": None if outcome.get("score") is None else record["score_name"],
        "setting": ", ".join(words_for(*pair) for pair in swept.items()),
    }
    scores = by_name(outcome.get("score")) if ran else {}
    row |= {"score": next(iter(scores.values()), None), "label": labels.get(row["method"], row["method"])}
    row |= {name: outcome.get(name) for name in ("suboptimality", "disagreement")}
    row |= {
        f"score_{name}" if name in row else name: value for name, value in scores.items() if name != "score"
    }
    columns = {key: key.removeprefix(OWN) for key in swept if key != "tune"}
    return row | {
        f"given_{name}" if name in (*GRAPH_FIGURES, *COSTS) else name: swept[key]
        for key, name in columns.items()
        if name not in row or name in (*GRAPH_FIGURES, *COSTS)
    }


#: graph and setting -> a method's label -> one row per seed
Panels = dict[str, dict[str, list[Row]]]


def panels_of(rows: list[Row]) -> Panels:
    panels: Panels = defaultdict(lambda: defaultdict(list))
    for row in rows:
        panels[", ".join(filter(None, (row["graph"], row.get("setting"))))][row["label"]].append(row)
    return panels


#: The statuses of a run that met its limit, and so has values up to there.
CUT_SHORT = ("max_iter", "time_limit")


def cell(rows: list[Row], column: str, style: str = ",.0f", *, is_outcome: bool = False) -> str:
    """Sum up all seeds, with their range if they differ: a cost by its median, and an outcome by its mean.

    A cost is only a lower bound if some run was cut short.
    """
    short = [row for row in rows if row["status"] not in REACHED]
    for row in short:
        if row["status"] not in CUT_SHORT or row[column] is None:
            return str(row["status"])
    if any(row[column] is None for row in rows):
        return "-"
    values = [row[column] for row in rows]
    typical = np.mean(values) if is_outcome else np.median(values)
    least, middle, most = (f"{value:{style}}" for value in (min(values), typical, max(values)))
    bound = "> " if short and not is_outcome else ""
    return bound + (middle if least == most else f"{middle} ({least} to {most})")


def latex(comment: str, head: list[str], body: Iterable[list[str]]) -> str:
    def line(cells: list[str]) -> str:
        return " & ".join("".join(LATEX.get(char, char) for char in text) for text in cells) + r" \\"

    top = [
        f"% {comment}",
        rf"\begin{{tabular}}{{l{'r' * (len(head) - 1)}}}",
        r"\hline",
        line(head),
        r"\hline",
    ]
    return "\n".join([*top, *map(line, body), r"\hline", r"\end{tabular}", ""])


def about_versions(rows: list[Row]) -> str:
    """A note on the cases that another version of consensus made, if there are any."""
    counts = Counter(row["version"] for row in rows)
    if counts.keys() == {__version__}:
        return ""
    made = " and ".join(
        f"{plural(count, 'case')} from consensus {version}" for version, count in counts.items()
    )
    return (
        f"this study holds {made}, and this is {__version__}, whose methods may differ. The column `version` "
        "of results.csv tells them apart. To run them all again, choose a new --out"
    )


def outcome_of(record: Row) -> Outcome:
    """With its curves and events alone."""
    saved = record["outcome"]
    return Outcome("", "", **{name: saved[name] for name in saved if name.startswith(("curve", "events"))})


def with_seconds(record: Row, link: Link) -> Row:
    """A preset is applied after the run."""
    if record["case"].get("links") or "node_seconds" not in record:
        return record
    outcome = replace(outcome_of(record), ack_bytes=record["outcome"].get("ack_bytes", 0))
    seconds = curve_seconds(link, outcome, record["busiest_share"], record["node_seconds"])
    return record | {"outcome": record["outcome"] | {"curve_seconds": seconds}}


def write_results(plan: Plan, records: list[Row], links: list[Link], folder: Path) -> list[Row]:
    home = plan.cases[0].folder
    rows: list[Row] = portable(
        [_row(*given, plan.labels) for given in zip(records, plan.keys, links, plan.swept, strict=True)], home
    )
    head = list(dict.fromkeys(name for row in rows for name in row))
    rows = [dict.fromkeys(head) | row for row in rows]
    write_csv(folder / "results.csv", head, (row.values() for row in rows))
    curves = [
        *POINTS,
        *dict.fromkeys(n for own in records for n in outcome_of(own).score_names if n != "score"),
    ]
    once = {row["case"]: (row, own) for row, own in zip(rows, records, strict=True)}.values()
    names = ["case", "graph", "method"]
    points = (
        [*map(row.get, names), *map(point.get, curves)]
        for row, own in once
        for point in outcome_of(own).named_points()
    )
    write_csv(folder / "curves.csv", [*names, *curves], points)
    edges = (
        [*map(row.get, names), *[*edge, None, None][: len(COLUMNS)]]
        for row, own in once
        for edge in own.get("edges", ())
    )
    write_csv(folder / "edges.csv", [*names, *COLUMNS], edges)
    cases = {key: asdict(case) for key, case in zip(plan.keys, plan.cases, strict=True)}
    about = {"study": plan.tables, "link": links[0], "versions": versions(), "cases": cases}
    write_json(folder / "study.json", {"format": FORMAT, "version": VERSION, **portable(about, home)})
    return rows
