"""A job that cannot go on ends on every rank, with one message."""

import pytest
from support import finish, python, start

from consensus.mpi.launcher import find_launcher

pytestmark = pytest.mark.ranks

SCRIPT = """
import sys, networkx as nx, numpy as np, consensus
from consensus.mpi.detection import launch
rank, case = launch()[0], sys.argv[1]

class Fragile:
    def __init__(self, node):
        self.node, self.calls = node, 0
    def __call__(self, x):
        return 0.0
    def prox(self, x, tau):
        self.calls += 1
        if self.calls == 40 and (case == "all" or (case, self.node) == ("one", 2)):
            raise RuntimeError("sensor offline")
        return x

if (case, rank) == ("early", 1) or case == "all early":
    raise KeyError("missing file")
if (case, rank) == ("nan", 1):
    consensus.functions.LeastSquares([[np.nan]], [1])
graph = {"apart": nx.Graph([(0, 1), (2, 3)]), "small": "path:2"}.get(case, "ring:3")
steps = {"tau": 1 + rank * (case == "options"), "lam": 1 if case == "step" else 0.1}
consensus.solve(graph, Fragile, dim=2, tol=0, **steps)
"""


@pytest.mark.parametrize(
    ("case", "phrases"),
    [
        ("one", ["node 2 raised RuntimeError: sensor offline", "in prox"]),
        ("all", ["node 0 raised RuntimeError"]),
        ("early", ["rank 1 failed", "KeyError: 'missing file'"]),
        ("all early", ["rank 0 failed"]),
        ("nan", ["holds NaN"]),
        ("apart", ["disconnected"]),
        ("small", ["3 ranks are more than the graph's 2 nodes"]),
        ("options", ["disagree on tau"]),
        ("step", ["breaks the step condition"]),
    ],
)
def test_a_users_script(case, phrases, write):
    job = finish(start(write("script.py", SCRIPT), case, ranks=3), timeout=60)
    assert job.returncode != 0
    assert job.stderr.count("consensus: error") == 1
    assert all(phrase in job.stderr for phrase in phrases)
    assert job.stderr.count("Traceback") == (case in ("one", "all", "early", "all early"))


@pytest.mark.parametrize("flags", [["--data", "absent.csv"], ["--data", "sklearn:diabetes", "--tol", "x"]])
def test_the_command_gives_one_message(flags):
    job = python("-m", "consensus", "solve", "--graph", "ring:4", *flags, ranks=3)
    assert (job.returncode, job.stderr.count("consensus: error"), "Traceback" in job.stderr) == (2, 1, False)


def test_a_launcher_of_another_mpi():
    prefix = "PMI" if find_launcher()[1] else "OMPI_COMM_WORLD"
    foreign = {f"{prefix}_RANK": "0", f"{prefix}_SIZE": "3"}
    job = python("-m", "consensus", "solve", "--graph", "ring:3", "--data", "sklearn:diabetes", env=foreign)
    assert (job.returncode, job.stdout, job.stderr.count("one-rank job")) == (2, "", 1)


@pytest.mark.parametrize(
    ("flags", "status"), [(["absent.csv"], 2), (["sklearn:diabetes", "--max-iter", 3], 1)]
)
def test_ranks_flag_keeps_the_status_and_adds_no_banner(flags, status):
    job = python("-m", "consensus", "solve", "--graph", "ring:4", "--ranks", 2, "--data", *flags)
    assert (job.returncode, len(job.stderr.splitlines())) == (status, 1)
