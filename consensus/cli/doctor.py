"""`consensus doctor`"""

from __future__ import annotations

import os
import socket
from argparse import Namespace
from collections import Counter
from typing import Any

from consensus.cli import output
from consensus.display import size
from consensus.errors import InputError, log
from consensus.experiments import records
from consensus.experiments.cost import measure_link
from consensus.mpi import job, launcher, recovery
from consensus.mpi.detection import launch
from consensus.mpi.team import join


def _blas_threads() -> int:
    from threadpoolctl import threadpool_info

    return max((pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"), default=1)


def _launcher() -> str:
    if "SLURM_STEP_NUM_TASKS" in os.environ and "OMPI_COMM_WORLD_SIZE" not in os.environ:
        return "srun"
    try:
        return launcher.find_launcher()[0]
    except InputError:
        return "none that matches the library is on PATH"


def main(arguments: Namespace) -> int:
    if launch() is None:
        return launcher.run_on_ranks(2, ["-m", "consensus", *arguments.words])
    with join() as team:
        places = team.allgather((socket.gethostname(), _blas_threads()))
        link = measure_link(team) if team.size > 1 else None
    if not team.leads:
        return 0
    hosts, threads = Counter(host for host, _ in places), max(count for _, count in places)
    facts: dict[str, Any] = {
        "library": job.library_name(job.load_mpi(initialize=False)),
        "launcher": _launcher(),
        "ranks": team.size,
        "ranks_per_host": dict(hosts),
        "blas_threads": threads,
        "outlives_a_dead_rank": recovery.is_available(job.load_mpi(initialize=False)),
        "latency": link and link.latency,
        "bandwidth": link and link.bandwidth,
        "versions": records.versions(),
    }
    if arguments.json:
        print(records.to_json(facts))
    else:
        output.print_facts(
            {
                "MPI library": facts["library"],
                "launcher": facts["launcher"],
                "ranks per host": ", ".join(f"{host}: {count}" for host, count in hosts.items()),
                "BLAS threads": f"{threads} per rank",
                "when a rank dies": "this MPI can recover: see --on-failure"
                if facts["outlives_a_dead_rank"]
                else "this MPI cannot recover, and ends the job; Open MPI 5 can",
                "test exchange": f"{1e6 * link.latency:,.1f} µs; {size(link.bandwidth)}/s"
                if link
                else "needs at least 2 ranks",
                "versions": ", ".join(f"{name} {version}" for name, version in facts["versions"].items()),
            }
        )
    if hosts[socket.gethostname()] * threads > (os.cpu_count() or 1):
        log.warning("this host has more ranks and threads than cores: counts stay exact, but seconds mislead")
    return 0
