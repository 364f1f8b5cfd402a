"""What the commands print and save."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, astuple, fields
from pathlib import Path
from typing import Any

from consensus.display import size, text_table
from consensus.drawing import canvas
from consensus.driver.result import REACHED, Status
from consensus.driver.traffic import COLUMNS
from consensus.errors import InputError, log, plural
from consensus.experiments import records
from consensus.experiments.dealing import holdings_table
from consensus.files import require_writable
from consensus.methods import Method
from consensus.network.ledger import OVERALL, Communication

ADVICE = {
    Status.MAX_ITER: "the run did not converge within the iteration limit: raise --max-iter, or loosen --tol",
    Status.TIME_LIMIT: "the run reached its time limit; with --checkpoint and --resume a run can continue",
    Status.INTERRUPTED: "the run was interrupted; with --checkpoint and --resume a run can continue",
    Status.DIVERGED: "the iterates stopped being finite: take a smaller --tau, or leave it out",
    Status.INFEASIBLE: "no point meets all the constraints: loosen them",
    Status.UNBOUNDED: "the objective has no minimum: add a penalty such as --l2, or a bound",
    Status.STALLED: "the iterates have settled, but not at a solution: choose an exact method, such as "
    "preconditioned, or edgewise on an imperfect network; see that the graph stays connected; "
    "dgd comes closer with a smaller --tau",
    Status.LEAST_SQUARES: "A x = b has no solution, so x minimizes g over the least-squares solutions",
}


def print_table(head: Sequence[str] | None, rows: Iterable[Sequence[Any]], text_columns: int = 1) -> None:
    print_text(text_table(head, rows, text_columns))


def print_text(lines: str) -> None:
    print(lines if "utf" in (sys.stdout.encoding or "utf").lower() else lines.replace("─", "-"))


def print_facts(facts: dict[str, Any]) -> None:
    print_table(None, facts.items(), text_columns=2)


def print_holdings(holdings: Mapping[str, Any]) -> None:
    """Who holds which classes, if they were dealt at random."""
    if holdings:
        print_table(*holdings_table(holdings))
        print()


def counts(sent: Communication) -> dict[str, int]:
    return asdict(sent) | {name: getattr(sent, name) for name in OVERALL}


def bill(sent: Communication) -> dict[str, str]:
    def line(rounds: int, kind: str, messages: int, total: int) -> str:
        return f"{plural(rounds, kind)}, {plural(messages, 'message')}, {size(total)}"

    reduced = line(sent.reduction_rounds, "round", sent.reduction_messages, sent.reduction_bytes)
    return {
        "overall": line(sent.overall_rounds, "round", sent.overall_messages, sent.overall_bytes),
        "sent": line(sent.exchanges, "exchange", sent.messages, sent.bytes),
        "set-up": line(sent.setup_exchanges, "exchange", sent.setup_messages, sent.setup_bytes),
        "reductions": f"{sent.reductions:,}, in {reduced}",
    }


def check_destinations(arguments: Namespace) -> None:
    if arguments.out is not None:
        require_writable(arguments.out, "--out")
    if model := getattr(arguments, "save_model", None):
        if model.is_dir():
            raise InputError(f"{model} is a folder: give --save-model a file, such as model.json")
        require_writable(model.parent, "--save-model")
    if getattr(arguments, "plot", None) is not None:
        if arguments.plot == Path():
            arguments.plot = (arguments.out or Path()) / f"{arguments.command}.png"
        canvas.check_target(arguments.plot)


def save_result(arguments: Namespace, result: dict[str, Any]) -> None:
    """result.json, with the command, its flags and the versions."""
    flags = {name: value for name, value in vars(arguments).items() if name != "words"}
    about = {"command": ["consensus", *arguments.words], "arguments": flags, "versions": records.versions()}
    records.write_json(
        arguments.out / "result.json",
        {"format": records.FORMAT, "version": records.VERSION, **about, **result},
    )


def save_history(folder: Path, kind: type, history: Sequence[Any]) -> None:
    records.write_csv(folder / "history.csv", [field.name for field in fields(kind)], map(astuple, history))


def save_edges(folder: Path, by_method: Mapping[str, Sequence[Sequence[object]]]) -> None:
    rows = ([method, *row] for method, own in by_method.items() for row in own)
    records.write_csv(folder / "edges.csv", ["method", *COLUMNS], rows)


def advice(status: str, method: type[Method]) -> str:
    if status == Status.MAX_ITER and not method.exact:
        return (
            f"with a fixed step, {method.name} settles at a distance from the solution: choose an exact "
            "method, or come closer with a smaller --tau"
        )
    return ADVICE[Status(status)]


def exit_status(status: Status, tol: float, method: type[Method] = Method) -> int:
    if status in REACHED or (status is Status.MAX_ITER and tol == 0):
        return 0
    log.warning(advice(status, method))
    return 0 if status is Status.LEAST_SQUARES else 1
