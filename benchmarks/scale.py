"""Time and memory on tori of 100,000 and 1,000,000 nodes, with stacked least squares at d = 4.

python benchmarks/scale.py

Each figure comes from a fresh process with one BLAS thread. Memory is the resident set that Linux reports.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from time import perf_counter

import numpy as np
from common import least_squares_data, print_table

import consensus
from consensus.driver.result import Iterate
from consensus.functions import LeastSquares
from consensus.mpi.job import THREAD_VARIABLES, launched_world
from consensus.mpi.launcher import launch_command

SMALL, LARGE = (250, 400), (1000, 1000)
METHODS = ("primal", "preconditioned")
#: The iterations of a run that only measures each rank's memory.
GLIMPSE = 3
#: The cases take turns this often, so that noise falls on all alike.
ROUNDS = 3


def resident(field: str) -> int:
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.split(f"{field}:")[1].split()[0])


def measure(method: str, rows: int, columns: int, iterations: int) -> None:
    consensus.solve("torus:30x30", LeastSquares(*least_squares_data(900, 4)), method, max_iter=1)  # imports
    idle, during, nodes = resident("VmRSS"), [], rows * columns
    began = perf_counter()
    problem = [LeastSquares(*least_squares_data(nodes, 4))]
    drawing, world = perf_counter() - began, launched_world()

    def watch(seen: Iterate) -> None:
        during.append(resident("VmRSS") - idle - seen.local.nbytes - seen.local_average.nbytes)

    # The caller keeps no reference to the whole stack, so each rank holds only its own part.
    result = consensus.solve(
        f"torus:{rows}x{columns}",
        problem.pop(),
        method,
        tol=1e-300,
        max_iter=iterations,
        callback=watch if iterations == GLIMPSE else None,
        progress=False,
    )
    figures = {
        "iteration": result.seconds / iterations,
        "setup": perf_counter() - began - drawing - result.seconds,
        "peak": resident("VmHWM") - idle,
        "data": nodes * (8 * (8 * 4 + 8) + 4 * 12 + 4),  # A, b and the adjacency matrix
        "during": max(world.allgather(during[-1])) if during else 0,
    }
    if world is None or world.rank == 0:
        print(json.dumps(figures))


def run(method: str, sides: tuple[int, int], iterations: int, ranks: int = 1) -> dict:
    launcher, environment = launch_command(ranks) if ranks > 1 else ([], dict(os.environ))
    environment.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    command = [*launcher, sys.executable, __file__, method, *map(str, (*sides, iterations))]
    return json.loads(subprocess.check_output(command, env=environment, timeout=900))


def medians(runs: tuple[dict, ...]) -> dict:
    return {name: float(np.median([figures[name] for figures in runs])) for name in runs[0]}


def main() -> None:
    columns = []
    for method in METHODS:
        cases = ((SMALL, 300, 1), (SMALL, 300, 2), (LARGE, 50, 1))
        rounds = [[run(method, *case) for case in cases] for _ in range(ROUNDS)]
        small, pair, large = map(medians, zip(*rounds, strict=True))
        halves, eighths = (run(method, LARGE, GLIMPSE, ranks)["during"] for ranks in (2, 8))
        columns.append(
            {
                "ms per iteration, 100,000 nodes": 1e3 * small["iteration"],
                "time per iteration, 10 times the nodes": large["iteration"] / small["iteration"],
                "peak memory, 10 times the nodes": large["peak"] / small["peak"],
                "set-up in iterations, 100,000 nodes": small["setup"] / small["iteration"],
                "set-up in iterations, 1,000,000 nodes": large["setup"] / large["iteration"],
                "peak memory over the problem's arrays, 100,000 nodes": small["peak"] / small["data"],
                "peak memory over the problem's arrays, 1,000,000 nodes": large["peak"] / large["data"],
                "speed-up on 2 ranks, 100,000 nodes": small["iteration"] / pair["iteration"],
                "a rank's memory on 2 ranks over that on 8, 1,000,000 nodes": halves / eighths,
            }
        )
    print_table(["figure", *METHODS], ([name, *(f"{c[name]:.3g}" for c in columns)] for name in columns[0]))


if __name__ == "__main__":
    measure(sys.argv[1], *map(int, sys.argv[2:])) if sys.argv[1:] else main()
