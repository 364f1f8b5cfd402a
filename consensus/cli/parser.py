"""The commands and their flags."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any, NoReturn

import consensus
from consensus.driver.options import STOPPING
from consensus.errors import InputError
from consensus.experiments.cost import LINKS
from consensus.experiments.dealing import SPLITS
from consensus.experiments.model import LOSSES
from consensus.formats.datasets import DATA_FORMATS
from consensus.formats.export import SUFFIXES
from consensus.formats.graphs import READERS
from consensus.linear.constraint import FORMS
from consensus.linear.solve import LINEAR_METHODS
from consensus.methods import METHODS
from consensus.methods.survey import METRICS
from consensus.topology.generators import FAMILIES
from consensus.topology.weights import WEIGHTS

GRAPH_HELP = "a file, zoo:NAME, or one of " + "  ".join(
    name + example for name, (_, example) in FAMILIES.items()
)
FLAG: dict[str, Any] = {"action": "store_true"}


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`")


def count(text: str) -> int:
    """A whole number, also written like 1e6."""
    if not float(text).is_integer():
        raise ValueError(text)
    return int(float(text))


def _graph_flags(add: Any) -> None:
    add(
        "--graph-format", choices=READERS, metavar="FORMAT", help="overrides detection: " + ", ".join(READERS)
    )
    add(
        "--weights",
        choices=WEIGHTS,
        help="edge weights (default: unit for the paper's methods, else metropolis)",
    )
    add("--largest-component", **FLAG, help="keep only the largest connected part")


def _problem_flags(parser: Parser) -> None:
    add = parser.add_argument_group("graph").add_argument
    add("--graph", required=True, metavar="G", help=GRAPH_HELP)
    _graph_flags(add)
    add = parser.add_argument_group("data").add_argument
    add(
        "--data",
        required=True,
        metavar="D",
        help="a file, sklearn:diabetes and its like, or 'shards/{node}.csv'",
    )
    add("--target", metavar="COL", help="a column's name, or its number from 0 (default: the last)")
    add("--drop", metavar="COL", nargs="+", action="extend", default=[], help="columns to leave out")
    add("--drop-incomplete", **FLAG, help="leave out rows with a missing cell")
    add("--one-hot", **FLAG, help="encode text columns, with one column per value")
    add("--split", choices=SPLITS, default="contiguous", help="how rows are dealt (default: contiguous)")
    add("--split-by", metavar="COL", help="give each row to the node that this column names")
    add("--data-format", choices=DATA_FORMATS, help="overrides detection")
    add("--header", action=argparse.BooleanOptionalAction, help="whether the first row holds names")
    add(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="the decimal mark, where the file leaves it open",
    )
    add = parser.add_argument_group("model", "sum of loss(a.x + c, y) + l1 |x|_1 + l2/2 |x|^2").add_argument
    add("--loss", choices=LOSSES, default="squared", help="default: squared")
    add("--l1", type=float, default=0.0, metavar="A", help="weight of the L1 penalty")
    add("--l2", type=float, default=0.0, metavar="B", help="weight of the squared L2 penalty")
    add(
        "--huber-delta",
        type=float,
        default=1.0,
        metavar="D",
        help="where the Huber loss turns linear (default: 1)",
    )
    add("--no-intercept", dest="intercept", action="store_false", help="fit no intercept c")
    add("--standardize", **FLAG, help="fit on standardized features; report in the data's own units")


def _step_flags(add: Any) -> None:
    add("--tau", type=float, metavar="T", help="the primal step (default: from the problem's scale)")
    add("--lam", type=float, metavar="L", help="tau times the dual step (default: near its bound)")
    add(
        "--gamma",
        type=float,
        metavar="G",
        help="the modulus of strong convexity, for the accelerated methods",
    )
    add("--max-iter", type=count, metavar="K", help="default: 100000")
    add("--time-limit", type=float, metavar="SECONDS", help="stop iterating after this long")


def _tolerance_flag(add: Any) -> None:
    add(
        "--tol",
        type=float,
        default=1e-8,
        metavar="E",
        help="relative (default: 1e-8); 0 runs --max-iter iterations",
    )


def _output_flags(add: Any) -> None:
    add("--json", **FLAG, help="print one JSON object")
    add("--out", type=Path, metavar="DIR", help="save the results, with all that is needed to repeat the run")


def _run_flags(parser: Parser, add_to_method: Any) -> Any:
    _step_flags(add_to_method)
    add_to_method("--metric", choices=METRICS, help="for preconditioned (default: from the dimension)")
    add_to_method("--seed", type=count, default=0, help="for --split random and randomized (default: 0)")
    add = parser.add_argument_group("output").add_argument
    _output_flags(add)
    add(
        "--plot",
        type=Path,
        nargs="?",
        const=Path(),
        metavar="FILE",
        help="draw the convergence (.png, .pdf or .svg)",
    )
    add = parser.add_argument_group("ranks").add_argument
    add("--ranks", type=count, metavar="N", help="start N MPI ranks (default: run in this process)")
    add("--partition", metavar="FILE", help="lines of `node rank`, in place of the automatic blocks")
    return add


def _solve(parser: Parser) -> None:
    _problem_flags(parser)
    add = parser.add_argument_group("method").add_argument
    add("--method", metavar="M", help=f"{', '.join(METHODS)} (default: the first; primal if a step is given)")
    _tolerance_flag(add)
    add = _run_flags(parser, add)
    add(
        "--stopping",
        choices=STOPPING,
        default="global",
        help="neighbours makes no global call while iterating",
    )
    add(
        "--checkpoint", metavar="DIR", help="save at intervals, at the end, and on SIGUSR1, SIGTERM or Ctrl-C"
    )
    add("--checkpoint-every", type=float, default=600.0, metavar="SECONDS", help="default: 600")
    add("--resume", **FLAG, help="continue from the checkpoint, or start afresh if there is none yet")


def _compare(parser: Parser) -> None:
    _problem_flags(parser)
    add = parser.add_argument_group("methods").add_argument
    add("--methods", metavar="A,B,...", help=f"of {', '.join(METHODS)} (default: primal,pdhg,preconditioned)")
    add("--accuracy", type=float, default=1e-6, metavar="E", help="relative, at every node (default: 1e-6)")
    add("--tune", **FLAG, help="give each method the best tau of the same search")
    _run_flags(parser, add)
    add = parser.add_argument_group("cost model").add_argument
    add("--link", choices=LINKS, help="also predict the seconds over such links, with one node per rank")
    add("--latency", type=float, metavar="SECONDS", help="of one exchange, in place of the link's")
    add("--bandwidth", type=float, metavar="BYTES", help="per second, in place of the link's")


def _graph(parser: Parser) -> None:
    add = parser.add_argument
    add("graph", metavar="G", help=GRAPH_HELP)
    _graph_flags(add)
    add(
        "--suggest-edges",
        type=count,
        metavar="K",
        help="propose the K links that raise the spectral gap most",
    )
    add("--plot", "--draw", type=Path, metavar="FILE", help="draw the graph (.png, .pdf or .svg)")
    add(
        "--export",
        type=Path,
        metavar="FILE",
        help="write the graph, with any proposed links: " + " ".join(SUFFIXES),
    )
    add("--json", **FLAG, help="print one JSON object")


def _linear(parser: Parser) -> None:
    add = parser.add_argument
    add("--matrix", required=True, metavar="A", help="a Matrix Market, .npy or .npz file")
    add("--rhs", required=True, metavar="B", help="the vector b, likewise")
    add = parser.add_argument_group(
        "objective", "the sum of the terms given; with none, |x|^2 / 2"
    ).add_argument
    add("--l1", type=float, nargs="?", const=1.0, metavar="W", help="W |x|_1")
    add("--l2", type=float, nargs="?", const=1.0, metavar="W", help="W |x|^2 / 2")
    add("--cost", metavar="C", help="c.x, from a file")
    add("--lower", metavar="LO", help="lower bounds: a file or one number; -1e308 means none")
    add("--upper", metavar="HI", help="upper bounds: a file or one number; 1e308 means none")
    add = parser.add_argument_group("method").add_argument
    add("--method", choices=LINEAR_METHODS, default="primal", help="default: primal")
    add("--form", choices=FORMS, help="what is stored (default: by A's shape and sparsity)")
    _step_flags(add)
    _tolerance_flag(add)
    _output_flags(parser.add_argument_group("output").add_argument)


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
    parser.add_argument("--json", **FLAG, help="print one JSON object")


COMMANDS = {
    "solve": (_solve, "fit a model to data that is spread over a graph"),
    "compare": (_compare, "count what each method pays to reach the same accuracy"),
    "graph": (_graph, "describe, improve, draw or export a graph"),
    "linear": (_linear, "minimize g(x) over the least-squares solutions of A x = b"),
    "study": (_study, "run a sweep, and write its tables, figures and report"),
    "doctor": (_doctor, "show the MPI set-up, and time a test exchange"),
}


def build_parser() -> Parser:
    parser = Parser(
        prog="consensus",
        description=consensus.__doc__,
        epilog="Exit status: 0 for a finished run, 1 for any other outcome, 2 for bad input.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"consensus {consensus.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (add_flags, summary) in COMMANDS.items():
        add_flags(
            commands.add_parser(
                name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.", allow_abbrev=False
            )
        )
    return parser
