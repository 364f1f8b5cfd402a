import csv
import re

import numpy as np
import pytest
from support import python, regression

import consensus
from consensus import InputError
from consensus.studies import runner
from consensus.studies.plan import read_plan

STUDY = """
[problem]
data = "rows.csv"
l2 = 1.0
no-intercept = true

[sweep]
graphs = ["ring:{4,8}"]
methods = ["primal", "preconditioned"]
"""


@pytest.fixture
def plan(write, tmp_path):
    A, b = regression(1, rows=64)
    np.savetxt(tmp_path / "rows.csv", np.c_[A[0], b[0]], delimiter=",")
    return write("study.toml", STUDY)


def table(folder):
    return list(csv.DictReader((folder / "results.csv").read_text().splitlines()))


def counts(folder):
    return [
        (row["graph"], row["method"], row["status"], row["exchanges"], row["bytes"]) for row in table(folder)
    ]


def test_a_study_counts_as_compare_does_and_writes_its_report(plan, cli, tmp_path):
    out = tmp_path / "out"
    assert cli("study --jobs 2 --out", out, plan).status == 0
    compared = cli("compare --graph ring:8 --l2 1 --no-intercept --json --data", tmp_path / "rows.csv").json[
        "methods"
    ]
    assert counts(out)[2] == (
        "ring:8",
        "primal",
        "converged",
        str(compared[0]["exchanges"]),
        str(compared[0]["bytes"]),
    )
    assert (table(out)[2]["diameter"], float(table(out)[2]["lambda_max"])) == ("4", pytest.approx(4))
    page = (out / "report.html").read_text()
    assert set(re.findall(r'(?:src|href)="([a-z]*)', page)) == {"data"}
    assert len(list(out.glob("*.pdf"))) == len(list(out.glob("*.png"))) == page.count("<img") == 5
    assert r"ring:4 & " in (out / "table.tex").read_text()


def test_only_changed_cases_are_redone(plan, tmp_path, monkeypatch):
    ran, run_case = [], runner.run_case
    monkeypatch.setattr(runner, "write_report", lambda *_: None)
    monkeypatch.setattr(runner, "run_case", lambda case, path: ran.append(case.graph) or run_case(case, path))

    def redone():
        ran.clear()
        consensus.study(plan, tmp_path / "out", jobs=1)
        return ran

    assert len(redone()) == 4
    assert redone() == []
    next((tmp_path / "out" / "cases").iterdir()).write_text("{")
    assert len(redone()) == 1
    plan.write_text(STUDY.replace("{4,8}", "{4,6,8}"))
    assert redone() == ["ring:6"] * 2
    with (tmp_path / "rows.csv").open("a") as rows:
        rows.write("1,2,3,4\n")
    assert len(redone()) == 6


def test_every_axis(plan):
    axes = 'weights = ["unit", "metropolis"]\nsplits = ["random", "sorted"]\n'
    axes += "seeds = [1, 2]\ntune = [false, true]\n"
    plan.write_text(STUDY.replace("ring", "small-world") + axes)
    read = read_plan(plan, None)
    assert len(set(read.keys)) == 64
    assert {case.source for case in read.cases[:32]} == {"small-world:4,seed=1", "small-world:4,seed=2"}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("methods", "metods", "Did you mean 'methods'"),
        ("[sweep]", "[sweeep]", "Did you mean 'sweep'"),
        ('"primal"', '"primel"', "Did you mean 'primal'"),
        ("1.0", '"1"', "l2 must be a number"),
        ("l2", "accuracy", r"belongs in \[sweep\]"),
        ("1.0", "1,0", "not valid TOML"),
        ("rows.csv", "absent.csv", "no such file"),
    ],
)
def test_mistakes_are_refused_before_anything_runs(old, new, message, plan, tmp_path):
    plan.write_text(STUDY.replace(old, new))
    with pytest.raises(InputError, match=message):
        consensus.study(plan, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_failures_stay_marked_and_names_stay_text(plan, write, cli, tmp_path):
    name = "=<b>$x_&^$.txt"
    write(name, "1 2\n2 3\n")
    write("apart.txt", "1 2\n3 4\n")
    plan.write_text(
        STUDY.replace('"ring:{4,8}"', f'"{name}", "apart.txt"').replace("preconditioned", "nids")
        + "tau = 9\n"
    )
    out = tmp_path / "out"
    run = cli("study --jobs 1 --out", out, plan)
    assert (run.status, run.err.count("disconnected")) == (1, 1)
    assert [row[2] for row in counts(out)] == ["converged", "diverged", "failed", "failed"]
    assert counts(out)[0][0] == f"'{name}"
    assert "<b>" not in (out / "report.html").read_text()
    assert r"=\textless{}b\textgreater{}\$x\_\&\textasciicircum{}\$.txt" in (out / "table.tex").read_text()


@pytest.mark.ranks
@pytest.mark.slow
def test_under_mpirun_and_on_real_ranks(plan, tmp_path):
    plan.write_text(STUDY.replace(', "preconditioned"', ""))
    assert python("-m", "consensus", "study", plan, "--out", tmp_path / "spread", ranks=2).returncode == 0
    assert (
        python("-m", "consensus", "study", plan, "--out", tmp_path / "real", "--real-ranks", 2).returncode
        == 0
    )
    assert counts(tmp_path / "spread") == counts(tmp_path / "real")
    assert [row["ranks"] for row in table(tmp_path / "spread") + table(tmp_path / "real")] == [
        "1",
        "1",
        "2",
        "2",
    ]


@pytest.mark.slow
def test_a_study_sweeps_codecs_and_faults(tmp_path):
    sweep = {
        "graphs": ["ring:4"],
        "compress": ["none", "bits:2"],
        "faults": ["none", ["loss:0.2", "delay:1"]],
    }
    problem = {"data": "sklearn:diabetes", "l2": 1.0}
    rows = consensus.study({"problem": problem, "sweep": sweep | {"methods": ["edgewise"]}}, tmp_path, jobs=1)
    plain, lossy, coarse, both = rows
    assert {row["status"] for row in rows} == {"converged"}
    assert (both["compress"], both["faults"], plain["lost"]) == ("bits:2", "loss:0.2+delay:1", 0)
    assert coarse["bytes"] < plain["bytes"] / 4 and lossy["lost"] > 0
    assert "ring:4, bits:2, loss:0.2+delay:1" in (tmp_path / "report.html").read_text()
    assert (tmp_path / "error-bits.png").exists()
