"""`consensus study`"""

from __future__ import annotations

import signal
from argparse import Namespace

from consensus.cli import output
from consensus.driver.result import REACHED
from consensus.errors import ConsensusError, log, printable
from consensus.mpi.team import join
from consensus.studies.budget import first_table
from consensus.studies.ranking import RANKED, by_seconds
from consensus.studies.results import Row, cell, panels_of
from consensus.studies.runner import study


def _print_costs(rows: list[Row]) -> None:
    panels = panels_of(rows)
    methods = list(next(iter(panels.values())))
    cost = "overall_messages" if any(row["schedule"] != "none" for row in rows) else "overall_rounds"
    print(f"{cost.replace('_', ' ').capitalize()} to reach the accuracy, set-up and reductions included:\n")
    output.print_table(
        ["graph", *methods],
        ([panel, *(cell(found[m], cost) for m in methods)] for panel, found in panels.items()),
    )


def main(arguments: Namespace) -> int:
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the workers end too
    try:
        with join() as team:
            rows = study(
                arguments.file, arguments.out, jobs=arguments.jobs, real_ranks=arguments.real_ranks, comm=team
            )
    except KeyboardInterrupt:
        raise ConsensusError("the study was stopped: run the same command to continue it") from None
    finally:
        signal.signal(signal.SIGTERM, previous)
    if team.leads:
        at_budget = arguments.out / "budget.csv"
        if at_budget.exists() and not all(row["status"] in REACHED for row in rows):
            title, body = first_table(at_budget)
            print(f"{title}, over the seeds:\n")
            output.print_table(["graph", "method", "cost", "mean", "deviation"], body, text_columns=2)
            print()
        if not at_budget.exists() or any(row["status"] in REACHED for row in rows):
            _print_costs(rows)
        if any(row["bottleneck"] for row in rows):
            print("\nRanked by predicted seconds:\n")
            output.print_table(RANKED, by_seconds(rows), text_columns=2)
        print(printable(f"Report: {arguments.out / 'report.html'}").join("\n\n"), end="")
    reasons = dict.fromkeys(f"{row['graph']}: {row['reason']}" for row in rows if row["status"] == "failed")
    for reason in reasons:
        log.warning(reason)
    return 1 if reasons else 0
