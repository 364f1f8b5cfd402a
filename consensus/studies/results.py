"""The files of a finished study."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from consensus.driver.result import REACHED
from consensus.driver.traffic import COLUMNS
from consensus.errors import plural
from consensus.experiments.cost import Link, curve_seconds, outcome_seconds
from consensus.experiments.outcome import POINTS, Outcome
from consensus.experiments.records import versions, write_csv, write_json
from consensus.files import write_text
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
#: The columns that say what a run achieved, and not what it cost.
OUTCOMES = ("score", "final_loss", "gradient_norm")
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
}


def _row(record: Row, key: str, link: Link, swept: dict[str, Any]) -> Row:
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
    columns = {key: key.removeprefix(OWN) for key in swept if key != "tune"}
    return row | {
        f"given_{name}" if name in (*GRAPH_FIGURES, *COSTS) else name: swept[key]
        for key, name in columns.items()
        if name not in row or name in (*GRAPH_FIGURES, *COSTS)
    }


#: graph and setting -> method -> one row per seed
Panels = dict[str, dict[str, list[Row]]]


def panels_of(rows: list[Row]) -> Panels:
    panels: Panels = defaultdict(lambda: defaultdict(list))
    for row in rows:
        panels[", ".join(filter(None, (row["graph"], row.get("setting"))))][row["method"]].append(row)
    return panels


def cell(rows: list[Row], column: str, style: str = ",.0f") -> str:
    """Sum up all seeds, with their range if they differ: a cost by its median, and an outcome by its mean.

    A cost is only a lower bound if some run was cut short.
    """
    short = [row for row in rows if row["status"] not in REACHED]
    for row in (
        row for row in short if row["status"] not in ("max_iter", "time_limit") or row[column] is None
    ):
        return str(row["status"])
    if any(row[column] is None for row in rows):
        return "-"
    values, is_outcome = [row[column] for row in rows], column in OUTCOMES
    typical = np.mean(values) if is_outcome else np.median(values)
    least, middle, most = (f"{value:{style}}" for value in (min(values), typical, max(values)))
    bound = "> " if short and not is_outcome else ""
    return bound + (middle if least == most else f"{middle} ({least} to {most})")


def _latex(panels: Panels, methods: list[str]) -> str:
    def line(cells: list[str]) -> str:
        return " & ".join("".join(LATEX.get(char, char) for char in text) for text in cells) + r" \\"

    body = [
        line([panel, *(cell(rows[method], "overall_rounds") for method in methods)])
        for panel, rows in panels.items()
    ]
    head = [
        "% Overall rounds to reach the accuracy, with set-up and global reductions.",
        rf"\begin{{tabular}}{{l{'r' * len(methods)}}}",
    ]
    return "\n".join(
        [*head, r"\hline", line(["graph", *methods]), r"\hline", *body, r"\hline", r"\end{tabular}", ""]
    )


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


def points_of(record: Row) -> list[list[Any]]:
    """Rows of `POINTS`."""
    return outcome_of(record).points()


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
        [_row(*given) for given in zip(records, plan.keys, links, plan.swept, strict=True)], home
    )
    write_csv(folder / "results.csv", list(rows[0]), (row.values() for row in rows))
    names, by_key = (
        ["case", "graph", "method"],
        {r["case"]: (r, own) for r, own in zip(rows, records, strict=True)},
    )
    for name, columns, lines in (
        ("curves", POINTS, points_of),
        (
            "edges",
            COLUMNS,
            lambda own: [[*edge, None, None][: len(COLUMNS)] for edge in own.get("edges", ())],
        ),
    ):
        body = ([*(row[n] for n in names), *line] for row, own in by_key.values() for line in lines(own))
        write_csv(folder / f"{name}.csv", [*names, *columns], body)
    cases = {key: asdict(case) for key, case in zip(plan.keys, plan.cases, strict=True)}
    about = {"study": plan.tables, "link": links[0], "versions": versions(), "cases": cases}
    write_json(folder / "study.json", {"format": FORMAT, "version": VERSION, **portable(about, home)})
    panels, methods = panels_of(rows), list(dict.fromkeys(row["method"] for row in rows))
    write_text(folder / "table.tex", _latex(panels, methods))
    return rows
