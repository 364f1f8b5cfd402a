"""Predicted against measured seconds, on hosts with unequal delays and rates. It needs root.

python benchmarks/links.py
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import networkx as nx
import numpy as np
from common import print_table

#: Of each of the hosts: the milliseconds added to its link, and what it may send.
DELAYS, RATES = "2,4,8,16", "40mbit,4mbit,20mbit,10mbit"
GRAPHS = {
    "path": nx.path_graph(4),
    "star on the nearest host": nx.star_graph(3),
    "complete": nx.complete_graph(4),
}


def on_hosts(*command):
    script = Path(__file__).parent.parent / "launch/namespaces"
    words = [script, "4", "4", DELAYS, sys.executable, *command]
    subprocess.run(words, env=os.environ | {"CONSENSUS_RATE": RATES}, check=True, timeout=500)


def rows(links):
    import consensus
    from consensus.functions import SquaredL2

    for dim in (10, 1500):
        values = np.random.default_rng(0).standard_normal((4, dim))
        for name, graph in GRAPHS.items():
            options = {"link": links, "reference": values.mean(axis=0), "accuracy": 1e-30, "max_iter": 100}
            comparison = consensus.compare(graph, SquaredL2(1, values), ["primal"], **options)
            measured, predicted = (
                comparison[0].setup_seconds + comparison[0].seconds,
                comparison[0].predicted_seconds,
            )
            if comparison.leads:
                yield (
                    name,
                    f"{8 * dim:,} B",
                    f"{measured:.2f}",
                    f"{predicted:.2f}",
                    f"{predicted / measured:.2f}",
                )


if __name__ == "__main__" and sys.argv[1:]:
    if found := list(rows(sys.argv[1])):
        print_table(["graph", "message", "measured, s", "predicted, s", "ratio"], found)
elif __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        on_hosts("-m", "consensus", "doctor", "--export", f"{folder}/links.json")
        on_hosts(__file__, f"{folder}/links.json")
