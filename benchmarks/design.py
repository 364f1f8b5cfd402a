"""Designs beside the usual graphs, and rounds of plain averaging.

python benchmarks/design.py LINKS_FOLDER
"""

import logging
import sys
from itertools import product
from pathlib import Path
from statistics import geometric_mean
from time import perf_counter

import networkx as nx
import numpy as np
from common import print_table

import consensus
from consensus.formats.speeds import read_speeds
from consensus.functions import SquaredL2

NETWORKS = ("gaia", "amazon_us", "geantdistance")


def problem(nodes, dim):
    if dim <= 100:
        return consensus.synthetic("regression", nodes, features=dim)
    rng = np.random.default_rng(0)
    return SquaredL2(rng.uniform(1, 3, (nodes, dim)), 1 + rng.standard_normal((nodes, dim)))


def designed(network, nodes, dim):
    """The design is judged by a run of its own, on the graph that was returned."""
    functions, began = problem(nodes, dim), perf_counter()
    graph = consensus.design(network, functions)
    took, (_, *usual, yardstick) = perf_counter() - began, graph.graph["table"]
    (outcome,) = consensus.compare(
        graph, functions, ["preconditioned"], link="graph", weights=graph.graph["weights"]
    )
    best = min(
        (row for row in usual if row["status"] == "converged"), key=lambda row: row["predicted_seconds"]
    )
    seconds = outcome.predicted_seconds, best["predicted_seconds"], yardstick["predicted_seconds"]
    return (
        seconds[1] / seconds[0],
        [f"{seconds[0]:.3g}", best["graph"], *(f"{own:.3g}" for own in seconds[1:])],
        took,
    )


def scattered(nodes):
    """Sites on a continent, each linked to those near it."""
    network = nx.random_geometric_graph(nodes, 2 / nodes**0.5, seed=0)
    for _, data in network.nodes(data=True):
        data["latitude"], data["longitude"] = 30 * np.array(data["pos"])
    return network


def cases(folder):
    """A message of 4 MB is stood in for by one of 8 kB, over links that are 500 times slower."""
    for name in NETWORKS:
        network = read_speeds(folder / f"{name}.gml").to_networkx()
        yield name, network, "80 B", 10
        for *_, data in network.edges(data=True):
            data["bandwidth"] /= 500
        yield name, network, "4 MB", 1000
    yield "scattered", scattered(1000), "80 B", 10


def averaging():
    for (spec, nodes), mean in product((("ring:32", 32), ("grid:6x6", 36), ("karate", 34)), (1, 0)):
        values = mean + np.random.default_rng(0).standard_normal((nodes, 10))
        methods = ["chebyshev", "gossip", "preconditioned"]
        compared = consensus.compare(spec, SquaredL2(1, values), methods, reference=values.mean(axis=0))
        sent = consensus.average(spec, values, tol=1e-6).communication
        yield (
            spec,
            mean,
            *(outcome.exchanges for outcome in compared),
            sent.total_exchanges,
            sent.overall_rounds,
        )


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print_table(
        ["graph", "mean", "chebyshev", "gossip", "preconditioned", "`average`", "its overall rounds"],
        averaging(),
    )
    rows, gains = [], []
    for name, network, message, dim in cases(Path(sys.argv[1])):
        gain, cells, took = designed(network, len(network), dim)
        rows.append([name, len(network), message, *cells, f"{gain:.2f}", f"{took:.0f} s"])
        print(rows[-1], file=sys.stderr)
        gains.append(gain)
    head = [
        "network",
        "nodes",
        "message",
        "design, s",
        "best usual graph",
        "its seconds",
        "all-reduce, s",
        "gain",
        "search",
    ]
    print_table(head, rows)
    print(f"geometric mean of the gains on the sample networks: {geometric_mean(gains[:-1]):.2f}")
