"""Seeded problems, and starting other processes with a time-out."""

import os
import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np

from consensus.functions import LeastSquares
from consensus.methods import METHODS
from consensus.mpi.launcher import launch_command

ROOT = Path(__file__).parent.parent
TIMEOUT = 200
CONSENSUS_METHODS = {
    name: method
    for name, method in METHODS.items()
    if name != "tracking-admm" and "an average" not in method.needs
}


def regression(nodes, dim=3, rows=6, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((nodes, rows, dim))
    return A, A @ rng.standard_normal(dim) + rng.standard_normal((nodes, rows))


def each(A, b, kind=LeastSquares):
    return [kind(rows, targets) for rows, targets in zip(A, b, strict=True)]


def pooled(A, b):
    return A.reshape(-1, A.shape[-1]), b.ravel()


def least_squares_solution(A, b):
    return np.linalg.lstsq(*pooled(A, b))[0]


def relative(x, reference):
    return np.linalg.norm(np.asarray(x) - reference) / np.linalg.norm(reference)


def irregular_graph():
    """Seven nodes of unequal degree, with unequal weights."""
    graph = nx.lollipop_graph(4, 3)
    for number, edge in enumerate(graph.edges):
        graph.edges[edge]["weight"] = 0.5 + 0.25 * number
    return graph


def start(*arguments, ranks=None, env=None, **options):
    command, environment = launch_command(ranks) if ranks else ([], None)
    if env:
        environment = (environment or dict(os.environ)) | env
    words = [*command, sys.executable, *map(str, arguments)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(words, env=environment, text=True, **pipes, **options)


def finish(job, timeout=TIMEOUT):
    try:
        out, err = job.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        job.terminate()
        job.communicate(timeout=30)
        raise
    return subprocess.CompletedProcess(job.args, job.returncode, out, err)


def python(*arguments, **options):
    return finish(start(*arguments, **options))
