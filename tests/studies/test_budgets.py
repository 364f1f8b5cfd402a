"""Studies whose runs end at a limit, and the figures that a study asks for."""

import csv
from pathlib import Path

import numpy as np
import pytest

import consensus
from consensus import InputError

EXAMPLES = Path(__file__).parents[2] / "examples"
STUDY = """
[problem]
data = "sklearn:wine"
loss = "softmax"
l2 = 1
standardize = true
holdout = 0.3

[sweep]
graphs = ["ring:4"]
batch = 1
max_iter = 12
seeds = [0, 1, 2, 3, 4]

[sweep.methods]
"bold" = "dsgd(tau=0.003)"
"timid" = "dsgd(tau=0.00001)"
"""


def read(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_a_cell_is_the_mean_over_the_seeds_at_a_common_cost(write, cli, tmp_path):
    out = tmp_path / "out"
    printed = cli("study --out", out, write("study.toml", STUDY)).out
    scores = [float(row["score"]) for row in read(out / "results.csv") if row["label"] == "bold"]
    (cell, *_) = (r for r in read(out / "budget.csv") if (r["method"], r["quantity"]) == ("bold", "score"))
    expected = [np.mean(scores), np.std(scores, ddof=1), min(scores), max(scores)]
    assert len(set(scores)) > 1
    assert [float(cell[name]) for name in ("mean", "deviation", "min", "max")] == pytest.approx(expected)
    page = (out / "report.html").read_text()
    assert f"{np.mean(scores):.4g} ±" in page and "&gt; " not in page
    assert page.index("<td>bold</td><td>1.00") < page.index("<td>timid</td><td>2.00")
    assert "Suboptimality at a common cost" in printed and "> " not in printed
    assert len(list(out.glob("*.png"))) <= 3


def test_the_base_graphs_agree_in_a_finite_time_and_the_ring_does_not(tmp_path):
    consensus.study(EXAMPLES / "base_graphs.toml", tmp_path)
    cells = [row for row in read(tmp_path / "budget.csv") if row["cost"] == "iterations"]
    errors = {row["method"]: float(row["max"]) for row in cells if row["quantity"] == "consensus_error"}
    assert errors["Base-2"] < 1e-28 < errors["one-peer exponential"] < 1e-3 < errors["ring"]
    assert (tmp_path / "consensus-error-iterations.png").exists()


@pytest.mark.slow
def test_choco_needs_fewer_bits_than_plain_sgd(tmp_path):
    consensus.study(EXAMPLES / "choco.toml", tmp_path)
    cells = [row for row in read(tmp_path / "budget.csv") if row["cost"] == "bits"]
    gaps = {row["method"]: float(row["mean"]) for row in cells if row["quantity"] == "suboptimality"}
    assert gaps["CHOCO, QSGD with 16 levels"] < gaps["plain SGD"] / 2


@pytest.mark.parametrize(
    ("table", "words"), [('x = "bit"', "bits"), ("panel = 1", "together"), ("y = 1", "name")]
)
def test_a_wrong_wish_is_refused(write, tmp_path, table, words):
    with pytest.raises(InputError, match=words):
        consensus.study(write("study.toml", f"{STUDY}\n[figures]\n{table}"), tmp_path / "out")


@pytest.mark.mpi
def test_a_sweep_over_ranks_gives_a_scaling_table(write, tmp_path):
    text = STUDY.replace("seeds = [0, 1, 2, 3, 4]", "ranks = [1, 2]").replace(
        '"timid" = "dsgd(tau=0.00001)"', ""
    )
    rows = consensus.study(write("study.toml", text), tmp_path / "out")
    assert [row["ranks"] for row in rows] == [1, 2] and rows[0]["error"] == pytest.approx(rows[1]["error"])
    assert "Strong scaling" in (tmp_path / "out" / "report.html").read_text()
