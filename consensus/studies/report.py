"""report.html: one page with everything inside it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from html import escape
from pathlib import Path

from consensus.display import html_table
from consensus.drawing import canvas
from consensus.driver.result import REACHED
from consensus.errors import log
from consensus.experiments.comparison import QUANTITIES
from consensus.experiments.cost import Link, LinkOptions
from consensus.experiments.dealing import holdings_table
from consensus.experiments.records import write_csv
from consensus.files import write_text
from consensus.network.ledger import OVERALL
from consensus.options import rows as rows_of
from consensus.studies import budget, figures, scaling
from consensus.studies.case import Record
from consensus.studies.curves import ALIKE, Curves
from consensus.studies.keys import OWN, words_for
from consensus.studies.page import (
    MEANINGS,
    file_name,
    image,
    remove_images,
    section,
    standings_table,
    write_page,
)
from consensus.studies.plan import Plan
from consensus.studies.portable import portable
from consensus.studies.ranking import RANKED, by_seconds, of_methods, ranking
from consensus.studies.results import CUT_SHORT, Row, about_versions, cell, latex, panels_of

MOST_SPLITS = 6


class _Report:
    """Each section appears only if the study gives it something to show."""

    def __init__(self, plan: Plan, rows: list[Row], records: list[Record], folder: Path) -> None:
        self._plan, self._rows, self._folder, self._panels = plan, rows, folder, panels_of(rows)
        self._records = dict(zip(plan.keys, records, strict=True))
        self._curves = Curves(self._panels, self._records)
        self._any_reached = any(row["status"] in REACHED for row in rows)
        self._runs = [case.run_options() for case in plan.cases]
        #: Where edges rest, rounds differ in what they cost.
        self._cost = (
            "overall_messages"
            if any(run.schedule or run.asynchronous for run in self._runs)
            else "overall_rounds"
        )

    def _by_method(self, column: str, style: str = ",.0f", *, is_outcome: bool = False) -> str:
        methods = list(next(iter(self._panels.values())))
        body = (
            [
                panel,
                *(
                    cell(found[method], column, style, is_outcome=is_outcome).replace(" (", "\n(")
                    for method in methods
                ),
            ]
            for panel, found in self._panels.items()
        )
        return html_table(["graph", *methods], body)

    def _course(self, name: str, cost: str, quantity: str = "error", *, together: bool = False) -> str:
        accuracy = min(case.accuracy for case in self._plan.cases)
        label = self._name_of(quantity) if quantity in self._curves.scores else None
        together = together or self._plan.wishes.together
        return image(
            self._folder,
            name,
            figures.courses(self._curves, cost, quantity, accuracy, label, together=together),
        )

    def _name_of(self, quantity: str) -> str:
        names = {row["score_name"] for row in self._rows if row["score_name"]} if quantity == "score" else ()
        return " or ".join(sorted(names or [quantity])).replace("_", " ")

    @cached_property
    def _costs(self) -> list[str]:
        """The costs that the study asks for; or else those that each give a picture of their own."""
        if self._plan.wishes.x:
            return list(self._plan.wishes.x)
        others = dict.fromkeys(own for own in ("overall_rounds", "overall_bytes") if own != self._cost)
        costs = [self._cost, *(own for own in others if self._curves.tell_apart(own, self._cost))]
        return costs + ["bits"] * any(run.compress for run in self._runs)

    @cached_property
    def _wished(self) -> list[str]:
        for name in (name for name in self._plan.wishes.y if not self._curves.has(name)):
            known = [own for own in (*QUANTITIES, *self._curves.scores) if self._curves.has(own)]
            log.warning("no run has recorded %s, so it is not drawn: take one of %s", name, ", ".join(known))
        return [name for name in self._plan.wishes.y if self._curves.has(name)]

    @cached_property
    def _measure(self) -> str:
        """What runs at a common cost are ranked by. Smaller is better."""
        choices = (*(own for own in self._wished if own not in self._curves.scores), "suboptimality", "loss")
        return next((own for own in choices if self._curves.has(own)), "error")

    def budgets(self) -> Iterator[str]:
        usual = (self._measure, *self._wished, "disagreement", *self._curves.scores)
        quantities = [own for own in dict.fromkeys(usual) if self._curves.has(own)]
        found = {
            (cost, own): list(budget.cells(self._curves, cost, own))
            for cost in self._costs
            for own in quantities
        }
        (self._folder / "budget.csv").unlink(missing_ok=True)
        if not any(found.values()):
            return
        write_csv(
            self._folder / "budget.csv", budget.COLUMNS, (c.row() for own in found.values() for c in own)
        )
        for cost in self._costs:
            ranked = found[cost, self._measure]
            head = ["graph", "method", cost.replace("_", " "), *map(self._name_of, quantities)]
            texts = {(c.panel, c.method, own): str(c) for own in quantities for c in found[cost, own]}
            body = [
                [
                    c.panel,
                    c.method,
                    f"{c.budget:,.6g}",
                    *(texts.get((c.panel, c.method, q), "-") for q in quantities),
                ]
                for c in ranked
            ]
            if not self._any_reached and cost == self._costs[0]:
                comment = "Mean and standard deviation over the seeds, at a common cost."
                write_text(self._folder / "table.tex", latex(comment, head, body))
            places = [[method, f"{place:.2f}"] for method, place in budget.mean_places(ranked).items()]
            ranking_head = ["method", f"mean place by {self._name_of(self._measure)}"]
            yield section(
                f"At a common cost in {cost.replace('_', ' ')}",
                "The cost is the least that a run had used when it met its limit. Over several seeds: the "
                "mean and the standard deviation. budget.csv also has the range.",
                html_table(ranking_head, places) if len(places) > 1 else "",
                html_table(head, body),
            )

    def rankings(self) -> Iterator[str]:
        methods = list(next(iter(self._panels.values())))
        body = [
            [panel, *(cell(rows[own], "overall_rounds") for own in methods)]
            for panel, rows in self._panels.items()
        ]
        comment = "Overall rounds to reach the accuracy, with set-up and global reductions."
        write_text(self._folder / "table.tex", latex(comment, ["graph", *methods], body))
        if not self._any_reached:
            return
        tuned = any(row["tuned"] for row in self._rows)
        yield section(
            "Ranking",
            "Cost as a multiple of the best method's in the same case, in geometric mean. A global reduction "
            "counts as it would go up and down a spanning tree. "
            "A run that fell short counts with what it had "
            "used, so its true cost is higher. "
            + ("Tuned cases use each method's best steps and settings." if tuned else "No step was tuned."),
            standings_table("method", of_methods(self._rows, self._cost)),
        )
        if "schedule" in self._plan.swept[0]:
            entries = (
                (
                    (r["graph"], r["label"], r["seed"], str(own | {"schedule": 0})),
                    words_for("schedule", own["schedule"]),
                    r,
                )
                for r, own in zip(self._rows, self._plan.swept, strict=True)
            )
            yield section(
                "Schedules, ranked by messages",
                "As a multiple of the best schedule's, for the same graph and method.",
                standings_table("schedule", ranking(entries, "overall_messages")),
            )
        for cost in dict.fromkeys([self._cost, "overall_rounds", "overall_bytes", "exchanges", "bytes"]):
            text = (
                "With set-up and global reductions."
                if cost in OVERALL
                else "Between neighbours, with set-up."
            )
            text += " Over several seeds: the median, and the range."
            yield section(cost.replace("_", " ").capitalize(), text, self._by_method(cost))

    def courses(self) -> Iterator[str]:
        text = "Over several seeds, a line is the mean and a band the range."
        if len(self._panels) > figures.MOST_PANELS and not self._plan.wishes.together:
            text += f" The first {figures.MOST_PANELS} settings are drawn."
        for quantity in self._wished or ["error" if self._any_reached else self._measure]:
            images = (self._course(file_name(quantity, cost), cost, quantity) for cost in self._costs)
            about = MEANINGS.get(quantity, "")
            yield section(
                f"{self._name_of(quantity).capitalize()} against the cost", f"{about} {text}", *images
            )
        for quantity in (own for own in self._curves.scores if own not in self._wished):
            images_of_score = [self._course(file_name(quantity), self._costs[0], quantity)]
            if len(self._panels) > 1 and not self._plan.wishes.together:
                name = file_name(quantity, "overall_bytes")
                images_of_score.append(self._course(name, "overall_bytes", quantity, together=True))
            column = f"score_{quantity}" if f"score_{quantity}" in self._rows[0] else quantity
            yield section(
                self._name_of(quantity).capitalize(),
                "At the end of each run. Over several seeds: the mean, and the range.",
                self._by_method(column, ".4g", is_outcome=True),
                *images_of_score,
            )

    def learning(self) -> Iterator[str]:
        if any(run.shows_epochs for run in self._runs):
            quantity = "error" if self._any_reached else self._measure
            shows = not self._plan.wishes.x and self._curves.tell_apart("epochs", self._cost)
            picture = self._course(file_name(quantity, "epochs"), "epochs", quantity) if shows else ""
            table = self._by_method("epochs", ",.1f", is_outcome=not self._any_reached)
            yield section("Epochs", "Passes over the data.", table, picture)
        for column in ("final_loss", "gradient_norm") * any(not run.convex for run in self._runs):
            yield section(
                column.replace("_", " ").capitalize(),
                "At the mean over the nodes.",
                self._by_method(column, ".4g", is_outcome=True),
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
            yield section("Who holds which classes", "The rows of each class at each node.", *tables)

    def sweeps(self) -> Iterator[str]:
        for key in (key for key in self._plan.swept[0] if self._any_reached and key != "ranks"):
            name = key.removeprefix(OWN)
            cost = (
                "overall_bytes"
                if key == "compress"
                else "predicted_seconds"
                if key in rows_of(LinkOptions)
                else self._cost
            )
            yield section(
                f"{cost.replace('_', ' ').capitalize()} against {name}",
                "Of the runs that reached the accuracy. Bars span the seeds.",
                image(self._folder, f"sweep-{name}", figures.sweep(self._plan, self._rows, key, cost)),
            )
        graphs = {row["graph"] for row in self._rows}
        if len({row["graph"] for row in self._rows if row["status"] in REACHED}) > 1:
            yield section(
                "Overall rounds against the graph's condition number",
                "The condition number is λmax/λ₂ under the weights that each method ran with. Bars span the "
                "seeds. Runs that fell short are left out of the fits.",
                image(self._folder, "condition", figures.condition(self._panels)),
            )
        sent = ([edge[3] for edge in record.get("edges", ())] for record in self._records.values())
        if len(graphs) == 1 and all(max(own, default=0) <= ALIKE * min(own, default=0) for own in sent):
            return
        yield section(
            "Topologies and their traffic",
            "Measured, under the method that sent the fewest bytes. The half of an edge at a node shows what "
            "that node sent along it. edges.csv has every case.",
            image(self._folder, "topologies", figures.topologies(self._plan, self._panels, self._records)),
        )

    def scalings(self) -> Iterator[str]:
        for weak, kind, text in (
            (False, "strong", "The same graph"),
            (True, "weak", "As many nodes to a rank"),
        ):
            if "ranks" in self._plan.swept[0] and (
                found := scaling.series(self._rows, self._plan.swept, weak=weak)
            ):
                yield section(
                    f"{kind.capitalize()} scaling",
                    f"{text}, on more ranks. The seconds are measured, and leave out set-up.",
                    html_table(scaling.HEAD, scaling.table(found, weak=weak)),
                    image(self._folder, f"scaling-{kind}", figures.efficiency(found, weak=weak)),
                )

    def times(self, links: list[Link]) -> Iterator[str]:
        if not self._any_reached:
            return
        kinds = list(dict.fromkeys(links))
        over = " or ".join(map(str, kinds))
        growth = figures.growth(self._panels, " or ".join(dict.fromkeys(link.name for link in kinds)))
        yield section(
            "Predicted seconds",
            f"These are predictions, not measurements: one node per rank, over {over}. "
            "They rest on the exact counts above and on the compute time measured here.",
            self._by_method("predicted_seconds", ".3g"),
            image(self._folder, "predicted", growth) if growth else "",
        )
        if self._plan.tables["sweep"].keys() & rows_of(LinkOptions):
            yield section(
                "Ranked by predicted seconds",
                "Of the runs that reached the accuracy.",
                html_table(RANKED, by_seconds(self._rows)),
                self._course("error-seconds", "predicted_seconds"),
            )
        if any(row["simulated_time"] for row in self._rows):
            text = "Of the asynchronous runs. A node of speed 1 takes one unit for a step."
            yield section("Simulated time", text, self._by_method("simulated_time", ".4g"))
        if self._plan.cases[0].real_ranks:
            text = "On real ranks; results.csv gives their number."
            yield section("Measured seconds", text, self._by_method("seconds", ".3g"))

    def versions(self) -> Iterator[str]:
        if note := about_versions(self._rows):
            columns = ["graph", "setting", "method", "seed", "version"]
            table = html_table(columns, ([str(row[name]) for name in columns] for row in self._rows), "words")
            yield section("Versions", f"Note that {note}.", table)

    def shortfalls(self) -> Iterator[str]:
        columns = ["graph", *["setting"] * bool(self._plan.swept[0]), "method", "seed", "status", "reason"]
        short = [
            ["" if row[name] is None else str(row[name]) for name in columns]
            for row in self._rows
            if row["status"] not in (*REACHED, *(() if self._any_reached else CUT_SHORT))
        ]
        if short:
            table = html_table(columns, short, "words")
            yield section("Cases that did not reach the accuracy", "They stay in results.csv.", table)


def write_report(plan: Plan, rows: list[Row], records: list[Record], links: list[Link], folder: Path) -> None:
    remove_images(folder)
    report = _Report(plan, rows, records, folder)
    with canvas.style():
        sections = [
            *report.versions(),
            *report.rankings(),
            *report.budgets(),
            *report.courses(),
            *report.learning(),
            *report.sweeps(),
            *report.scalings(),
            *report.times(links),
            *report.shortfalls(),
        ]
    problem = ", ".join(
        f"{key} = {value}"
        for key, value in portable(dict(plan.tables["problem"]), plan.cases[0].folder).items()
    )
    accuracy = " or ".join(dict.fromkeys(f"{case.accuracy:g}" for case in plan.cases))
    summary = (
        f"{len(rows)} cases, each run until every node is within {accuracy} of the solution, or to its limit."
    )
    write_page(folder, plan.title, f"{summary} Problem: {problem}.", sections)
