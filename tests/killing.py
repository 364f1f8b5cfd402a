"""Jobs whose ranks are killed. As a program, this is one of their ranks."""

import json
import os
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
from support import finish, least_squares_solution, regression, relative

import consensus
from consensus.functions import LeastSquares
from consensus.mpi.launcher import launch_command

NODES, RANKS = 12, 4
A, b = regression(NODES, dim=4, rows=8)
#: Iterations and the building of a node are drawn out, so that a kill finds the run at work.
STEP_SECONDS, BUILD_SECONDS = 0.004, 0.02


def killed_run(ranks, kills, on_failure="drop", options=None, watch=True):
    """`kills` has the seconds after which each of some ranks gets SIGKILL, counted from the call of solve."""
    command, environment = launch_command(ranks, survives=on_failure != "abort" or bool(kills))
    settings = json.dumps([kills, on_failure, options or {}, watch])
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    job = subprocess.Popen(
        [*command, sys.executable, __file__, settings], env=environment, text=True, **pipes
    )
    done = finish(job, timeout=90)
    answers = [json.loads(line) for line in done.stdout.splitlines()]
    leaders = [answer for answer in answers if answer["leads"]]
    answer = leaders[0] if len(leaders) == 1 else None
    return SimpleNamespace(
        done=done,
        answers=answers,
        answer=answer,
        pause=answer and answer["pause"],
        kills=kills,
        how=on_failure,
    )


def random_trial(seed, folder):
    """One rank or two die, in set-up or later. Every other run saves all the time."""
    rng = np.random.default_rng(seed)
    moment, victims = rng.uniform(0, 0.5), rng.choice(RANKS, 1 + (seed % 5 == 4), replace=False)
    options = {"checkpoint": str(folder), "checkpoint_every": 0} if seed % 4 >= 2 else {}
    return killed_run(RANKS, dict.fromkeys(victims.tolist(), moment), ("drop", "adopt")[seed % 2], options)


def is_right(run):
    absent = [node for node in range(NODES) if node * RANKS // NODES in run.kills and run.how == "drop"]
    there = np.setdiff1d(np.arange(NODES), absent)
    return (
        run.done.returncode == 0
        and run.answer is not None
        and len(run.answers) == RANKS - len(run.kills)
        and all(own["status"] == "converged" and own["absent"] == absent for own in run.answers)
        and all(relative(own["x"], least_squares_solution(A[there], b[there])) < 1e-7 for own in run.answers)
    )


def rank_main(kills, on_failure, options, watch):
    from mpi4py import MPI

    rank, seen = MPI.COMM_WORLD.rank, []

    def build(node):
        time.sleep(BUILD_SECONDS * watch)
        return LeastSquares(A[node], b[node])

    def slowly(iterate):
        seen.append(time.time())
        time.sleep(STEP_SECONDS)

    # Any two ranks may go and leave the others connected.
    graph = sum(np.roll(np.eye(NODES), shift, axis=1) for shift in (1, 3, 6, 9, 11))
    consensus.solve(graph, LeastSquares(A, b), comm=MPI.COMM_SELF)  # so that imports take none of the time
    MPI.COMM_WORLD.Barrier()
    time.sleep(0.1)
    began = time.time()
    if str(rank) in kills:
        subprocess.Popen(
            ["sh", "-c", f"sleep {kills[str(rank)]:.3f}; kill -{signal.SIGKILL:d} {os.getpid()}"]
        )
    options = {"method": "primal", "partition": np.arange(NODES) * MPI.COMM_WORLD.size // NODES} | options
    result = consensus.solve(
        graph, build, on_failure=on_failure, callback=slowly if watch else None, **options
    )
    death = began + max(kills.values(), default=0)
    gaps = np.diff([death, *(moment for moment in seen if moment > death)])
    answer = {"x": result.x.tolist(), "status": result.status, "absent": result.absent, "leads": result.leads}
    answer |= {"pause": gaps.max(initial=0), "seconds": time.time() - began, "events": result.events}
    os.write(1, f"{json.dumps(answer)}\n".encode())


if __name__ == "__main__":
    rank_main(*json.loads(sys.argv[1]))
