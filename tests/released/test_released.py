"""What each release stored opens whole, and goes on to that release's results."""

import csv
import json
import shutil
from pathlib import Path

import pytest
from released import runs_42b91c8
from released import runs_96991db as runs

import consensus
from consensus import functions as F

FIRST, SECOND = (Path(__file__).parent / release for release in ("96991db", "42b91c8"))
EXPECTED, EXPECTED_SECOND = (json.loads((own / "expected.json").read_text()) for own in (FIRST, SECOND))


@pytest.mark.parametrize("name", runs.RUNS)
def test_checkpoints_resume(name, tmp_path):
    shutil.copytree(FIRST / "checkpoints" / name, tmp_path, dirs_exist_ok=True)
    result, expected = runs.solve(name, checkpoint=tmp_path, resume=True), EXPECTED[name]
    assert (result.resumed_from, result.iterations) == (runs.RUNS[name][0], 120)
    assert result.communication.exchanges == expected["exchanges"]
    if name in ("hinge", "ball", "averaging"):  # their metric now adapts otherwise
        assert result.x == pytest.approx(expected["x"], rel=1e-3)
        finished = runs.solve(name, checkpoint=tmp_path, resume=True, tol=1e-9, max_iter=9000)
        assert finished.x == pytest.approx(runs.solve(name, method="primal", tol=1e-9, max_iter=9000).x)
    else:
        assert result.x == pytest.approx(expected["x"], rel=1e-9)


@pytest.mark.parametrize("name", runs_42b91c8.RUNS)
def test_checkpoints_of_format_2_resume(name, tmp_path):
    shutil.copytree(SECOND / "checkpoints" / name, tmp_path, dirs_exist_ok=True)
    result, expected = runs_42b91c8.solve(name, checkpoint=tmp_path, resume=True), EXPECTED_SECOND[name]
    assert (result.resumed_from, result.iterations) == (37, 45)
    for count in ("exchanges", "messages", "bytes", "lost"):
        assert getattr(result.communication, count) == expected[count]
    if name == "two-ranks":  # its local solvers' warm starts are laid out for two ranks
        assert result.local[0] == pytest.approx(expected["local"], rel=1e-3)
    else:
        assert result.local[0] == pytest.approx(expected["local"], rel=1e-9)


def test_a_model_predicts():
    rows = [[5.0, 3.4, 1.5, 0.2], [5.9, 2.8, 4.3, 1.3], [6.9, 3.1, 5.8, 2.2]]
    assert consensus.load_model(SECOND / "model.json").predict(rows).tolist() == [0, 1, 2]


def test_a_checkpoint_resumes_to_a_verdict(tmp_path):
    shutil.copytree(FIRST / "checkpoints" / "three-centres", tmp_path, dirs_exist_ok=True)
    functions = F.SquaredL2([[1.0], [2], [3]], [[0, 6], [6, 0], [2, 2]])
    result = consensus.solve("path:3", functions, checkpoint=tmp_path, resume=True)
    assert (result.resumed_from, result.status) == (30, "converged")
    assert result.x == pytest.approx([3, 2])


def test_a_study_resumes(tmp_path, caplog):
    shutil.copytree(FIRST / "study", tmp_path, dirs_exist_ok=True)
    out = tmp_path / "out"
    before = list(csv.DictReader((out / "results.csv").read_text().splitlines()))
    min((out / "cases").iterdir()).unlink()
    rows = consensus.study(tmp_path / "study.toml", out, jobs=1)
    assert "7 of 8 cases are already done" in caplog.text
    for old, new in zip(before, rows, strict=True):
        assert old.keys() <= new.keys()
        for column in ("graph", "method", "status", "exchanges", "bytes", "case"):
            assert old[column] == str(new[column])
