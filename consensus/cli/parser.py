"""The commands and their flags."""

from __future__ import annotations

import argparse
import difflib
import re
from collections.abc import Callable
from dataclasses import MISSING
from functools import cache
from pathlib import Path
from typing import Any, NoReturn

from consensus.cli import examples
from consensus.driver.options import METHOD_HELP, Options
from consensus.errors import InputError, unknown
from consensus.experiments.cost import LinkOptions
from consensus.experiments.design import DesignOptions
from consensus.experiments.model import ModelSpec
from consensus.formats.datasets import READING
from consensus.formats.export import SUFFIXES, WITH_ATTRIBUTES
from consensus.linear.constraint import FORMS
from consensus.linear.solve import LINEAR_METHODS
from consensus.options import Option, Table, rows
from consensus.topology.generators import FAMILIES
from consensus.version import __version__

GRAPH_HELP = "a file, zoo:NAME, or one of " + "  ".join(
    name + example for name, (_, example) in FAMILIES.items()
)
FLAG: dict[str, Any] = {"action": "store_true"}


class Parser(argparse.ArgumentParser):
    def format_help(self) -> str:
        command = self.prog.partition(" ")[2]
        return (examples.shown(command) if command in examples.EXAMPLES else "") + super().format_help()

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """A misspelt flag is told of first, as it may be the reason why a required one is missing."""
        flags = self._option_string_actions
        for word in () if self._subparsers or "--" in (args or ()) else args or ():
            if re.fullmatch(r"--[\w-]+", flag := word.partition("=")[0]) and flag not in flags:
                near = difflib.get_close_matches(flag.lower().replace("_", "-"), flags, n=1, cutoff=0.7)
                self.error(
                    f"unrecognized arguments: {flag}" + (f" (did you mean {near[0]}?)" if near else "")
                )
        return super().parse_known_args(args, namespace)

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        if action.choices is not None and value not in action.choices:
            raise unknown((action.option_strings or ["command"])[0], value, action.choices)

    @cache  # noqa: B019  (a parser lives as long as the program)
    def group(self, title: str) -> Callable[..., argparse.Action]:
        """Adds arguments under this heading."""
        return self.add_argument_group(title).add_argument


def count(text: str) -> int:
    """A whole number, also written like 1e6."""
    if not float(text).is_integer():
        raise ValueError(text)
    return int(float(text))


def _add_flags(parser: Parser, command: str, *tables: type[Table]) -> None:
    """One flag for each row of the tables that the command takes."""
    for table in tables:
        for name, row in rows(table, command).items():
            if row.flag:
                parser.group(row.group)(f"--{name.replace('_', '-')}", **_flag(row))


def _flag(row: Option) -> dict[str, Any]:
    if row.kind == "switch":
        action = "store_true" if row.default is False else argparse.BooleanOptionalAction
        return {"action": action, "default": row.default, "help": row.help}
    if row.default is MISSING:
        return {"required": True, "metavar": row.metavar, "help": row.help}
    if row.kind == "columns":
        return {"nargs": "+", "action": "extend", "default": [], "metavar": row.metavar, "help": row.help}
    if row.kind == "words":
        return {"nargs": "+", "action": "extend", "metavar": row.metavar, "help": row.help}
    return {
        "type": {"positive": float, "nonnegative": float, "count": count}.get(row.kind, str),
        "choices": row.choices,
        "default": row.default,
        "metavar": row.metavar,
        "help": row.help + ("" if row.default is None else f" (default: {row.default})"),
    }


def _output_flags(parser: Parser) -> None:
    add = parser.group("output")
    add("--json", **FLAG, help="print one JSON object")
    add("--out", type=Path, metavar="DIR", help="save the results, with all that is needed to repeat the run")


def _run_flags(parser: Parser, command: str) -> None:
    parser.group("graph")("--graph", required=True, metavar="G", help=GRAPH_HELP)
    _add_flags(parser, command, ModelSpec, Options, LinkOptions)
    parser.group("ranks")("--ranks", type=count, metavar="N", help="start N MPI ranks (default: none)")
    _output_flags(parser)
    drawn = "draw the convergence (.png, .pdf or .svg)"
    parser.group("output")("--plot", type=Path, nargs="?", const=Path(), metavar="FILE", help=drawn)


def _solve(parser: Parser) -> None:
    _run_flags(parser, "solve")
    parser.group("output")(
        "--save-model", type=Path, metavar="FILE", help="for `consensus predict`; --out saves it too"
    )


def _predict(parser: Parser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="the file of --save-model, or the folder of --out")
    add(
        "--data",
        required=True,
        metavar="FILE",
        help="new rows; with the target's column, they are scored too",
    )
    for name in READING:
        add(f"--{name.replace('_', '-')}", **_flag(rows(ModelSpec)[name]))
    add("--out", type=Path, metavar="FILE.csv", help="save the predictions, in place of printing them")
    add("--json", **FLAG, help="print one JSON object")


def _methods(parser: Parser) -> None:
    parser.add_argument("names", nargs="*", metavar="M", help="only these, or FILE.py:CLASS (default: all)")
    parser.add_argument("--json", **FLAG, help="print one JSON object")


def _compare(parser: Parser) -> None:
    _run_flags(parser, "compare")
    usual = "(default: primal,pdhg and the default of solve)"
    parser.group("method")("--methods", metavar="A,B,...", help=f"of {METHOD_HELP} {usual}")


def _graph(parser: Parser) -> None:
    add = parser.add_argument
    add("graph", metavar="G", help=GRAPH_HELP)
    _add_flags(parser, "graph", Options)
    add("--suggest-edges", type=count, metavar="K", help="propose the K links that raise the gap most")
    add("--plot", "--draw", type=Path, metavar="FILE", help="draw the graph (.png, .pdf or .svg)")
    add("--export", type=Path, metavar="FILE", help=f"write the graph and new links: {' '.join(SUFFIXES)}")
    add("--json", **FLAG, help="print one JSON object")


def _design(parser: Parser) -> None:
    network = "the links that could be used, with their speeds: a file, or zoo:NAME"
    parser.group("graph")("--graph", "--network", required=True, metavar="G", help=network)
    _add_flags(parser, "solve", ModelSpec)
    _add_flags(parser, "design", Options, LinkOptions, DesignOptions)
    add = parser.group("output")
    add("--plot", "--draw", type=Path, metavar="FILE", help="draw the design (.png, .pdf or .svg)")
    add("--export", type=Path, metavar="FILE", help=f"write it, with its speeds: {' '.join(WITH_ATTRIBUTES)}")
    add("--json", **FLAG, help="print one JSON object")


def _linear(parser: Parser) -> None:
    add = parser.add_argument
    add(
        "program",
        nargs="?",
        metavar="FILE.mps",
        help="a linear program, in place of the matrix and objective",
    )
    add("--matrix", "--mps", metavar="A", help="a table, or a Matrix Market, .npy, .npz or MPS file")
    add("--rhs", metavar="B", help="the vector b, likewise")
    add = parser.group("objective: the sum of the terms given, or else |x|^2 / 2")
    add("--l1", type=float, nargs="?", const=1.0, metavar="W", help="W |x|_1")
    add("--l2", type=float, nargs="?", const=1.0, metavar="W", help="W |x|^2 / 2")
    add("--cost", metavar="C", help="c.x, from a file")
    add("--lower", metavar="LO", help="lower bounds: a file or one number; -1e308 means none")
    add("--upper", metavar="HI", help="upper bounds: a file or one number; 1e308 means none")
    add = parser.group("method")
    add("--method", choices=LINEAR_METHODS, default="primal", help="default: primal")
    add("--form", choices=FORMS, help="what is stored (default: by A's shape and sparsity)")
    add = parser.group("ranks")
    add("--blocks", type=count, metavar="N", help="split the columns among N nodes (default: one per rank)")
    add("--ranks", type=count, metavar="N", help="start N MPI ranks (default: none)")
    _add_flags(parser, "linear", Options)
    _output_flags(parser)


def _study(parser: Parser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE.toml", help="a [problem] and a [sweep]; keys follow the flags of compare")
    add(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="for the results; finished cases there are kept",
    )
    add("--jobs", type=count, metavar="N", help="cases at a time (default: one per core)")
    add("--real-ranks", type=count, metavar="N", help="run each case on up to N ranks, for measured seconds")


def _doctor(parser: Parser) -> None:
    parser.add_argument("--ranks", type=count, metavar="N", help="ranks for the test exchange (default: 2)")
    measured = (
        f"measure the link between each two ranks, and save them as a graph: {' '.join(WITH_ATTRIBUTES)}"
    )
    parser.add_argument("--export", type=Path, metavar="FILE", help=measured)
    parser.add_argument("--json", **FLAG, help="print one JSON object")


COMMANDS = {
    "solve": (_solve, "fit a model to data that is spread over a graph"),
    "compare": (_compare, "count what each method pays to reach the same accuracy"),
    "predict": (_predict, "apply a fitted model to new rows"),
    "methods": (_methods, "list the methods, with their papers, settings, problems and networks"),
    "graph": (_graph, "describe, improve, draw or export a graph"),
    "design": (_design, "find the graph on which a problem is solved soonest, over given links"),
    "linear": (_linear, "minimize g(x) over the least-squares solutions of A x = b"),
    "study": (_study, "run a sweep, and write its tables, figures and report"),
    "doctor": (_doctor, "show the MPI set-up, and time a test exchange"),
}


def foreign_flags(command: str) -> set[str]:
    """Those that only other commands have. In a study they are keys, so it has none."""
    flags = {}
    for name, (add_flags, _) in COMMANDS.items():
        add_flags(parser := Parser())
        flags[name] = set(parser._option_string_actions)
    return set() if command == "study" else set[str]().union(*flags.values()) - flags[command]


def build_parser() -> Parser:
    parser = Parser(
        prog="consensus",
        description="Decentralized convex optimization on MPI, with one neighbour exchange per iteration.",
        epilog="Exit status: 0 for a finished run, 1 for any other outcome, 2 for bad input.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"consensus {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (add_flags, summary) in COMMANDS.items():
        description = f"{summary[0].upper()}{summary[1:]}."
        usage = examples.usage(name)
        add_flags(
            commands.add_parser(name, help=summary, description=description, usage=usage, allow_abbrev=False)
        )
    return parser
