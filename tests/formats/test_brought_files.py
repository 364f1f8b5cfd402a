"""Programs, contact traces and data files as other tools write them."""

import ast
import bz2
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import io, sparse
from support import ROOT

import consensus
from consensus import InputError
from consensus.cli.advice import FLAG, for_command
from consensus.cli.parser import COMMANDS, foreign_flags
from consensus.formats.contacts import read_contacts
from consensus.formats.text import Source
from consensus.limits import LIMITS

INPUTS = Path(__file__).parent / "inputs"
SOLVE = "solve --graph ring:3 --l2 1 --json"


@pytest.mark.parametrize(
    ("name", "objective", "x", "sense"),
    [
        ("pulp-max.mps", 24, [3, 3], "maximized"),
        ("objsense-one-line.mps", 24, [3, 3], "maximized"),
        ("shop.lp", 24, [3, 3], "maximized"),
        ("objname.mps", -4, [4], "minimized"),
        ("tiny.mps", -1, [1], "minimized"),
        ("quad.qps", -1.25, [0.5, 1], "minimized"),
    ],
)
def test_programs(name, objective, x, sense, cli):
    run = cli("linear --json", INPUTS / name)
    assert run.status == 0 and sense in run.err
    assert [run.json["objective"], *run.json["x"]] == pytest.approx([objective, *x], abs=1e-5)


def test_a_concave_objective_is_maximized(cli, write):
    text = "Maximize\n obj: 3 a + [ -2 a^2 - 2 a * b - 2 b^2 ] / 2\n"
    text += "Subject To\n c: a + b <= 9\nBounds\n b free\nEnd\n"
    assert cli("linear --json", write("q.lp", text)).json["x"] == pytest.approx([2, -1], abs=1e-5)
    assert "not convex" in cli("linear", write("q.lp", text.replace("Maximize", "Minimize"))).err


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("1e-10\nRHS", "1e-14\nRHS", "ignored"),
        ("UP b x 5", "UP b x 5\n LO b x 6", "no value of x"),
        ("rhs r1", "rhs r9", "r9"),
    ],
)
def test_a_program_is_never_read_in_part(old, new, said, cli, write):
    run = cli("linear", write("p.mps", (INPUTS / "tiny.mps").read_text().replace(old, new)))
    assert run.status == 2 and said in run.err


@pytest.mark.parametrize(
    ("name", "figures"),
    [
        *((name, (6, 11, 8)) for name in ("out.konect", "snap.txt", "school.tsv", "diesel.txt", "calls.csv")),
        ("ijt.dat", (6, 9, 6)),
        ("ts.csv", (5, 6, 3)),
        ("onset.csv", (5, 5, 5)),
        ("dates-day-first.csv", (5, 5, 6)),
    ],
)
def test_a_trace_is_a_graph_and_a_schedule(name, figures, cli):
    run = cli("graph --json", INPUTS / name, "--schedule", INPUTS / name)
    assert (run.json["nodes"], run.json["edges"], run.json["period"]) == figures


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("tij.dat", (6, 12)),
        ("up-down.txt", (5, 5)),
        ("up-down.csv", (5, 5)),
        ("lat-blank.csv", (4, 6)),
        ("lat-dash.csv", (4, 6)),
        ("two-row-header.csv", (5, 6)),
        ("case5.m", (5, 6)),
    ],
)
def test_graphs(name, size, cli):
    run = cli("graph --json", INPUTS / name, *["--weights", "given"] * name.startswith(("lat", "two")))
    assert (run.json["nodes"], run.json["edges"]) == size


def contacts(path, columns=()):
    def position(cell):
        if cell not in set("01234"):
            raise InputError(f"node {cell} is not in the graph")
        return int(cell)

    return sorted(zip(*(own.tolist() for own in read_contacts(path, position, columns)), strict=True))


@pytest.mark.parametrize("name", ["up-down.csv", "up-down.txt"])
def test_a_link_is_up_until_it_goes_down(name):
    expected = [(2 * i + k, i, (i + 1) % 5) for i in range(5) for k in range(5)]
    assert contacts(INPUTS / name) == sorted(expected)


@pytest.mark.parametrize(
    "text",
    [
        "i,j,start,end\n0,1,0,2\n1,2,1,3\n",
        "start_time,end_time,a,b\n0,2,0,1\n1,3,1,2\n",
        "0 1 9:00 11:00\n1 2 10:00 13:00\n",
        "source,target,begin,end\n0,1,11:59 AM,1:00 PM\n1,2,12:30 PM,1:30 PM\n",
        "time,u,v\n30.01.2024,0,1\n01.02.2024,0,1\n01.02.2024,1,2\n02.02.2024,1,2\n",
        "time,u,v\n01/30/2024,0,1\n02/01/2024,0,1\n02/01/2024,1,2\n02/02/2024,1,2\n",
        "when,u,v\n9 Mar 2024 8:00,0,1\n10 Mar 2024 7:00,0,1\n10 Mar 2024 7:00,1,2\n1 Apr 2024 6:00,1,2\n",
        "0 1 100\n0 1 101\n1 2 101\n1 2 102\n",
        "0 1 100 102\n1 2 101 103\n",
    ],
)
def test_spellings_of_one_schedule(text, write):
    assert contacts(write("trace.txt", text)) == [(0, 0, 1), (1, 0, 1), (1, 1, 2), (2, 1, 2)]


def test_doubts_about_a_trace_are_told(write, caplog):
    with pytest.raises(InputError, match="day or the month"):
        contacts(write("dates.csv", "date,u,v\n01/02/2024,0,1\n02/01/2024,1,2\n"))
    either = write("either.txt", "0 2 3\n1 3 4\n")
    assert contacts(either) == [(0, 2, 3), (1, 3, 4)] and "--schedule-columns" in caplog.text
    assert contacts(either, (0, 1, 2)) == [(0, 0, 2), (1, 1, 3)]


def test_one_table_in_many_formats(cli, tmp_path):
    frame = pd.read_parquet(INPUTS / "data.parquet")
    frame.to_feather(tmp_path / "data.feather")
    frame.set_index(frame.index[::-1].to_numpy() ** 2).to_parquet(tmp_path / "indexed.parquet")
    io.savemat(
        tmp_path / "sparse.mat", {"X": sparse.csc_array(frame.iloc[:, :3]), "y": frame.iloc[:, 3].to_numpy()}
    )
    names = "thousands-spaces.csv", "data.parquet", "data.mat"
    for path in (*(INPUTS / name for name in names), *tmp_path.iterdir()):
        fit = cli(f"{SOLVE} --data", path).json
        assert [*fit["x"], fit["intercept"]] == pytest.approx(
            [0.124581, 3.28915, 0.00458354, -1.08537], rel=1e-4
        )


@pytest.mark.parametrize(
    ("words", "name", "said"),
    [
        ("linear", "misspelt-row.mps", "R1"),
        ("graph", "topo.txt", "matrix of link types"),
        ("graph", "data.parquet", "Parquet"),
        (f"{SOLVE} --loss logistic --data", "leaf.json", "JSON"),
        (f"{SOLVE} --data", "feat0.svm", "variables is past the limit"),
        (f"{SOLVE} --loss softmax --data", "soft.svm", "variables is past the limit"),
        (f"predict {INPUTS}/model.json --data", "new-empty-cell.csv", "lack a cell. Fill them in\n"),
        (f"predict {INPUTS}/model.json --data", "new-error-cell.csv", "line 2"),
        (f"predict --data {INPUTS}/new-empty-cell.csv", "deep-model.json", "nesting"),
    ],
)
def test_refusals_come_before_the_memory_is_taken(words, name, said, cli):
    tracemalloc.start()
    run = cli(words, INPUTS / name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert run.status == 2 and said in run.err and peak < 10**8


def test_synthetic_rows_have_a_limit(cli):
    assert (
        "rows is past the limit" in cli(f"{SOLVE} --data synthetic:regression,rows=300000000,features=1").err
    )
    with pytest.raises(InputError, match="past the limit"):
        consensus.synthetic("regression", 2, rows=10**10)[0]


def test_an_archive_of_many_streams_is_measured_before_it_is_kept(write, monkeypatch):
    monkeypatch.setitem(LIMITS, "unpacked bytes", 150_000_000)
    source = Source(write("bomb.bz2", bz2.compress(b"0" * 10**7) * 20))
    tracemalloc.start()
    with pytest.raises(InputError, match="past the limit"):
        _ = source.data
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**8


def messages_with_flags():
    for path in (ROOT / "consensus").rglob("*.py"):
        for call in (n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.Call)):
            if ast.unparse(call.func).endswith(("Error", "error", "refusal", "warning", "warnings.append")):
                texts = (n.value for n in ast.walk(call) if isinstance(n, ast.Constant))
                message = "x".join(text for text in texts if isinstance(text, str))
                if FLAG.search(message):
                    yield message


def test_advice_names_only_flags_that_its_command_has():
    foreign, messages = {name: foreign_flags(name) for name in COMMANDS}, list(messages_with_flags())
    known = foreign["doctor"] | foreign["solve"] | {"--help", "--json", "--ranks", "--mpi"}
    assert len(messages) > 50
    for message in messages:
        assert {flag.removesuffix("x") for flag in FLAG.findall(message)} - known <= {"--matri", "--"}, (
            message
        )
        for flags in foreign.values():
            advice = for_command(f"file: {message}", flags)
            assert not flags & set(FLAG.findall(advice)), advice
            assert flags & set(FLAG.findall(message)) or advice == f"file: {message}"


def test_a_method_whose_name_starts_with_an_underscore_is_in_the_legend():
    mine = type("_Mine", (consensus.methods.METHODS["primal"],), {"name": "_mine"})
    axes = consensus.compare("ring:3", consensus.functions.SquaredL2(1, np.eye(3)), [mine, "pdhg"]).plot()
    assert [text.get_text().strip() for text in axes.get_legend().get_texts()] == ["_mine", "pdhg"]


def test_a_misspelt_event_is_no_contact(write):
    with pytest.raises(InputError, match=r"line 4.*'dwon' is neither"):
        contacts(write("events.txt", "0 0 1 up\n1 1 2 up\n2 0 1 down\n3 1 2 dwon\n"))
