"""A network lasso of 100,000 nodes and a matrix of 1,000,000 columns, against a tenth of each.

python benchmarks/coupled_scale.py

Each figure comes from a fresh process with one BLAS thread. Memory is the growth of the peak resident set.
"""

import json
import os
import resource
import subprocess
import sys

import numpy as np
from common import print_table
from scipy import sparse

import consensus
from consensus.couplings import EdgeCost
from consensus.functions import L1, Distance, LeastSquares, SquaredL2
from consensus.mpi.job import THREAD_VARIABLES
from consensus.mpi.launcher import launch_command

ITERATIONS = 100


def lasso(tenths):
    rng, nodes = np.random.default_rng(0), 10_000 * tenths
    functions = LeastSquares(rng.standard_normal((nodes, 2, 3)), rng.standard_normal((nodes, 2)))
    pull, graph = EdgeCost(Distance(np.zeros(3))), f"torus:100x{100 * tenths}"
    return consensus.solve(graph, functions + SquaredL2(0.01), coupling=pull, tol=0, max_iter=ITERATIONS)


def matrix(tenths):
    rng, rows = np.random.default_rng(0), 50_000 * tenths
    columns = (2 * np.arange(rows)[:, None] + [0, 1, 2, 7, 30, 100]).ravel() % (2 * rows)
    A = sparse.csr_array((rng.standard_normal(6 * rows), columns, 6 * np.arange(rows + 1)))
    return consensus.solve_linear(L1(), A, np.ones(rows), blocks=8, tau=1, tol=0, max_iter=ITERATIONS)


def measured(problem, tenths, ranks=1):
    command, environment = launch_command(ranks) if ranks > 1 else ([], None)
    job = subprocess.run(
        [*command, sys.executable, __file__, problem, str(tenths)],
        env=(environment or os.environ) | dict.fromkeys(THREAD_VARIABLES, "1"),
        stdout=subprocess.PIPE,
        check=True,
    )
    return np.max([json.loads(line) for line in job.stdout.splitlines()], axis=0)


def row(problem):
    small, large, shared = measured(problem, 1), measured(problem, 10), measured(problem, 10, 2)
    return problem, *(
        f"{figure:,.3g}" if figure < 100 else f"{figure:,.0f}"
        for figure in (*large, *large / small, large[0] / shared[0])
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        result = {"lasso": lasso, "matrix": matrix}[sys.argv[1]](int(sys.argv[2]))
        grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
        os.write(1, f"{[1e3 * result.seconds / ITERATIONS, grown / 1e3]}\n".encode())
    else:
        head = ["problem", "ms per iteration", "MB", "time, over a tenth's", "memory, over a tenth's"]
        print_table([*head, "speed-up on 2 ranks"], map(row, ("lasso", "matrix")))
