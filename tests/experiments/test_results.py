"""What results print and draw."""

import networkx as nx
import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from support import each, regression

import consensus
from consensus.drawing import fonts
from consensus.drawing.graphs import draw_traffic
from consensus.drawing.looks import looks
from consensus.methods import METHODS

FUNCTIONS = each(*regression(5))


@pytest.fixture(scope="module")
def comparison():
    return consensus.compare("path:5", FUNCTIONS, ["pdhg", "edgewise"], score=lambda x: x[0])


def test_a_comparison_prints_as_the_commands_table(cli):
    run = cli("compare --graph ring:4 --data synthetic:regression --no-intercept --methods nids,edgewise")
    printed = str(consensus.compare("ring:4", consensus.synthetic("regression", 4), ["nids", "edgewise"]))
    # A rule is as long as the table is wide, which varies with the seconds.
    for line in [line for line in printed.splitlines() if any(map(str.isalnum, line))][:3]:
        assert line.split()[:5] in [other.split()[:5] for other in run.out.splitlines()]


def test_a_comparison_is_a_collection_and_a_frame(comparison):
    assert (len(comparison), "pdhg" in comparison, "nids" in comparison) == (2, True, False)
    assert comparison.to_frame()[["method", "bytes"]].values.tolist() == [
        [o.method, o.bytes] for o in comparison
    ]
    assert f">{comparison['pdhg'].exchanges:,}<" in comparison._repr_html_()
    with pytest.raises(KeyError, match="edgewise"):
        comparison["edgwise"]


@pytest.mark.parametrize("cost", ["iterations", "exchanges", "messages", "bytes"])
@pytest.mark.parametrize("quantity", ["error", "score"])
def test_each_curve_ends_at_its_outcome(cost, quantity, comparison):
    axes = Figure().add_subplot()
    assert comparison.plot(axes, x=cost, y=quantity) is axes
    for line, outcome in zip(axes.lines, comparison, strict=False):
        assert line.get_label() == outcome.method
        assert line.get_xydata()[-1] == pytest.approx([getattr(outcome, cost), getattr(outcome, quantity)])


def test_the_axis_is_logarithmic_only_for_unlike_costs(comparison):
    alike = consensus.compare("path:5", FUNCTIONS, ["preconditioned", "edgewise"])
    assert [one.plot(Figure().add_subplot()).get_xscale() for one in (comparison, alike)] == ["log", "linear"]


def test_a_result_prints_short_and_draws_its_history():
    result = consensus.solve("ring:50", each(*regression(50, dim=40)))
    assert len(repr(result)) < 300 and "converged" in repr(result)
    assert result.plot(Figure().add_subplot()).lines[0].get_xdata()[-1] == result.history[-1].overall_rounds


@pytest.mark.parametrize("names", [["mine", "primal", "yours", "preconditioned"], [*METHODS, *"abcdefghij"]])
def test_no_two_curves_look_alike_in_colour_or_in_grey(names):
    found = looks(names).values()
    assert len({to_hex(look.color) for look in found}) == len(names)
    assert len({(look.marker, look.linestyle) for look in found}) == len(names)


def test_a_name_that_no_font_has_is_spelt_out_with_a_note(caplog):
    axes = Figure().add_subplot(title="Метод \U000f7abc")
    fonts.make_legible(axes)
    assert axes.get_title() == "Метод [U+F7ABC]" and "no installed font" in caplog.text


@pytest.mark.parametrize(
    "network",
    [
        {"method": "primal"},
        {"method": "randomized"},
        {"compress": "bits:3", "faults": ["loss:0.3", "delay:1"]},
        {"schedule": "gossip"},
        {"directed": True},
        {"asynchronous": True, "speeds": [1, 9, 1, 1, 1]},
    ],
)
def test_the_edges_add_up_to_the_counts(network):
    graph = nx.DiGraph(["ab", "bc", "cd", "de", "ea", "ba", "bd"])
    result = consensus.solve(graph, FUNCTIONS, max_iter=300, **network)
    edges, sent = result.edges, result.communication
    assert (edges.bytes.sum(), edges.lost.sum()) == (sent.total_bytes, sent.lost)
    assert edges.messages.sum() == sent.messages + sent.setup_messages
    assert (edges.overall_messages.sum(), edges.overall_bytes.sum()) == (
        sent.overall_messages,
        sent.overall_bytes,
    )
    by_node = {node: edges.overall_bytes[edges.sender == node].sum() for node in graph}
    assert edges.busiest_bytes == by_node[edges.busiest_node] == max(by_node.values())
    used = {(u, v) for u, v, messages, *_ in edges.rows() if messages}
    assert used == set((graph if "directed" in network else graph.to_undirected().to_directed()).edges)


def test_each_edge_is_counted_in_the_rounds_that_it_is_up():
    rounds = [nx.Graph([(0, 1)]), nx.Graph([(0, 1), (1, 2)])]
    result = consensus.solve("path:3", FUNCTIONS[:3], "dgd", schedule=rounds, tol=0, max_iter=10)
    assert [row[:4] for row in result.edges.rows()] == [
        (0, 1, 10, 240),
        (1, 0, 10, 240),
        (1, 2, 5, 120),
        (2, 1, 5, 120),
    ]


def test_the_topology_figure_shows_bytes_and_losses():
    draw_traffic(axes := Figure().add_subplot(), [(0, 1, 10, 80, 0), (1, 0, 10, 40, 4), (1, 2, 2, 16, 0)])
    assert np.array_equal(axes.collections[0].get_array(), [80, 40, 16])
    assert "40%" in axes.texts[0].get_text()
