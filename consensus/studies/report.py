"""report.html: one page with everything inside it."""

from __future__ import annotations

import base64
import re
from collections.abc import Iterator
from contextlib import suppress
from html import escape
from pathlib import Path

from consensus.display import html_table
from consensus.drawing import canvas
from consensus.driver.result import REACHED
from consensus.experiments.cost import Link, LinkOptions
from consensus.experiments.dealing import holdings_table
from consensus.files import write_text
from consensus.network.ledger import OVERALL
from consensus.options import rows as rows_of
from consensus.studies import figures
from consensus.studies.case import Record
from consensus.studies.keys import OWN, words_for
from consensus.studies.plan import Plan
from consensus.studies.portable import portable
from consensus.studies.ranking import RANKED, Standing, by_seconds, of_methods, ranking
from consensus.studies.results import Row, about_versions, cell, panels_of

HEAD = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<style>
body { font: 16px/1.5 system-ui, sans-serif; max-width: 68rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.5rem }
p { max-width: 48rem; overflow-wrap: anywhere }
img { max-width: 100%; margin-top: 1rem }
div { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .8rem; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child, .words td, .words th { text-align: left }
.figures td + td { white-space: pre }
</style>"""
MOST_SPLITS = 6
#: The files keep the names that other programs know them by.
FIGURES = dict(zip(OVERALL, ("error-exchanges", "error-messages", "error-bytes"), strict=True))


def _section(title: str, text: str, *content: str) -> str:
    return f"<h2>{escape(title)}</h2>\n<p>{escape(text)}</p>\n" + "\n".join(content)


class _Report:
    """Each section appears only if the study gives it something to show."""

    def __init__(self, plan: Plan, rows: list[Row], records: list[Record], folder: Path) -> None:
        self._plan, self._rows, self._folder, self._panels = plan, rows, folder, panels_of(rows)
        self._records = dict(zip(plan.keys, records, strict=True))
        self._runs = [case.run_options() for case in plan.cases]
        #: Where edges rest, rounds differ in what they cost.
        self._cost = (
            "overall_messages"
            if any(run.schedule or run.asynchronous for run in self._runs)
            else "overall_rounds"
        )

    def _image(self, name: str, figure: canvas.Figure) -> str:
        for suffix in ("pdf", "png"):
            canvas.save(figure, self._folder / f"{name}.{suffix}")
        encoded = base64.b64encode((self._folder / f"{name}.png").read_bytes()).decode()
        width = round(100 * figure.get_figwidth())
        return f'<img alt="{name.replace("-", " ")}" width="{width}" src="data:image/png;base64,{encoded}">'

    def _by_method(self, column: str, style: str = ",.0f") -> str:
        methods = list(next(iter(self._panels.values())))
        body = (
            [panel, *(cell(found[method], column, style).replace(" (", "\n(") for method in methods)]
            for panel, found in self._panels.items()
        )
        return html_table(["graph", *methods], body)

    def _course(self, name: str, cost: str, score: str | None = None) -> str:
        accuracy = min(case.accuracy for case in self._plan.cases)
        return self._image(name, figures.courses(self._panels, self._records, cost, accuracy, score))

    def rankings(self) -> Iterator[str]:
        tuned = any(row["tuned"] for row in self._rows)
        yield _section(
            "Ranking",
            "Cost as a multiple of the best method's in the same case, in geometric mean. A global reduction "
            "counts as it would go up and down a spanning tree. "
            "A run that fell short counts with what it had "
            "used, so its true cost is higher. "
            + ("Tuned cases use each method's best steps and settings." if tuned else "No step was tuned."),
            _standings("method", of_methods(self._rows, self._cost)),
        )
        if "schedule" in self._plan.swept[0]:
            entries = (
                (
                    (r["graph"], r["method"], r["seed"], str(own | {"schedule": 0})),
                    words_for("schedule", own["schedule"]),
                    r,
                )
                for r, own in zip(self._rows, self._plan.swept, strict=True)
            )
            yield _section(
                "Schedules, ranked by messages",
                "As a multiple of the best schedule's, for the same graph and method.",
                _standings("schedule", ranking(entries, "overall_messages")),
            )
        for cost in dict.fromkeys([self._cost, "overall_rounds", "overall_bytes", "exchanges", "bytes"]):
            text = (
                "With set-up and global reductions."
                if cost in OVERALL
                else "Between neighbours, with set-up."
            )
            text += " Over several seeds: the median, and the range."
            yield _section(cost.replace("_", " ").capitalize(), text, self._by_method(cost))

    def courses(self) -> Iterator[str]:
        text = "The largest relative distance of a node from the centralized solution, with a line per seed."
        text += f" The first {figures.MOST_PANELS} settings are drawn." * (
            len(self._panels) > figures.MOST_PANELS
        )
        for cost in dict.fromkeys([self._cost, "overall_rounds", "overall_bytes"]):
            bits = cost == "overall_bytes" and any(run.compress for run in self._runs)
            images = [
                self._course(FIGURES[cost], cost),
                self._course("error-bits", figures.BITS) if bits else "",
            ]
            yield _section(f"Error against {cost.replace('_', ' ')}", text, *images)
        if name := " or ".join(
            sorted({r["score_name"].replace("_", " ") for r in self._rows if r["score_name"]})
        ):
            figure = self._course("score", self._cost, name)
            figure += self._image("score-bytes", figures.scores(self._panels, self._records, name))
            yield _section(
                name.capitalize(),
                "Of the mean over the nodes. Over several seeds: the mean, and the range.",
                self._by_method("score", ".4g"),
                figure,
            )

    def learning(self) -> Iterator[str]:
        if any(run.shows_epochs for run in self._runs):
            table = self._by_method("epochs", ",.1f")
            yield _section("Epochs", "Passes over the data.", table, self._course("error-epochs", "epochs"))
        for column in ("final_loss", "gradient_norm") * any(not run.convex for run in self._runs):
            yield _section(
                column.replace("_", " ").capitalize(),
                "At the mean over the nodes.",
                self._by_method(column, ".4g"),
            )
        dealt = {
            f"{row['split']} with seed {row['seed']}, on {row['nodes']} nodes": html_table(
                *holdings_table(record)
            )
            for row in self._rows
            if "rows_by_class" in (record := self._records[row["case"]])
        }
        if dealt:
            tables = (f"<p>{escape(name)}</p>{table}" for name, table in list(dealt.items())[:MOST_SPLITS])
            yield _section("Who holds which classes", "The rows of each class at each node.", *tables)

    def sweeps(self) -> Iterator[str]:
        for key in self._plan.swept[0]:
            name = key.removeprefix(OWN)
            cost = (
                "overall_bytes"
                if key == "compress"
                else "predicted_seconds"
                if key in rows_of(LinkOptions)
                else self._cost
            )
            yield _section(
                f"{cost.replace('_', ' ').capitalize()} against {name}",
                "Of the runs that reached the accuracy. Bars span the seeds.",
                self._image(f"sweep-{name}", figures.sweep(self._plan, self._rows, key, cost)),
            )
        if len({row["graph"] for row in self._rows}) > 1 or not self._plan.swept[0]:
            yield _section(
                "Overall rounds against the graph's condition number",
                "The condition number is λmax/λ₂ under the weights that each method ran with. Bars span the "
                "seeds. Runs that fell short are left out of the fits.",
                self._image("condition", figures.condition(self._panels)),
            )
        yield _section(
            "Topologies and their traffic",
            "Measured, under the method that sent the fewest bytes. The half of an edge at a node shows what "
            "that node sent along it. edges.csv has every case.",
            self._image("topologies", figures.topologies(self._plan, self._panels, self._records)),
        )

    def times(self, links: list[Link]) -> Iterator[str]:
        kinds = list(dict.fromkeys(links))
        over = " or ".join(map(str, kinds))
        growth = figures.growth(self._panels, " or ".join(dict.fromkeys(link.name for link in kinds)))
        yield _section(
            "Predicted seconds",
            f"These are predictions, not measurements: one node per rank, over {over}. "
            "They rest on the exact counts above and on the compute time measured here.",
            self._by_method("predicted_seconds", ".3g"),
            self._image("predicted", growth) if growth else "",
        )
        if self._plan.tables["sweep"].keys() & rows_of(LinkOptions):
            yield _section(
                "Ranked by predicted seconds",
                "Of the runs that reached the accuracy.",
                html_table(RANKED, by_seconds(self._rows)),
                self._course("error-seconds", "predicted_seconds"),
            )
        if any(row["simulated_time"] for row in self._rows):
            text = "Of the asynchronous runs. A node of speed 1 takes one unit for a step."
            yield _section("Simulated time", text, self._by_method("simulated_time", ".4g"))
        if self._plan.cases[0].real_ranks:
            text = "On real ranks; results.csv gives their number."
            yield _section("Measured seconds", text, self._by_method("seconds", ".3g"))

    def versions(self) -> Iterator[str]:
        if note := about_versions(self._rows):
            columns = ["graph", "setting", "method", "seed", "version"]
            table = html_table(columns, ([str(row[name]) for name in columns] for row in self._rows), "words")
            yield _section("Versions", f"Note that {note}.", table)

    def shortfalls(self) -> Iterator[str]:
        columns = ["graph", *["setting"] * bool(self._plan.swept[0]), "method", "seed", "status", "reason"]
        short = [
            ["" if row[name] is None else str(row[name]) for name in columns]
            for row in self._rows
            if row["status"] not in REACHED
        ]
        if short:
            table = html_table(columns, short, "words")
            yield _section("Cases that did not reach the accuracy", "They stay in results.csv.", table)


def _standings(what: str, standings: list[Standing]) -> str:
    body = (
        [
            s.name,
            f"{s.reached} of {s.cases}",
            *(f"{r:.2f}" if (r := getattr(s, cost)) else "-" for cost in OVERALL),
        ]
        for s in standings
    )
    return html_table([what, "reached the accuracy", *(cost.replace("_", " ") for cost in OVERALL)], body)


def write_report(plan: Plan, rows: list[Row], records: list[Record], links: list[Link], folder: Path) -> None:
    with suppress(OSError):  # the figures of an earlier sweep, which this one may not have
        for name in re.findall(
            r'<img alt="([\w ]+)"', (folder / "report.html").read_text("utf-8", "replace")
        ):
            for suffix in ("pdf", "png"):
                (folder / f"{name.replace(' ', '-')}.{suffix}").unlink(missing_ok=True)
    report = _Report(plan, rows, records, folder)
    with canvas.style():
        sections = [
            *report.versions(),
            *report.rankings(),
            *report.courses(),
            *report.learning(),
            *report.sweeps(),
            *report.times(links),
            *report.shortfalls(),
        ]
    problem = ", ".join(
        f"{key} = {value}"
        for key, value in portable(dict(plan.tables["problem"]), plan.cases[0].folder).items()
    )
    accuracy = " or ".join(dict.fromkeys(f"{case.accuracy:g}" for case in plan.cases))
    summary = f"{len(rows)} cases, each run until every node is within {accuracy} of the solution."
    title = escape(plan.title)
    top = f"<title>{title}</title><h1>{title}</h1><p>{summary} Problem: {escape(problem)}.</p>"
    write_text(folder / "report.html", "\n".join([HEAD, top, *sections, "</html>\n"]))
