"""What placing neighbours on one host gains, with a node per rank on 4 slow hosts. It needs root.

python benchmarks/hosts.py
"""

import os
import socket
import subprocess
import sys
from pathlib import Path

import networkx as nx
import numpy as np
from common import print_table

import consensus
from consensus.functions import SquaredL2


def as_rank():
    from mpi4py import MPI

    graph, rows = nx.random_geometric_graph(16, 0.42, seed=3), []
    functions = SquaredL2(1, np.random.default_rng(0).random((16, 2000)))
    for name, partition in (("node i on rank i", None), ("by host", "hosts")):
        result = consensus.solve(graph, functions, "primal", tol=0, max_iter=20, partition=partition)
        places = MPI.COMM_WORLD.allgather((result.nodes.tolist(), socket.gethostname()))
        host = {node: own for nodes, own in places for node in nodes}
        crossing = np.mean([host[tail] != host[head] for tail, head in graph.edges])
        rows.append([name, f"{crossing:.0%}", f"{result.seconds:.2f}"])
    if result.leads:
        print_table(["placement", "edges between hosts", "seconds"], rows)


if __name__ == "__main__" and sys.argv[1:]:
    as_rank()
elif __name__ == "__main__":
    words = [
        Path(__file__).parents[1] / "launch/namespaces",
        "4",
        "16",
        "0",
        sys.executable,
        __file__,
        "rank",
    ]
    subprocess.run(words, env=os.environ | {"CONSENSUS_RATE": "20mbit"}, check=True, timeout=300)
