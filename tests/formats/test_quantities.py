"""Link tables, latency matrices and traces as people write them."""

import numpy as np
import pytest
from support import ROOT

from consensus import InputError
from consensus.formats.graphs import load_graph
from consensus.formats.link_words import figure_of
from consensus.formats.speeds import read_speeds

INPUTS = ROOT / "tests/formats/inputs"


@pytest.mark.parametrize(
    ("name", "cell", "amount"),
    [
        ("Bandwidth (Mbit/s)", "8", 1e6),
        ("bandwidth_mbps", 8, 1e6),
        ("BANDWIDTH_MBPS", 8, 1e6),
        ("Bandwidth [MB/s]", 8, 8e6),
        ("bandwidth", "1 KiB/s", 1024),
        ("bandwidth_mbps", "1 Gbit", 125e6),
        ("capacity", "2 Gbps", 2e9),
        ("Round trip (ms)", "10", 0.005),
        ("latency in ms", "1e1", 0.01),
        ("latency", "61.25ms", 0.06125),
    ],
)
def test_one_reader_serves_names_and_cells(name, cell, amount):
    assert figure_of(name).amount(cell) == pytest.approx(amount)


@pytest.mark.parametrize(
    ("name", "megabits"),
    [("points", [400, 1000, 1200, 2500]), ("commas", [4, 10, 1200, 2500]), ("megabytes", [80])],
)
def test_bandwidths(name, megabits):
    assert np.unique(read_speeds(INPUTS / f"links_{name}.csv").bandwidth * 8e-6) == pytest.approx(megabits)


@pytest.mark.parametrize(
    ("name", "seconds"), [("units_in_values.gml", 0.206), ("matrix_ms_cells.csv", 0.06725)]
)
def test_cells_with_units(name, seconds):
    assert np.isclose(read_speeds(INPUTS / name).latency, seconds).any()


@pytest.mark.parametrize(
    ("header", "cell"), [("Bandwidth (furlongs)", "3"), ("bandwidth", "fast"), ("bandwidth", "3 ms")]
)
def test_a_speed_that_cannot_be_read_is_an_error(write, header, cell):
    path = write("links.csv", f"source,target,latency_ms,{header}\na,b,1,{cell}\nb,c,2,{cell}\n")
    assert load_graph(path).edges == 2
    with pytest.raises(InputError, match=r"(?i)bandwidth"):
        read_speeds(path)


def test_an_implausible_latency_gets_a_note(caplog):
    read_speeds(INPUTS / "links_rtt.csv")
    assert "If they are milliseconds" in caplog.text


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("matrix_ms_cells.csv", (5, 10)),
        ("matrix_not_square.csv", (6, 15)),
        ("feeder_sqrt.m", (4, 3)),
        ("ward.dat", (12, 42)),
    ],
)
def test_sizes(name, size):
    graph = load_graph(INPUTS / name)
    assert (graph.nodes, graph.edges) == size


@pytest.mark.parametrize("rows", ["Oslo,,5,6\nLima,,,7\nPune,,,\n", "Oslo,0\nLima,5,0\nPune,6,7,0\n"])
def test_a_triangle(write, rows):
    path = write("matrix.csv", f"ms,Oslo,Lima,Pune\n{rows}")
    assert np.unique(read_speeds(path).latency) == pytest.approx([0.005, 0.006, 0.007])


@pytest.mark.parametrize(("name", "rounds"), [("ward.dat", 41), ("daily.tsv", 6)])
def test_traces(cli, name, rounds):
    assert f"in {rounds} rounds" in cli("graph", INPUTS / name, "--schedule", INPUTS / name).err


def test_sndlib_is_refused_by_its_name():
    with pytest.raises(InputError, match="SNDlib"):
        load_graph(INPUTS / "sndlib.txt")


def test_names_that_differ_in_case_get_a_note(cli):
    assert "'OSLO' and 'Oslo'" in cli("graph", INPUTS / "names_case.csv").err


def test_a_row_of_totals_gets_a_note(cli):
    assert (
        "total of the others" in cli("solve --graph ring:3 --drop site --data", INPUTS / "total_row.csv").err
    )


@pytest.mark.parametrize("nodes", [3, 4, 30, 300])
@pytest.mark.parametrize("layout", ["capitals", "labels last", "remarks", "averages", "footnote"])
def test_a_matrix_is_found_by_its_labels(write, nodes, layout):
    names = [f"Site{chr(97 + i // 26)}{chr(97 + i % 26)}" for i in range(nodes)]
    ms = np.add.outer(np.arange(nodes), np.arange(nodes)) + 1
    np.fill_diagonal(ms, 0)
    top, *body = [["ms", *names], *([name, *map(str, row)] for name, row in zip(names, ms, strict=True))]
    rows = {
        "capitals": [[name.upper() for name in top], *body],
        "labels last": [[*row[1:], row[0]] for row in (top, *body)],
        "remarks": [[*top, "remarks"], *([*row, "slow link" * (i % 2)] for i, row in enumerate(body))],
        "averages": [[*top, "Average"], *([*row, "7"] for row in body), ["Average", *"7" * (nodes + 1)]],
        "footnote": [top, *body, ["measured in May"]],
    }[layout]
    graph = load_graph(write("pings.csv", "\n".join(map(",".join, rows)) + "\n"))
    plain = load_graph(write("plain.csv", "\n".join(map(",".join, (top, *body))) + "\n"))
    assert graph.labels.tolist() == names and graph.edges == nodes * (nodes - 1) // 2
    assert (graph.adjacency != plain.adjacency).nnz == 0
