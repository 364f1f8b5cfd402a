"""A rank's share does not grow with the job, and a job shows where its time went."""

import json
import os
import signal
import subprocess
import sys
import time
from itertools import pairwise

import networkx as nx
import numpy as np
import pytest
import ranks as counted
from support import ROOT, TIMEOUT, each, python, regression

import consensus
from consensus import InputError, profiling
from consensus.couplings import Shared
from consensus.driver import progress
from consensus.formats.graphs import load_graph
from consensus.functions import SquaredL2
from consensus.limits import LIMITS
from consensus.topology import partition

HEAD = """
import sys, time, numpy as np, consensus
from mpi4py import MPI
from consensus.functions import *
world = MPI.COMM_WORLD
"""


def job(body, *arguments, ranks):
    return python("-c", HEAD + body, *arguments, ranks=ranks)


@pytest.mark.ranks
def test_a_ranks_calls_bytes_and_files_do_not_grow_with_the_job():
    small, *larger = map(counted.measure, (3, 6, 12))
    for own in larger:
        for name, counts in own.items():
            assert counts["global calls"] <= small[name]["global calls"] + 1, name
            assert counts.get("files") == small[name].get("files"), name
            assert counts["bytes"] <= small[name]["bytes"] + 1100, name


@pytest.mark.ranks
def test_a_plain_solve_loads_few_modules_and_makes_few_global_calls(tmp_path):
    body = """
import collections, ranks
tally = collections.Counter()
ranks.counting(tally, "nowhere")
"""
    loaded = job(
        "consensus.solve('ring:2', LeastSquares(np.eye(2), [1, 2]))\nprint(sum(m.startswith('consensus') "
        "for m in sys.modules))",
        ranks=2,
    )
    assert max(map(int, loaded.stdout.split())) <= 160
    body += """
result = consensus.solve("ring:2", ranks.function, max_iter=0, tol=0)
if result.leads: print(tally["global calls"])
"""
    calls = python("-c", HEAD + body, ranks=2, env={"PYTHONPATH": str(ROOT / "benchmarks")})
    assert int(calls.stdout) <= 26  # 20, and the three reductions of the result, which take two calls each


def test_gather_false_leaves_the_parts():
    names = Shared([["a", "b"], ["b", "c"]])
    functions = [SquaredL2(1, [1, 2]), SquaredL2(1, [4, 5])]
    result = consensus.solve(None, functions, coupling=names, gather=False)
    assert (result.status, result.x, result.variables) == ("converged", None, None)
    np.testing.assert_allclose(list(result.parts.values()), [[1, 3], [3, 5]])
    assert result.objective == pytest.approx(1) and "x = None" in repr(result)
    with pytest.raises(InputError, match="whole x"):
        consensus.solve(None, functions, coupling=names, gather=False, score=sum)


def test_the_limit_on_entries_is_for_each_shard(cli, tmp_path, monkeypatch):
    for node, rows in enumerate((10, 10, 10, 30)):
        np.savetxt(tmp_path / f"{node}.csv", np.random.default_rng(node).random((rows, 3)), delimiter=",")
    monkeypatch.setitem(LIMITS, "matrix entries", 50)
    assert cli("solve --graph ring:3 --data", tmp_path / "{node}.csv").status == 0
    assert "3.csv" in cli("solve --graph ring:4 --data", tmp_path / "{node}.csv").err


@pytest.mark.ranks
def test_a_communicator_or_the_first_ranks_graph_is_the_graph():
    body = """
rank, size = world.rank, world.size
ring = [(rank - 1) % size, (rank + 1) % size]
graphs = [
    world.Create_cart([2, 2]),
    world.Create_cart([4], periods=[True]),
    world.Create_dist_graph_adjacent(ring, ring),
    world.Create_graph([1, 3, 5, 6], [1, 0, 2, 1, 3, 2]),
    "star:4" if rank == 0 else None,
]
for graph in graphs:
    result = consensus.solve(graph, {rank: SquaredL2(1, [rank])}, "primal")
    assert result.nodes.tolist() == [rank]
    if result.leads: print(result.x.round(6), result.communication.messages // result.communication.exchanges)
try:
    consensus.solve(world, SquaredL2(1, [1]))
except consensus.InputError as error:
    if not rank: print(error)
"""
    *lines, refusal = job(body, ranks=4).stdout.splitlines()
    assert lines == ["[1.5] 8"] * 3 + ["[1.5] 6"] * 2 and "must have a topology" in refusal


def test_placing_by_host_keeps_most_edges_inside_the_hosts():
    graph = load_graph(nx.random_geometric_graph(400, 0.1, seed=1))
    hosts = np.random.default_rng(0).permutation(np.repeat(np.arange(5), [100, 100, 80, 80, 40]))
    plain = partition.assign(graph, 400)
    placed = partition.by_host(graph, plain, hosts)
    assert sorted(placed) == list(range(400))
    assert partition.cut_edges(graph, hosts[placed]) < partition.cut_edges(graph, hosts[plain]) / 4


@pytest.mark.ranks
def test_hosts_move_nodes_only_when_asked():
    body = """
import socket
socket.gethostname = lambda: f"host {world.rank % 2}"
for partition in (None, "hosts"):
    result = consensus.solve("path:4", lambda node: SquaredL2(1, [node]), partition=partition)
    nodes = world.gather(int(result.nodes[0]))
    if result.leads: print(result.x.round(6), sorted(map(sorted, (nodes[::2], nodes[1::2]))))
"""
    assert job(body, ranks=4).stdout.splitlines() == ["[1.5] [[0, 2], [1, 3]]", "[1.5] [[0, 1], [2, 3]]"]


@pytest.mark.ranks
def test_the_profile_and_the_trace_show_a_straggler(tmp_path):
    body = """
import json, dataclasses
def gradient(x):
    time.sleep(0.004 * (world.rank == 1))
    return x - world.rank
f = Smooth(lambda x: x @ x / 2, gradient, dim=2)
files = {"trace": sys.argv[1], "checkpoint": sys.argv[2]}
result = consensus.solve("ring:3", f, "nids", tau=0.5, tol=0, max_iter=50, **files)
phases = {name: dataclasses.asdict(own) for name, own in result.profile.items()}
if result.leads: print(json.dumps([phases, str(result.profile), result.traffic.bytes]))
"""
    profile, text, sent = json.loads(job(body, tmp_path / "t.json", tmp_path / "saved", ranks=3).stdout)
    assert (profile["local solves"]["slowest_rank"], profile["local solves"]["calls"]) == (1, 50)
    assert profile["halo"]["bytes"] == sent and profile["halo"]["slowest_rank"] != 1
    assert profile["checkpoints"]["bytes"] == sum(own.stat().st_size for own in tmp_path.glob("saved/part*"))
    assert "slowest: rank 1 on" in text
    spans = [own for own in json.loads((tmp_path / "t.json").read_text())["traceEvents"] if own["ph"] == "X"]
    for rank in range(3):
        track = [own for own in spans if own["tid"] == rank]
        assert all(a["ts"] + a["dur"] <= b["ts"] for a, b in pairwise(track))
    working = sum(own["dur"] for own in spans if (own["tid"], own["name"]) == (1, "local solves"))
    assert working / 1e6 == pytest.approx(profile["local solves"]["max_seconds"], rel=0.01)


def test_a_timeline_keeps_its_first_and_last_spans():
    timeline = profiling.Timeline(4)
    for second in range(9):
        timeline.add(("halo", second, second + 1))
    assert [span[1] for span in timeline.spans()] == [0, 1, 2, 7, 8]


def test_the_command_prints_a_profile_only_when_asked(cli):
    words = "solve --graph ring:4 --data sklearn:diabetes --l2 1"
    assert "profile" not in cli(f"{words} --json").json
    assert cli(f"{words} --json --profile").json["profile"]["reading"]["max_seconds"] > 0
    assert "stopping test" in cli(f"{words} --profile").out
    assert "must name a file" in cli(f"{words} --trace .").err


def test_a_long_run_logs_lines_without_a_terminal(monkeypatch, capsys):
    monkeypatch.setattr(progress, "FIRST_LINE", 0.0)
    consensus.solve("ring:4", each(*regression(4)), tol=0, max_iter=2000)
    lines = capsys.readouterr().err.splitlines()
    assert 1 <= len(lines) < 30 and lines[0].startswith("preconditioned: iteration ")


@pytest.mark.ranks
def test_a_solve_that_may_outlive_a_death_frees_its_communicators():
    from consensus.mpi import job as mpi_job
    from consensus.mpi import launcher, recovery

    if not recovery.is_available(mpi_job.load_mpi(initialize=False)):
        pytest.skip("this MPI cannot outlive a death")
    body = """
from consensus.mpi import recovery
for _ in range(3):
    result = consensus.solve("ring:2", SquaredL2(1, [1]), on_failure="drop")
if result.leads: print(len(recovery._open))
"""
    command, environment = launcher.launch_command(2, survives=True)
    done = subprocess.run(
        [*command, sys.executable, "-c", HEAD + body],
        env=environment,
        capture_output=True,
        text=True,
        timeout=TIMEOUT,
    )
    assert done.stdout == "0\n"


def batch_job(folder, launcher):
    """Start the Slurm template, with this script as its launcher and a `scontrol` that takes notes."""
    for name, body in {"mpiexec": launcher, "scontrol": f'echo "$@" >> {folder}/asked'}.items():
        (folder / name).write_text(f"#!/bin/bash\nrun={folder}/runs/7\n{body}\n")
        (folder / name).chmod(0o755)
    slurm = {"SLURM_SUBMIT_DIR": str(folder), "SLURM_JOB_ID": "7", "SLURM_NTASKS": "2", "ON_FAILURE": "adopt"}
    environment = os.environ | slurm | {"PATH": f"{folder}:{os.environ['PATH']}"}
    return subprocess.Popen(
        ["bash", ROOT / "launch/slurm.sbatch"], env=environment, stderr=subprocess.DEVNULL
    )


def test_the_template_requeues_a_few_times_when_the_launcher_claims_success_without_a_result(tmp_path):
    silent = "mkdir -p $run/checkpoint; touch $run/checkpoint/checkpoint.json"
    assert [batch_job(tmp_path, silent).wait(TIMEOUT) for _ in range(5)] == [1] * 5
    assert (tmp_path / "asked").read_text() == "requeue 7\n" * 3


def test_the_template_passes_the_warning_on(tmp_path):
    listens = """trap 'echo \\"status\\": \\"interrupted\\" > $run/result.json; exit 1' USR1
sleep 0.2; touch $run/listening; for _ in $(seq 600); do sleep 0.1; done"""
    batch = batch_job(tmp_path, listens)
    while not (tmp_path / "runs/7/listening").exists() and batch.poll() is None:
        time.sleep(0.05)
    batch.send_signal(signal.SIGUSR1)
    batch.wait(TIMEOUT)
    assert (tmp_path / "asked").read_text() == "requeue 7\n"
