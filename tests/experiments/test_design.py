"""The designer of networks."""

import networkx as nx
import numpy as np
import pytest

import consensus
from consensus import InputError
from consensus.formats.speeds import read_speeds
from consensus.topology.overlays import Limits, Overlays

FUNCTIONS = consensus.synthetic("regression", 14, features=4)


def sites(seed, radius=2.0):
    network = nx.random_geometric_graph(14, radius, seed=seed)
    for _, data in network.nodes(data=True):
        data["latitude"], data["longitude"] = 60 * np.array(data["pos"])
        data.update(compute=1e-4, bandwidth=2e4)
    return network


@pytest.mark.parametrize(
    ("radius", "method"), [(2.0, "preconditioned"), (0.5, "preconditioned"), (0.5, "nids")]
)
def test_the_design_beats_the_usual_graphs_in_a_run_of_its_own(radius, method):
    graph = consensus.design(sites(1, radius), FUNCTIONS, method)
    design, *usual, yardstick = graph.graph["table"]
    (outcome,) = consensus.compare(graph, FUNCTIONS, [method], link="graph", weights=graph.graph["weights"])
    assert outcome.predicted_seconds == pytest.approx(design["predicted_seconds"])
    assert [row["graph"] for row in usual] == [
        "star",
        "ring",
        "least spanning tree",
        "exponential",
        "all links",
    ]
    assert outcome.predicted_seconds < min(row["predicted_seconds"] for row in usual)
    assert yardstick["method"] == "allreduce-newton"


@pytest.mark.parametrize(
    "limits", [{"max_degree": 2}, {"max_degree": 3}, {"max_edges": 13}, {"max_edges": 16}]
)
def test_limits_are_kept(limits):
    graph = consensus.design(sites(2), FUNCTIONS, **limits)
    assert nx.is_connected(graph) and len(graph) == 14
    assert max(dict(graph.degree).values()) <= limits.get("max_degree", 13)
    assert graph.size() <= limits.get("max_edges", 91)


@pytest.mark.parametrize("seed", range(3))
def test_a_grown_graph_keeps_its_time_per_round(seed):
    overlays = Overlays(read_speeds(sites(seed + 1, 0.55), bandwidth=1e4), 200.0, Limits())
    seconds = 1.5 * overlays.round_time(overlays.usual()["least spanning tree"])
    grown = list(overlays.grown(seconds))
    assert len(grown) > 2 and all(overlays.round_time(graph) <= seconds * (1 + 1e-9) for graph in grown)


def test_what_cannot_be_designed_is_refused():
    for network, options, message in (
        (sites(1), {"max_edges": 12}, "at least 13 edges"),
        (sites(1), {"schedule": "gossip"}, "unknown option of design"),
        (sites(1, 0.1), {}, "disconnected"),
        ("ring:14", {}, "has no latency"),
    ):
        with pytest.raises(InputError, match=message):
            consensus.design(network, FUNCTIONS, **options)


def test_the_command_draws_and_exports_what_compare_takes(cli, tmp_path):
    data = "--data sklearn:diabetes --l2 1 --standardize --json"
    made = cli(
        f"design --graph zoo:Abilene {data} --export", tmp_path / "a.gml", "--plot", tmp_path / "a.png"
    ).json
    words = f"compare {data} --methods preconditioned --link graph --weights {made['weights']} --graph"
    (run,) = cli(words, tmp_path / "a.gml").json["methods"]
    assert run["overall_rounds"] == made["table"][0]["overall_rounds"] and (tmp_path / "a.png").exists()
    assert run["predicted_seconds"] == pytest.approx(made["predicted_seconds"], rel=0.1)
