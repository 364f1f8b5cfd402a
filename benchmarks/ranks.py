"""What one rank other than the first receives and opens, as the job grows. It has one node of a ring.

python benchmarks/ranks.py

Calls and bytes are those of mpi4py's methods, so they cover all that we ask of MPI.
"""

import json
import os
import pickle
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from common import print_table

import consensus
from consensus.cli import main as command
from consensus.couplings import EdgeCost, Resource, Shared
from consensus.functions import L1, Box, LeastSquares
from consensus.mpi.launcher import launch_command

SIZES = (4, 8, 16)
#: The names of a node, and the columns of a shard.
WIDTH = 20
#: Before the first look at the motion, so that every size does the same.
SHORT = {"max_iter": 4, "tol": 0, "progress": False}
GLOBAL = ("Iallreduce", "allreduce", "allgather", "bcast", "gather", "Dup", "Ibarrier")


def function(node):
    rng = np.random.default_rng(node)
    return LeastSquares(rng.standard_normal((2 * WIDTH, WIDTH)), rng.standard_normal(2 * WIDTH))


def runs(ranks, folder):
    """Return each kind of run by its name."""

    def solve(method=None, functions=function, **options):
        return lambda: consensus.solve(f"ring:{ranks}", functions, method, **SHORT, **options)

    def names(node):
        return [
            name % (ranks * (WIDTH - 2)) for name in range(node * (WIDTH - 2), node * (WIDTH - 2) + WIDTH)
        ]

    def shards():
        words = f"solve --graph ring:{ranks} --data {folder}/{{node}}.csv --l2 1 --max-iter 4 --tol 0 --json"
        command(words.split())

    def resume():
        solve(checkpoint=folder / "saved", partition=np.arange(ranks)[::-1])()
        solve(checkpoint=folder / "saved", resume=True)()

    return {
        "one shared x": solve(),
        "`relay`": solve("relay"),
        "`Shared`": solve("preconditioned", coupling=Shared(names), gather=False),
        "`EdgeCost`": solve(coupling=EdgeCost(L1(1)), gather=False),
        "`Resource`": solve(coupling=Resource(lambda node: np.ones(WIDTH), 1), gather=False),
        "`interior-point`": solve(
            "interior-point", lambda node: function(node) + Box(-1, 1), coupling=Shared(names), gather=False
        ),
        "shards": shards,
        "save, and resume on other ranks": resume,
    }


def counting(tally, folder):
    """Make every communicator from here on count its calls, and count the files opened in `folder`."""
    from mpi4py import MPI
    from mpi4py.util import pkl5

    def counted(name):
        def call(self, *arguments, **keywords):
            found = getattr(MPI.Intracomm, name)(self, *arguments, **keywords)
            tally["global calls"] += 1
            if name == "Iallreduce":
                buffer = arguments[1][0] if isinstance(arguments[1], list) else arguments[1]
                tally["bytes"] += memoryview(buffer).nbytes
            elif name not in ("Dup", "Ibarrier"):
                tally["bytes"] += len(pickle.dumps(found))
            return found

        return call

    def receive(self, *arguments, plain=pkl5.Intracomm.recv, **keywords):
        found = plain(self, *arguments, **keywords)
        tally["bytes"] += len(pickle.dumps(found))
        return found

    def opened(event, arguments):
        tally["files"] += event == "open" and str(arguments[0]).startswith(str(folder))

    pkl5.Intracomm.recv = receive
    MPI.COMM_WORLD = type("Counting", (MPI.Intracomm,), {name: counted(name) for name in GLOBAL})(
        MPI.COMM_WORLD
    )
    sys.addaudithook(opened)
    return MPI.COMM_WORLD


def as_rank(folder):
    tally, found = Counter(), {}
    world = counting(tally, folder)
    rows = np.random.default_rng(world.rank).standard_normal((5, WIDTH))
    header = ",".join(f"column_{number}" for number in range(WIDTH))
    np.savetxt(folder / f"{world.rank}.csv", rows, delimiter=",", header=header, comments="")
    for name, run in runs(world.size, folder).items():
        tally.clear()
        run()
        found[name] = dict(tally, modules=sum(own.startswith("consensus") for own in sys.modules))
    if world.rank == 1:
        (folder / "counts.json").write_text(json.dumps(found))


def measure(ranks):
    """Return the counts of rank 1, by kind of run."""
    launcher, environment = launch_command(ranks)
    environment["PYTHONPATH"] = os.pathsep.join(sys.path)
    with tempfile.TemporaryDirectory() as folder:
        words = [*launcher, sys.executable, __file__, folder]
        subprocess.run(words, env=environment, check=True, capture_output=True, timeout=200)
        return json.loads((Path(folder) / "counts.json").read_text())


def main():
    counts = [measure(ranks) for ranks in SIZES]
    rows = []
    for name in counts[0]:
        sizes = [own[name]["bytes"] / 1e3 for own in counts]
        projected = sizes[-1] + max(0, sizes[-1] - sizes[-2]) / (SIZES[-1] - SIZES[-2]) * (10_000 - SIZES[-1])
        last = counts[-1][name]
        rows.append(
            [name, last["global calls"], last.get("files", 0), *(f"{kB:.1f}" for kB in (*sizes, projected))]
        )
    sizes = (f"kB on {ranks}" for ranks in SIZES)
    print_table(["run", "global calls", "data files opened", *sizes, "projected to 10,000"], rows)


if __name__ == "__main__":
    as_rank(Path(sys.argv[1])) if sys.argv[1:] else main()
