"""Each link's own speed, and the seconds that follow from it."""

import json

import networkx as nx
import numpy as np
import pytest
from support import python, regression

import consensus
from consensus import InputError
from consensus.checking.thread_ranks import on_threads
from consensus.formats.speeds import read_speeds
from consensus.functions import LeastSquares, SquaredL2

FUNCTIONS = LeastSquares(*regression(6, dim=3))


def linked(graph, seed=0, compute=1e-3):
    rng = np.random.default_rng(seed)
    for *_, data in graph.edges(data=True):
        data.update(latency=rng.uniform(0.001, 0.1), bandwidth=rng.uniform(1e3, 1e4))
    nx.set_node_attributes(graph, compute, "compute")
    return graph


def outcome(graph, method="primal", functions=FUNCTIONS, **options):
    return consensus.compare(graph, functions, [method], **{"link": "graph"} | options)[0]


def test_the_times_follow_the_recurrence_of_the_messages():
    graph = linked(nx.lollipop_graph(3, 3))
    graph.nodes[2].update(bandwidth=500.0, compute=0.02)
    found = outcome(graph, max_iter=30, accuracy=1e-30)
    assert found.overall_rounds - found.exchanges == 4 and found.iterations == 30
    # After 10 iterations the set-up no longer shows in the pace.
    ready, seconds = dict.fromkeys(graph, 0.0), []
    for _ in range(30):
        start = {i: ready[i] + graph.nodes[i]["compute"] for i in graph}
        uplink = {i: 24 * graph.degree[i] / graph.nodes[i].get("bandwidth", np.inf) for i in graph}
        ready = {
            j: max(
                start[j],
                *(start[i] + e["latency"] + max(24 / e["bandwidth"], uplink[i]) for i, e in graph[j].items()),
            )
            for j in graph
        }
        seconds.append(max(ready.values()))
    assert found.curve_seconds[29] - found.curve_seconds[9] == pytest.approx(seconds[29] - seconds[9])
    assert found.predicted_seconds == found.curve_seconds[-1] and 2 in found.bottleneck


def test_a_reduction_goes_up_and_down_the_tree():
    graph = nx.path_graph(3)
    nx.set_edge_attributes(graph, {(0, 1): {"latency": 1.0}, (1, 2): {"latency": 5.0}})
    nx.set_node_attributes(graph, 0.0, "compute")
    found = outcome(graph, "allreduce-newton", SquaredL2(1, [[1], [2], [3]]), bandwidth=1e15)
    assert found.predicted_seconds == pytest.approx(found.reductions * 10) and set(found.bottleneck) == {1, 2}


def test_a_slow_link_holds_up_only_what_depends_on_it():
    """One-way edges spread its delay over the cycle. Under a schedule it counts in its own rounds."""
    for graph, options, method, per_round in (
        (nx.cycle_graph(6), {}, "nids", 1.0),
        (nx.cycle_graph(6, nx.DiGraph), {"directed": True}, "push-diging", 1 / 6),
        (nx.cycle_graph(6), {"schedule": "matchings"}, "gradient-tracking", 1 / 2),
    ):
        nx.set_edge_attributes(graph, 0.0, "latency")
        nx.set_node_attributes(graph, 0.0, "compute")
        graph.edges[0, 1]["latency"] = 1.0
        found = outcome(graph, method, max_iter=300, accuracy=1e-30, **options)
        assert found.predicted_seconds == pytest.approx(300 * per_round, abs=5)


def test_real_sizes_and_losses_count():
    graph, functions = linked(nx.cycle_graph(6), compute=0), LeastSquares(*regression(6, dim=30, rows=40))
    nx.set_edge_attributes(graph, 0.0, "latency")
    whole, packed = (outcome(graph, "edgewise", functions, compress=codec) for codec in (None, "bits:2"))
    assert np.diff(packed.curve_seconds)[5] < np.diff(whole.curve_seconds)[5] / 8
    graph = linked(graph)
    assert (
        outcome(graph, "edgewise", faults="loss:0.3").predicted_seconds
        > outcome(graph, "edgewise").predicted_seconds
    )


@pytest.mark.parametrize(
    "options",
    [
        {"method": "edgewise", "compress": "bits:2", "faults": "loss:0.2"},
        {"method": "edgewise", "schedule": "one-peer"},
        {"method": "randomized", "max_iter": 200},
        {"method": "preconditioned", "faults": "leave:2,at=10"},
        {"method": "edgewise", "coupling": consensus.couplings.EdgeCost(SquaredL2(1))},
    ],
)
def test_the_same_seconds_on_any_ranks(options):
    graph = linked(nx.cycle_graph(6))
    alone = outcome(graph, **options)
    assert alone.predicted_seconds > 0 and (np.diff(alone.curve_seconds) >= 0).all()
    for found in on_threads(3, lambda team: outcome(graph, comm=team, **options)):
        assert found.predicted_seconds == pytest.approx(alone.predicted_seconds)


def test_an_asynchronous_run_goes_by_the_links():
    graph = linked(nx.complete_graph(6))
    quick = outcome(graph, "edgewise", asynchronous=True)
    for *_, data in graph.edges(data=True):
        data.update(latency=10 * data["latency"], bandwidth=data["bandwidth"] / 10)
    assert (
        quick.reached
        and 5 < outcome(graph, "edgewise", asynchronous=True).predicted_seconds / quick.predicted_seconds < 20
    )
    graph.edges[0, 1]["latency"] = 20.0
    in_step, apart = (outcome(graph, "edgewise", asynchronous=own) for own in (False, True))
    assert apart.reached and apart.predicted_seconds != in_step.predicted_seconds


def test_edges_are_routed_and_share_their_links():
    network = nx.path_graph(4)
    for (tail, head), latency in zip(network.edges, (1, 2, 4), strict=True):
        network.edges[tail, head].update(latency=latency, bandwidth=60)
    speeds = read_speeds(network)
    star = speeds.on(read_speeds(linked(nx.star_graph(3))).graph, np.arange(4)).to_networkx()
    assert [(data["latency"], data["bandwidth"]) for *_, data in star.edges(data=True)] == [
        (1, 20),
        (3, 20),
        (7, 20),
    ]
    assert outcome("star:4", functions=SquaredL2(1, np.eye(4)), link=network).predicted_seconds > 7


def test_presets_predict_in_python_too():
    comparison = consensus.compare("ring:6", FUNCTIONS, ["primal"], link="wan")
    assert comparison[0].predicted_seconds == pytest.approx(0.02 * comparison[0].overall_rounds, rel=0.05)
    assert comparison.plot(x="predicted_seconds").get_xlabel() == "predicted seconds" and "predicted" in repr(
        comparison
    )
    with pytest.raises(InputError, match="link="):
        consensus.compare("ring:6", FUNCTIONS, ["primal"]).plot(x="predicted_seconds")


@pytest.mark.parametrize("suffix", ["gml", "graphml", "gexf", "json"])
def test_attributes_are_read_from_files(suffix, tmp_path):
    graph, path = linked(nx.petersen_graph()), tmp_path / f"links.{suffix}"
    graph.nodes[3]["bandwidth"] = 77.0
    if suffix == "json":
        path.write_text(json.dumps(nx.node_link_data(graph, edges="edges")))
    else:
        getattr(nx, f"write_{suffix}")(graph, path)
    found = read_speeds(path).to_networkx()
    assert dict(found.nodes(data=True)) == dict(graph.nodes(data=True))
    assert all(found.edges[u, v] == data | {"weight": 1} for u, v, data in graph.edges(data=True))


def test_tables_matrices_distances_and_places(write, caplog):
    table = read_speeds(
        write("a.csv", "source,target,latency_ms,bandwidth_mbps\n0,1,5,8\n1,2,7,16\n2,3,1,8\n")
    )
    assert table.latency[:3].tolist() == [0.005, 0.005, 0.007] and table.bandwidth[2] == 2e6
    matrix = read_speeds(write("b.csv", "Round trip (ms),A,B,C\nA,,52,97\nB,54,,91\nC,96,90,\n"))
    assert (
        matrix.latency[[0, 2]].tolist() == pytest.approx([0.026, 0.027])
        and "round trips in ms" in caplog.text
    )
    read_speeds(np.array([[0, 52], [52, 0]]))
    assert "If they are milliseconds" in caplog.text
    graph = nx.path_graph(3)
    graph.nodes[0].update(Latitude=0, Longitude=0)
    graph.nodes[2].update(Latitude=0, Longitude=90)
    assert read_speeds(graph).latency == pytest.approx(0.004 + 0.0085e-3 * 40_030 / 8, rel=1e-4)
    graph.edges[0, 1]["distance"] = 2000
    assert read_speeds(graph).latency[0] == pytest.approx(0.021)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"latency": None}, "edge 1 - 2 has no latency"),
        ({"latency": -1}, "edge 1 - 2 has the latency -1"),
        ({"latency": "slow"}, "edge 1 - 2 has the latency 'slow'"),
        ({"bandwidth": 0}, "edge 1 - 2 has the bandwidth 0"),
        ({"bandwidth": None}, "edge 1 - 2 has no bandwidth"),
    ],
)
def test_a_bad_figure_names_its_edge(change, message):
    graph = linked(nx.cycle_graph(6))
    graph.edges[1, 2].update(change)
    with pytest.raises(InputError, match=message):
        outcome(graph)


def test_the_sample_networks_and_the_zoo_work_as_they_are(samples):
    zoo = [
        "Abilene.gml",
        "Abilene.graphml",
        "Heanet.gml",
        "Nordu2010.gml",
        "Cogentco.graphml",
        "Airtel.graphml",
    ]
    for path in [*(samples / "links").iterdir(), *(samples / "graphs" / name for name in zoo), "zoo:Abilene"]:
        speeds = read_speeds(path)
        assert speeds.latency.min() >= 0.004 and speeds.latency.max() < 0.18 and speeds.bandwidth.min() > 1e5
    from_places, from_distances = (
        read_speeds(own).latency for own in (samples / "graphs/Abilene.gml", "zoo:Abilene")
    )
    assert from_places == pytest.approx(from_distances, rel=0.01)


@pytest.mark.slow
def test_a_study_ranks_by_seconds_and_a_drawing_shows_the_bottleneck(tmp_path, cli):
    nx.write_gml(linked(nx.complete_graph(5)), tmp_path / "sites.gml")
    sweep = {
        "graphs": ["ring:5", "star:5"],
        "methods": "preconditioned",
        "link": [str(tmp_path / "sites.gml"), "wan"],
    }
    rows = consensus.study(
        {"problem": {"data": "synthetic:regression"}, "sweep": sweep}, tmp_path / "out", jobs=1
    )
    assert (
        len({row["predicted_seconds"] for row in rows}) == 4 and (tmp_path / "out/error-seconds.png").exists()
    )
    assert "Ranked by predicted seconds" in (tmp_path / "out/report.html").read_text()
    assert cli("graph", tmp_path / "sites.gml", "--plot", tmp_path / "a.svg").status == 0
    assert "bottleneck" in (tmp_path / "a.svg").read_text()


@pytest.mark.ranks
def test_doctor_saves_the_links_that_it_measures(tmp_path):
    assert python("-m", "consensus", "doctor", "--ranks", 3, "--export", tmp_path / "a.gml").returncode == 0
    speeds = read_speeds(tmp_path / "a.gml")
    assert speeds.graph.edges == 3 and (speeds.latency > 0).all() and np.isfinite(speeds.uplink).all()


@pytest.mark.parametrize("above", ["Links of the US sites\n\n", "sep=,\n", "Exported,today\n"])
def test_a_title_does_not_hide_the_unit_of_a_matrix(above, write):
    rows = "Latency (ms),A,B,C\nA,0,52,97\nB,52,0,91\nC,97,91,0\n"
    links = read_speeds(write("m.csv", above + rows)).to_networkx()
    assert links["A"]["B"]["latency"] == pytest.approx(0.052)
