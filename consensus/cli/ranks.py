"""--ranks: the same command again, under the launcher."""

from __future__ import annotations

from argparse import Namespace

from consensus.driver.options import Options
from consensus.errors import muted
from consensus.mpi.launcher import run_on_ranks
from consensus.options import pick, require_number
from consensus.topology.partition import check_rank_count


def relaunch(arguments: Namespace) -> int:
    require_number("--ranks", arguments.ranks)
    if hasattr(arguments, "graph"):  # starting thousands of ranks only to refuse them could stall the machine
        with muted():
            check_rank_count(pick(Options, vars(arguments)).load(arguments.graph).nodes, arguments.ranks)
    survives = getattr(arguments, "on_failure", "abort") != "abort" and arguments.ranks > 1
    return run_on_ranks(arguments.ranks, ["-m", "consensus", *arguments.words], survives=survives)
