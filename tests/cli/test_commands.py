import csv
import json
import re
import signal
import time

import pytest
from support import ROOT, finish, python, start

from consensus.cli.examples import EXAMPLES
from consensus.cli.parser import COMMANDS

PROBLEM = "--data sklearn:diabetes --l2 1 --standardize"


@pytest.mark.ranks
@pytest.mark.slow
def test_the_main_job(cli):
    words = [
        "compare",
        "--graph",
        ROOT / "graphs/florentine.edgelist",
        *PROBLEM.split(),
        "--accuracy",
        "1e-2",
    ]
    job = python("-m", "consensus", *words, "--ranks", 15, "--json")
    spread, alone = json.loads(job.stdout), cli("", *words, "--json").json
    assert (job.returncode, spread["ranks"]) == (0, 15)
    assert len(job.stderr.splitlines()) == 1 and "florentine.edgelist" in job.stderr  # how it was read
    for found, expected in zip(spread["methods"], alone["methods"], strict=True):
        assert [found[name] for name in ("iterations", "exchanges", "bytes")] == [
            expected[name] for name in ("iterations", "exchanges", "bytes")
        ]
    assert "pdhg / primal" in cli("", *words).out


@pytest.mark.parametrize(
    ("flags", "status", "phrase"),
    [
        ("--tol 0 --max-iter 5", 0, ""),
        ("--max-iter 5", 1, "raise --max-iter"),
        ("--time-limit 0", 1, "time limit"),
        ("--method nids --tau 99", 1, "smaller --tau"),
        ("--lam 5", 2, "Take lam below"),
        ("--l2 -1", 2, "at least 0"),
        ("--tau nan", 2, "above 0"),
        ("--loss squares", 2, "Did you mean 'squared'"),
        ("--ranks 9", 2, "more than the graph's 4 nodes"),
        ("--plot x.doc", 2, ".png"),
        ("--graph absent.gml", 2, "no such file"),
    ],
)
def test_exit_status(flags, status, phrase, cli):
    run = cli(f"solve --graph ring:4 {PROBLEM} {flags}")
    assert (run.status, run.err.count("\n")) == (status, min(status, 1))
    assert phrase in run.err


@pytest.mark.parametrize("command", ["solve", "compare"])
def test_out_holds_what_repeats_the_run(command, cli, tmp_path):
    first = cli(f"{command} --graph ring:4 {PROBLEM} --json --plot --out", tmp_path)
    saved = json.loads((tmp_path / "result.json").read_text())
    assert (saved["version"], saved["x"], saved["arguments"]["l2"]) == (1, first.json["x"], 1)
    assert {"numpy", "consensus"} <= saved["versions"].keys()
    assert cli("", *saved["command"][1:]).json["x"] == saved["x"]
    assert (tmp_path / f"{command}.png").read_bytes().startswith(b"\x89PNG")
    tables = {"solve": {"solution", "history"}, "compare": {"comparison", "curves"}}[command]
    assert {path.stem for path in tmp_path.glob("*.csv")} == {*tables, "edges"}


def test_an_unwritable_out_is_found_first(cli, write):
    run = cli(f"solve --graph ring:4 {PROBLEM} --tol 0 --max-iter 1e9 --out", write("file", "x") / "folder")
    assert (run.status, run.out) == (2, "")
    assert "--out" in run.err


def test_disconnected_graphs(cli, write):
    path = write("apart.txt", "1 2\n2 3\n7 8\n")
    facts = cli("graph --json", path).json
    assert (facts["components"], facts["diameter"], facts["lambda_2"]) == (2, None, 0)
    assert "sizes 3, 2" in cli(f"solve {PROBLEM} --graph", path).err
    assert cli(f"solve {PROBLEM} --largest-component --graph", path).status == 0


def test_graph_design_drawing_and_export(cli, tmp_path):
    run = cli(
        "graph path:8 --suggest-edges 2 --json --plot", tmp_path / "g.pdf", "--export", tmp_path / "g.graphml"
    )
    after = cli("graph --json", tmp_path / "g.graphml").json
    assert (after["edges"], after["lambda_2"]) == (9, pytest.approx(run.json["lambda_2_after"]))
    assert (tmp_path / "g.pdf").read_bytes().startswith(b"%PDF")


def test_names_stay_text(cli, write, tmp_path):
    data = write("rows.csv", "=1+1,[bold]x\x1b[0m,y\n1,0,1\n0,1,2\n1,1,4\n")
    run = cli("solve --graph path:2 --l2 1 --out", tmp_path, "--data", data)
    assert r"[bold]x\x1b[0m" in run.out
    assert list(csv.reader((tmp_path / "solution.csv").read_text().splitlines()))[1][0] == "'=1+1"


@pytest.mark.parametrize("command", COMMANDS)
def test_help(command, cli, capsys):
    with pytest.raises(SystemExit, match="0"):
        cli(f"{command} --help")
    examples, usage, rest = capsys.readouterr().out.split("\n\n", 2)
    assert examples.startswith("examples:") and usage.startswith(f"usage: consensus {command}")
    assert len(usage.splitlines()) < 6
    assert all(flag in rest for flag in re.findall(r"--[\w-]+", examples + " " + usage))


@pytest.mark.parametrize("command", ["solve", "compare", "graph", "design"])
def test_the_first_example_of_the_help_runs(command, cli, monkeypatch):
    monkeypatch.chdir(ROOT)
    assert cli(f"{command} {EXAMPLES[command][0]}").status == 0


@pytest.mark.ranks
def test_doctor():
    facts = json.loads(python("-m", "consensus", "doctor", "--json").stdout)
    assert (facts["ranks"], facts["blas_threads"], sum(facts["ranks_per_host"].values())) == (2, 1, 2)
    assert 0 < facts["latency"] < 1


@pytest.mark.ranks
def test_a_partition_file(write):
    words = (
        f"solve --graph ring:4 {PROBLEM} --method primal --tol 0 --max-iter 10 --json --ranks 2 --partition"
    )
    job = python("-m", "consensus", *words.split(), write("ranks.txt", "node rank\n0 0\n1 1\n2 0\n3 1\n"))
    assert json.loads(job.stdout)["traffic"]["bytes"] == 10 * 4 * 88


@pytest.mark.ranks
def test_ctrl_c_reaches_the_ranks_and_saves(tmp_path):
    words = f"solve --graph ring:4 {PROBLEM} --tol 0 --max-iter 1e9 --json --ranks 2"
    words += " --checkpoint-every 0.2 --checkpoint"
    job, deadline = start("-m", "consensus", *words.split(), tmp_path), time.monotonic() + 100
    while not (tmp_path / "checkpoint.json").exists() and time.monotonic() < deadline:
        time.sleep(0.05)
    job.send_signal(signal.SIGINT)
    done = finish(job, timeout=60)
    result, saved = json.loads(done.stdout), json.loads((tmp_path / "checkpoint.json").read_text())
    assert (done.returncode, result["status"]) == (1, "interrupted")
    assert saved["content"]["progress"]["iteration"] == result["iterations"]


def test_compress_and_faults_are_flags(cli):
    flags = f"--graph ring:4 {PROBLEM} --compress bits:2 --faults loss:0.2 burst:0.1,length=3"
    run = cli(f"solve {flags} --json")
    assert run.status == 0 and run.json["communication"]["lost"] > 0
    assert run.json["parameters"]["faults"] == "loss:0.2+burst:0.1,length=3"
    assert "acknowledgements" in cli(f"solve {flags}").out
    table = cli(f"compare {flags} --methods edgewise,edgewise(faults=none) --link wan")
    assert table.status == 0 and "lost" in table.out
