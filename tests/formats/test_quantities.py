"""Link tables, latency matrices and traces as people write them."""

import numpy as np
import pytest
from support import ROOT

from consensus import InputError
from consensus.formats.contacts import read_contacts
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


def links(write, header, cells=("8", "16")):
    return write("links.csv", f"source,target,{header}\nOslo,Rome,{cells[0]}\nRome,Lima,{cells[1]}\n")


@pytest.mark.parametrize(
    ("header", "seconds"),
    [
        *[(name, 0.008) for name in ("delay_ms", "avg_latency_ms", "latencyMs", "One-way latency (ms)")],
        *[(name, 0.004) for name in ("Mean RTT (ms)", "rtt_avg_ms", "Round trip time [ms]")],
    ],
)
def test_a_latency_is_found_among_other_words(write, header, seconds):
    assert read_speeds(links(write, header)).latency.min() == pytest.approx(seconds)


@pytest.mark.parametrize("header", ["bw_mbps", "linkBandwidthMbps", "Throughput (Mbit/s)", "speed_mbps"])
def test_a_bandwidth_is_found_among_other_words(write, header):
    assert read_speeds(links(write, header), latency=0.01).bandwidth.min() == pytest.approx(1e6)


@pytest.mark.parametrize("header", ["speed", "speed_kmh", "delay", "capacity_mw", "loss_rate"])
def test_other_quantities_are_no_speeds(header):
    assert figure_of(header) is None


def test_of_several_columns_the_typical_one_counts(write, caplog):
    path = links(write, "min_rtt_ms,avg_rtt_ms,max_rtt_ms", ("1,2,3", "1,2,3"))
    assert read_speeds(path).latency.max() == pytest.approx(0.001)
    assert "read 'avg_rtt_ms'" in caplog.text


def test_a_doubtful_name_is_not_dropped_in_silence(write):
    path = links(write, "bandwidth_up_mbps")
    with pytest.raises(InputError, match="bandwidth_up_mbps"):
        read_speeds(path, latency=0.01)
    assert read_speeds(path, latency=0.01, bandwidth=5e6).bandwidth.min() == 5e6


def test_a_cell_without_the_unit_that_others_have_is_refused(write):
    with pytest.raises(InputError, match="has no unit"):
        read_speeds(links(write, "latency", ("10ms", "20")))


@pytest.mark.parametrize(("header", "cell"), [("bandwidth_mbps", "1e9"), ("latency_ms", "200000")])
def test_a_figure_that_is_too_large_for_its_unit_gets_a_note(write, caplog, header, cell):
    read_speeds(links(write, header, (cell, cell)), latency=0.01)
    assert "check the unit" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "0\n1 0\n2 3 0\n4 5 6 0\n",
        "0 1 2 4\n0 3 5\n0 6\n0\n",
        "\tw\tx\ty\tz\nw\nx\t1\ny\t2\t3\nz\t4\t5\t6\n",
        ",1,2,3,4\n1,0\n2,1,0\n3,2,3,0\n4,4,5,6,0\n",
        "s w x y z\nw 0s\nx 1s 0s\ny 2s 3s 0s\nz 4s 5s 6s 0s\n",
        "latency,x,y,z\nu,1,2,3\nv,4,5,6\n",
        "city,x,y,z\nu,1s,2s,3s\nv,4s,5s,6s\n",
    ],
)
def test_triangles_and_rectangles_of_latencies(write, text):
    assert np.unique(read_speeds(write("matrix.txt", text)).latency).tolist() == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize("layout", ["t i j a b", "t i a j b", "i a j b t", "t a b i j", "i j t a b"])
@pytest.mark.parametrize("roles", [["DOC", "PAT", "NUR"], ["1", "2", "3"]])
@pytest.mark.parametrize("period", [1, 20])
def test_the_ends_of_a_trace_are_found_wherever_its_roles_stand(write, caplog, layout, roles, period):
    rng = np.random.default_rng(0)
    role = rng.choice(roles, 31)
    contacts = [1 + rng.choice(30, 2, replace=False) for _ in range(400)]
    lines = (
        "\t".join(
            str({"t": period * (k // 4), "i": i, "j": j, "a": role[i], "b": role[j]}[c])
            for c in layout.split()
        )
        for k, (i, j) in enumerate(contacts)
    )
    path = write("trace.dat", "\n".join(lines))
    graph = load_graph(path)
    assert {frozenset(edge) for edge in graph.to_networkx().edges} == {
        frozenset(own.tolist()) for own in contacts
    }
    rounds, tails, _ = read_contacts(
        path, lambda label: int(label) if label in map(str, range(1, 31)) else -1
    )
    assert (rounds.max(), tails.tolist()) == (99, [own[0] for own in contacts])
    assert "could also" not in caplog.text


@pytest.mark.parametrize("spelt", ["n/a", "1e2", "100.0"])
def test_one_odd_time_does_not_change_the_ends(write, spelt):
    text = (INPUTS / "ward.dat").read_text()
    assert load_graph(write("ward.dat", spelt + text.removeprefix("100"))).nodes == 12
