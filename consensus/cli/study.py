"""`consensus study`"""

from __future__ import annotations

import signal
from argparse import Namespace

from consensus.cli import output
from consensus.errors import ConsensusError, log, printable
from consensus.mpi.team import join
from consensus.studies.ranking import RANKED, by_seconds
from consensus.studies.results import cell, panels_of
from consensus.studies.runner import study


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
        panels = panels_of(rows)
        methods = list(next(iter(panels.values())))
        cost = "overall_messages" if any(row["schedule"] != "none" for row in rows) else "overall_rounds"
        print(
            f"{cost.replace('_', ' ').capitalize()} to reach the accuracy, set-up and reductions included:\n"
        )
        output.print_table(
            ["graph", *methods],
            ([panel, *(cell(found[m], cost) for m in methods)] for panel, found in panels.items()),
        )
        if any(row["bottleneck"] for row in rows):
            print("\nRanked by predicted seconds:\n")
            output.print_table(RANKED, by_seconds(rows), text_columns=2)
        print(printable(f"Report: {arguments.out / 'report.html'}").join("\n\n"), end="")
    reasons = dict.fromkeys(f"{row['graph']}: {row['reason']}" for row in rows if row["status"] == "failed")
    for reason in reasons:
        log.warning(reason)
    return 1 if reasons else 0
