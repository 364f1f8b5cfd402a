"""Ranks that really die."""

import json
import subprocess
import sys

import numpy as np
import pytest
from killing import is_right, killed_run, random_trial
from support import finish, python, start

from consensus.mpi.launcher import launch_command

pytestmark = pytest.mark.ranks
RECOVERS = (
    python(
        "-c", "from consensus.mpi import job, recovery; print(recovery.is_available(job.load_mpi(False)))"
    ).stdout
    == "True\n"
)
recovering = pytest.mark.skipif(not RECOVERS, reason="this MPI cannot outlive a dead rank")
PREAMBLE = """
import os, signal, consensus
from mpi4py import MPI
from consensus.functions import SquaredL2
rank = MPI.COMM_WORLD.rank
def die(at, who):
    return lambda seen: seen.iteration == at and rank == who and os.kill(os.getpid(), signal.SIGKILL)
"""


def script(text, ranks=3):
    command, environment = launch_command(ranks, survives=True)
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    words = [*command, sys.executable, "-c", PREAMBLE + text]
    return finish(subprocess.Popen(words, env=environment, text=True, **pipes), timeout=60)


@recovering
@pytest.mark.parametrize("seed", [2, 3, 4, 9])
def test_the_survivors_reach_the_right_answer(seed, tmp_path):
    run = random_trial(seed, tmp_path)
    assert is_right(run), run


@recovering
def test_without_the_option_a_death_ends_the_job_with_the_cure():
    done = killed_run(3, {1: 0.2}, "abort").done
    assert done.returncode == 1 and done.stderr.count("consensus: error") == 1
    assert "rank 1 has died" in done.stderr and "--on-failure" in done.stderr


@recovering
@pytest.mark.parametrize("how", ["abort", "drop"])
@pytest.mark.parametrize("where", ["callback=lambda seen: 1 / (rank - 1)", "tol=1e-3 / (rank - 1) ** 2"])
def test_an_exception_on_one_rank_ends_the_job_with_one_message(how, where):
    done = script(f"consensus.solve('ring:6', SquaredL2(1, [1.0]), on_failure='{how}', {where})")
    assert done.returncode == 1 and done.stderr.count("consensus: error") == 1
    assert "ZeroDivisionError" in done.stderr


@recovering
def test_deaths_in_turn_with_a_coupling_and_then_another_run():
    done = script(
        """
demand = consensus.couplings.Resource(lambda node: [[1.0]], [6.0])
options = dict(coupling=demand, on_failure="drop", callback=lambda seen: die(5, 0)(seen) or die(12, 3)(seen))
first = consensus.solve("complete:4", lambda node: SquaredL2(1 + node), **options)
second = consensus.solve("complete:4", lambda node: SquaredL2(1, [node]), on_failure="adopt")
if first.leads:
    print(rank, first.absent, first.x.round(5), first.prices.round(5), second.x.round(5))
""",
        ranks=4,
    )
    assert (done.returncode, done.stdout) == (0, "1 [0, 3] [3.6 2.4] [7.2] [1.5]\n"), done.stderr


@recovering
@pytest.mark.parametrize(
    "functions",
    ["{rank: SquaredL2(1, [1.0])}", "SquaredL2(1, [rank])", "lambda node: SquaredL2(1, [{rank: 1.0}[node]])"],
)
def test_nodes_that_no_other_rank_could_build_are_refused_at_the_start(functions):
    done = script(f"consensus.solve('ring:3', {functions}, on_failure='adopt')")
    assert (
        done.returncode and done.stderr.count("consensus: error") == 1 and "on_failure='drop'" in done.stderr
    )


@recovering
@pytest.mark.parametrize("how", ["drop", "adopt"])
def test_the_command_writes_once_when_its_leader_is_killed(how, tmp_path, write, cli):
    method = write(
        "dying.py",
        "import os\nfrom consensus.methods import METHODS\n"
        "class Dying(METHODS['nids']):\n"
        "    def step(self):\n"
        "        if self.iteration == 20 and os.environ['OMPI_COMM_WORLD_RANK'] == '0':\n"
        "            os.kill(os.getpid(), 9)\n"
        "        super().step()\n",
    )
    for node in range(3):
        rows = np.random.default_rng(node).standard_normal((20, 3))
        write(f"{node}.csv", "a,b,y\n" + "\n".join(",".join(map(str, row)) for row in rows))
    words = ["solve", "--graph", "ring:3", "--data", tmp_path / "{node}.csv", "--json"]
    more = ["--method", f"{method}:Dying", "--ranks", 3, "--on-failure", how, "--out", tmp_path / "out"]
    done = finish(start("-m", "consensus", *words, *more), timeout=60)
    answer, right = (
        json.loads(done.stdout),
        cli("", *words, *["--faults", "leave:0,at=0"] * (how == "drop")).json,
    )
    assert done.returncode == 0 and "rank 0 died" in done.stderr and (tmp_path / "out/result.json").exists()
    assert answer["absent"] == right["absent"] and np.allclose(answer["x"], right["x"], rtol=1e-6)


def test_a_job_that_cannot_recover_is_refused_with_the_cure():
    done = python(
        "-c", PREAMBLE + "consensus.solve('ring:2', SquaredL2(1, [1.0]), on_failure='drop')", ranks=2
    )
    assert done.returncode and done.stderr.count("consensus: error") == 1
    assert ("--with-ft ulfm" if RECOVERS else "Open MPI 5") in done.stderr
    assert (
        json.loads(python("-m", "consensus", "doctor", "--json").stdout)["outlives_a_dead_rank"] == RECOVERS
    )
