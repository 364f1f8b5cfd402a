"""Networks that change, point one way, or don't wait.

python benchmarks/changing.py messages [--every 1] [--cap 10]     # edgewise against tuned rivals
mpiexec -n 8 python benchmarks/changing.py stragglers             # asynchronous against synchronous
mpiexec -n 2 python benchmarks/changing.py iteration              # against DISROPT, if it is installed
"""

import argparse
from functools import partial
from importlib.util import find_spec
from itertools import count
from statistics import geometric_mean
from time import perf_counter, sleep

import numpy as np
import peers
from common import interleaved, least_squares_data, print_table
from iteration import UNREACHABLE
from joblib import Parallel, delayed
from rivals import CASES, advantage, fitted

import consensus
from consensus.experiments.outcome import Outcome
from consensus.functions import LeastSquares, Logistic, SquaredL2
from consensus.methods.adaptive.edgewise import Edgewise
from consensus.mpi.job import launched_world

SCHEDULES = ("matchings", "gossip", "random:0.5")
RIVALS = ("relaxed-admm", "gradient-tracking", "nids", "push-diging")
#: Seconds of a usual step: far above its arithmetic, so that a few cores can play many ranks.
STEP = 0.005


def against_rivals(case: tuple, schedule: str, cap: int) -> list[Outcome]:
    """Ours, then the tuned rivals, which are cut off at `cap` times our iterations."""
    (ours,) = fitted(*case, [f"edgewise(schedule={schedule})"], 1e-6, 10**6)
    rivals = [f"{method}(schedule={schedule})" for method in RIVALS]
    return [ours, *fitted(*case, rivals, 1e-6, cap * ours.iterations)]


def messages(arguments: argparse.Namespace) -> None:
    """A run that was cut off counts with the messages that it had sent, which flatters it."""
    cases, rows = [case for case in CASES if case[0] != "lasso" and case[1]][:: arguments.every], []
    for schedule in SCHEDULES:
        found = Parallel(arguments.jobs)(delayed(against_rivals)(c, schedule, arguments.cap) for c in cases)
        ratios = [advantage(ours, others, "overall_messages") for ours, *others in found]
        reached = [sum(any(o.reached for o in case[part]) for case in found) for part in np.s_[:1, 1:]]
        shown = [f"{n} of {len(found)}" for n in reached]
        rows.append([f"`{schedule}`", f"{geometric_mean(ratios):.1f}", f"{min(ratios):.1f}", *shown])
    print_table(["schedule", "best rival's messages over ours", "least", "we reach", "a rival reaches"], rows)


def stragglers(arguments: argparse.Namespace) -> None:
    """One node per rank. A tenth of the steps take 20 times as long. Set-up is timed too."""
    comm, rows = launched_world(), []
    A, b = least_squares_data(comm.size, 10)
    problems = {"ridge": LeastSquares(A, b), "logistic": Logistic(A, np.sign(b))}

    def seconds(graph: str, loss: str, asynchronous: bool, seeds: count) -> float:
        stream = np.random.default_rng([comm.rank, next(seeds)])

        class Straggling(Edgewise):
            def _advance(self, iteration: int) -> None:  # the steps of set-up pass through here too
                sleep(STEP * (20 if stream.random() < 0.1 else 1))
                super()._advance(iteration)

        began = perf_counter()
        result = consensus.solve(
            graph, problems[loss] + SquaredL2(0.1), Straggling, asynchronous=asynchronous
        )
        assert result.status == "converged"
        return perf_counter() - began

    for graph in (f"ring:{comm.size}", f"complete:{comm.size}"):
        for loss in problems:
            times = interleaved({m: partial(seconds, graph, loss, m, count()) for m in (False, True)}, 3)
            rows.append(
                [graph, loss, *(f"{t:.1f}" for t in times.values()), f"{times[False] / times[True]:.2f}"]
            )
    if comm.rank == 0:
        print_table(["graph", "loss", "in step, s", "asynchronous, s", "times faster"], rows)


def iteration(arguments: argparse.Namespace) -> None:
    comm, (A, b) = launched_world(), least_squares_data(2, 10)

    def ours(**network: object) -> float:
        options = {"tol": UNREACHABLE, "max_iter": 3000, "progress": False}
        result = consensus.solve("path:2", LeastSquares(A, b), **network, **options)
        return result.seconds / result.iterations

    contenders = {
        "`primal`, fixed": partial(ours, method="primal"),
        "`edgewise`, `gossip`": partial(ours, schedule="gossip"),
        "`edgewise`, `random:0.9`": partial(ours, schedule="random:0.9"),
        "`gradient-tracking`, `random:0.9`": partial(ours, method="gradient-tracking", schedule="random:0.9"),
        "`push-pull`, directed": partial(ours, directed=True),
        "`push-diging`, directed": partial(ours, method="push-diging", directed=True),
    }
    if find_spec("disropt"):
        contenders["DISROPT"] = lambda: peers.time_directed_disropt(comm, A, b)
    times = interleaved(contenders, 15)
    if comm.rank == 0:
        plain = times["`primal`, fixed"]
        rows = [[name, f"{1e6 * seconds:,.0f}", f"{seconds / plain:.1f}"] for name, seconds in times.items()]
        print_table(["method", "µs", "over `primal`"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (messages, stragglers, iteration)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--every", type=int, default=1, help="take only every so-manieth case")
    parser.add_argument(
        "--cap", type=int, default=10, help="give a rival up at this many times our iterations"
    )
    parser.add_argument("--jobs", type=int, default=2)
    given = parser.parse_args()
    parts[given.part](given)
