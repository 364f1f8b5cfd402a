"""Jobs as clusters start, stall and stop them."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from support import finish, python, start

from consensus.mpi.launcher import find_launcher, launch_command

pytestmark = pytest.mark.ranks

HEAD = """
import os, pathlib, signal, subprocess, sys, time
if "mpi first" in sys.argv:
    from mpi4py import MPI
import consensus
from consensus.functions import SquaredL2
from consensus.mpi.detection import launch
rank = (launch() or [0])[0]

class Slow:
    def __init__(self, node, act=lambda node, calls: None):
        self.node, self.calls, self.act = node, 0, act
    def __call__(self, x):
        return 0.0
    def prox(self, x, tau):
        self.calls += 1
        self.act(self.node, self.calls)
        return x
"""


def job(body, *arguments, ranks=3):
    return finish(start("-c", HEAD + body, *arguments, ranks=ranks), timeout=60)


@pytest.mark.parametrize("order", ["mpi first", "mpi later"])
@pytest.mark.parametrize("status", [0, 3])
def test_a_rank_that_exits_early_ends_the_job(order, status):
    body = f"if rank == 1: sys.exit({status})\ntime.sleep({4 * (not status)})\n"
    ended = job(body + "consensus.solve('ring:3', SquaredL2(), dim=1)", order)
    assert ended.returncode != 0
    assert ended.stderr.count("consensus: error: rank 1 has exited") == 1


@pytest.mark.slow
def test_ranks_may_exit_at_their_own_pace_and_need_not_import_the_package():
    script = "from mpi4py import MPI\nif MPI.COMM_WORLD.rank == 1: import consensus"
    ended = python("-c", script, ranks=3)
    assert ended.returncode == 0 and "consensus" not in ended.stderr
    ended = job("time.sleep(5 * (rank == 2))")
    assert (ended.returncode, ended.stderr) == (0, "")


CHILD = "import consensus as c; print(c.solve('ring:3', c.functions.SquaredL2(1, [1])).traffic.ranks)"


@pytest.mark.parametrize("parent", ["import consensus", "from mpi4py import MPI"])
def test_a_ranks_child_is_no_rank(parent):
    script = (
        f"import subprocess, sys\n{parent}\nsubprocess.run([sys.executable, '-c', sys.argv[1]], check=True)"
    )
    assert "".join(finish(start("-c", script, CHILD, ranks=2), timeout=60).stdout.split()) == "11"


def test_workers_of_joblib_solve_alone_and_their_parents_together():
    body = """
import joblib
def ranks(): return consensus.solve('ring:3', SquaredL2(1, [1])).traffic.ranks
print(*joblib.Parallel(2)(joblib.delayed(ranks)() for _ in range(2)), ranks())
"""
    assert sorted(job(body, ranks=2).stdout.replace("\n", "").replace(" ", "")) == list("111122")


def test_a_wrapped_rank_and_mpichs_port_mode():
    command, environment = launch_command(2)
    command[1:1] = [] if find_launcher()[1] else ["-pmi-port"]
    words = [*command, "bash", "-c", '"$0" -c "$1"; true', sys.executable, CHILD]
    ended = subprocess.run(words, env=environment, capture_output=True, text=True, timeout=60)
    assert "".join(ended.stdout.split()) == "22"


@pytest.mark.parametrize("aborts", [False, True])
def test_a_silent_rank_is_named_with_its_neighbours(aborts, tmp_path):
    """The watch begins after set-up, and the rank stays silent until it is named, so no load can matter."""
    body = f"""
named, say = pathlib.Path(sys.argv[1]), consensus.mpi.job.say
consensus.mpi.job.say = lambda text: (say(text), {aborts} or named.touch())
def act(node, calls):
    while (node, calls) == (2, 60) and not named.exists():
        time.sleep(0.1)
solver = consensus.Solver('path:5', lambda node: Slow(node, act), tau=1, dim=1, tol=0, max_iter=99,
                          partition=range(5), stall_timeout=0, abort_on_stall={aborts})
solver.step(5)
solver._team.allgather(None)
solver._team.watchdog.timeout = 3
solver.solve()
solver.close()
"""
    ended = job(body, tmp_path / "named", ranks=5)
    assert ended.returncode == aborts
    assert ended.stderr.count("no answer from rank 2 for 3 s. Waiting: the neighbouring ranks 1, 3") == 1


@pytest.mark.parametrize("stopping", ["global", "neighbours"])
def test_a_signal_is_heard_within_seconds_however_slow_the_iterations(stopping, tmp_path):
    body = f"""
def watch(now):
    time.sleep(0.3)
    if (rank, now.iteration) == (1, 3):
        os.kill(os.getpid(), signal.SIGUSR1)
result = consensus.solve('ring:3', SquaredL2(1, [1]), tol=0, callback=watch, checkpoint=sys.argv[1],
                         stopping={stopping!r})
if result.leads: print(result.status, result.iterations)
"""
    status, iterations = job(body, tmp_path, ranks=2).stdout.split()
    assert status == "interrupted" and 3 <= int(iterations) <= 7


@pytest.mark.parametrize("when", ["before", "during"])
def test_a_warning_before_the_iterations_ends_the_run_in_order(when, tmp_path):
    body = f"""
def warn(when):
    if (rank, when) == (1, {when!r}):
        os.kill(os.getpid(), signal.SIGUSR1)
def function(node):
    warn("during")
    return SquaredL2(1, [node])
warn("before")
for _ in range(2):
    result = consensus.solve('ring:3', function, checkpoint=sys.argv[1], resume=True)
    warn = lambda when: None
    if result.leads: print(result.status, result.resumed_from)
"""
    assert job(body, tmp_path, ranks=2).stdout.split() == ["interrupted", "0", "converged", "1"]


def test_the_command_holds_a_warning_back_until_its_ranks_listen(tmp_path):
    flags = f"solve --graph ring:4 --data sklearn:diabetes --ranks 2 --tol 0 --json --checkpoint {tmp_path}"
    command = start("-m", "consensus", *flags.split())
    deadline = time.monotonic() + 60
    while (
        not int(Path(f"/proc/{command.pid}/status").read_text().split("SigCgt:")[1].split()[0], 16) >> 9 & 1
    ):
        assert time.monotonic() < deadline
    command.send_signal(signal.SIGUSR1)
    assert json.loads(finish(command, timeout=60).stdout)["status"] == "interrupted"


def test_a_second_interrupt_ends_a_stuck_job(write):
    method = """
import os, pathlib, signal, time, consensus
class Stuck(consensus.Method):
    def step(self):
        pathlib.Path(__file__).with_name(f"{os.getpid()}.pid").touch()
        time.sleep(600)
"""
    path = write("stuck.py", method)
    flags = f"solve --graph ring:4 --data sklearn:diabetes --ranks 2 --method {path}:Stuck"
    command, deadline = start("-m", "consensus", *flags.split()), time.monotonic() + 60
    while len(ranks := list(path.parent.glob("*.pid"))) < 2:
        assert time.monotonic() < deadline
        time.sleep(0.05)
    for _ in range(2):
        command.send_signal(signal.SIGINT)
        time.sleep(0.5)
    assert finish(command, timeout=20).returncode == 1
    time.sleep(1)
    states = [Path(f"/proc/{rank.stem}/stat") for rank in ranks]
    assert all(
        not state.exists() or state.read_text().rpartition(")")[2].split()[0] == "Z" for state in states
    )


@pytest.mark.parametrize("ranks", [None, 3])
def test_the_node_that_diverged_first_is_named(ranks):
    body = """
class Broken(Slow):
    def prox(self, x, tau):
        return super().prox(x, tau) + (float("nan") if self.node == "d" and self.calls > 103 else 1)
import networkx
result = consensus.solve(networkx.cycle_graph("abcdef"), Broken, tau=1, dim=1, tol=0)
if result.leads: print(result.status, result.diverged_node)
"""
    ended = job(body, ranks=ranks)
    assert ended.stdout.split() == ["diverged", "d"]
    assert ended.stderr.count("node d was the first") == 1


@pytest.mark.skipif(not os.environ.get("CONSENSUS_HEAVY"), reason="set CONSENSUS_HEAVY, with 6 GB to spare")
def test_a_share_may_pass_two_gigabytes():
    body = """
import numpy as np
from consensus.mpi.team import join
with join() as team:
    own = team.deal(lambda: (np.arange(1 + rank * 280_000_000) for rank in range(2)))
if rank: print(own[-1], own.flags.writeable)
"""
    assert job(body, ranks=2).stdout.split() == ["280000000", "True"]
