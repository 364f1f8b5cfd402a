"""`consensus doctor`"""

from __future__ import annotations

import os
import socket
from argparse import Namespace
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from consensus import kernels
from consensus.cli import output
from consensus.display import size
from consensus.driver.progress import ProgressBar
from consensus.errors import InputError, log
from consensus.experiments import records
from consensus.experiments.cost import measure_link
from consensus.formats.export import export_graph, require_attributes
from consensus.mpi import job, launcher, recovery
from consensus.mpi.detection import launch
from consensus.mpi.team import Team, join
from consensus.topology.generators import generate
from consensus.topology.speeds import Speeds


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


def _export_links(team: Team, path: Path, hosts: list[str]) -> None:
    with team.together():
        if team.size == 1:
            raise InputError("measuring links needs at least 2 ranks: start under mpirun, or pass --ranks")
        if team.leads:
            require_attributes(path)
    with ProgressBar("links", team.leads) as bar:
        latency, bandwidth, uplink = team.measure_links(lambda share: bar.update(share, ""))

    def save() -> None:
        graph = generate(f"complete:{team.size}")
        graph, ends = replace(graph, arcs=graph.forward), (graph.tails, graph.adjacency.indices)
        shape = Speeds(
            graph, latency[ends], bandwidth[ends], uplink, np.full(team.size, np.nan)
        ).to_networkx()
        for rank, host in enumerate(hosts):
            shape.nodes[rank]["host"] = host
        export_graph(graph, path, shape)

    team.from_leader(save)


def main(arguments: Namespace) -> int:
    if launch() is None:
        return launcher.run_on_ranks(2, ["-m", "consensus", *arguments.words])
    with join() as team:
        places = team.allgather((socket.gethostname(), _blas_threads()))
        link = measure_link(team) if team.size > 1 else None
        if arguments.export:
            _export_links(team, arguments.export, [host for host, _ in places])
    if not team.leads:
        return 0
    hosts, threads = Counter(host for host, _ in places), max(count for _, count in places)
    facts: dict[str, Any] = {
        "library": job.library_name(job.load_mpi(initialize=False)),
        "launcher": _launcher(),
        "ranks": team.size,
        "ranks_per_host": dict(hosts),
        "blas_threads": threads,
        "kernels": kernels.STATE,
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
                "kernels": kernels.STATE,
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
