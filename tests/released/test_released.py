"""What each release stored opens whole, and goes on to that release's results."""

import csv
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from released import runs_42b91c8, runs_91fb84f
from released import runs_96991db as runs

import consensus
from consensus import functions as F
from consensus.methods.adaptive import refresh

RELEASES = FIRST, SECOND, THIRD = [Path(__file__).parent / name for name in ("96991db", "42b91c8", "91fb84f")]
EXPECTED, EXPECTED_SECOND, EXPECTED_THIRD = (
    json.loads((own / "expected.json").read_text()) for own in RELEASES
)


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
def test_checkpoints_of_format_2_resume(name, tmp_path, monkeypatch):
    monkeypatch.setattr(refresh, "TIMES", refresh.REFRESHES)  # as that release refreshed a loss with kinks
    shutil.copytree(SECOND / "checkpoints" / name, tmp_path, dirs_exist_ok=True)
    result, expected = runs_42b91c8.solve(name, checkpoint=tmp_path, resume=True), EXPECTED_SECOND[name]
    assert (result.resumed_from, result.iterations) == (37, 45)
    for count in ("exchanges", "messages", "bytes", "lost"):
        assert getattr(result.communication, count) == expected[count]
    if name in ("directed-delay", "directed-coded"):  # they now guard against light nodes and a codec's error
        finished = runs_42b91c8.solve(name, checkpoint=tmp_path, resume=True, tol=1e-8, max_iter=9000)
        assert finished.x == pytest.approx(runs_42b91c8.solve("edgewise", max_iter=200).x, rel=1e-6)
    elif name == "two-ranks":  # its local solvers' warm starts are laid out for two ranks
        assert result.local[0] == pytest.approx(expected["local"], rel=1e-3)
    else:
        assert result.local[0] == pytest.approx(expected["local"], rel=1e-9)


@pytest.mark.parametrize("name", runs_91fb84f.RUNS)
def test_checkpoints_of_format_3_resume(name, tmp_path):
    shutil.copytree(THIRD / "checkpoints" / name, tmp_path, dirs_exist_ok=True)
    result, expected = runs_91fb84f.solve(name, checkpoint=tmp_path, resume=True), EXPECTED_THIRD[name]
    assert (result.resumed_from, result.iterations) == (runs_91fb84f.SAVED_AT, 45)
    assert result.parameters["method"] == expected["method"]
    for count in ("exchanges", "messages", "bytes", "lost"):
        assert getattr(result.communication, count) == expected[count]
    assert result.x == pytest.approx(expected["x"], rel=1e-8, abs=1e-12)


def test_a_checkpoint_of_cvxpy_models_resumes_though_their_prox_has_other_last_digits(tmp_path):
    shutil.copytree(THIRD / "checkpoints/models", tmp_path, dirs_exist_ok=True)
    with pytest.raises(consensus.InputError, match="other data"):
        runs_91fb84f.solve_models(1.01, checkpoint=tmp_path, resume=True)
    result = runs_91fb84f.solve_models(checkpoint=tmp_path, resume=True, max_iter=1000)
    assert result.resumed_from == 10 and result.x == pytest.approx(np.log([2, 2.5, 3.5, 4]), rel=1e-4)


def test_a_model_predicts():
    rows = [[5.0, 3.4, 1.5, 0.2], [5.9, 2.8, 4.3, 1.3], [6.9, 3.1, 5.8, 2.2]]
    assert consensus.load_model(SECOND / "model.json").predict(rows).tolist() == [0, 1, 2]


def test_a_checkpoint_resumes_to_a_verdict(tmp_path):
    shutil.copytree(FIRST / "checkpoints" / "three-centres", tmp_path, dirs_exist_ok=True)
    functions = F.SquaredL2([[1.0], [2], [3]], [[0, 6], [6, 0], [2, 2]])
    result = consensus.solve("path:3", functions, checkpoint=tmp_path, resume=True)
    assert (result.resumed_from, result.status) == (30, "converged")
    assert result.x == pytest.approx([3, 2])


@pytest.mark.parametrize(("release", "version"), [(FIRST, "0.1.0"), (SECOND, "0.1.0"), (THIRD, "0.2.0")])
def test_a_study_opens_whole_and_tells_its_versions_apart(release, version, tmp_path, caplog):
    shutil.copytree(release / "study", tmp_path, dirs_exist_ok=True)
    out = tmp_path / "out"
    before = list(csv.DictReader((out / "results.csv").read_text().splitlines()))
    (removed := min((out / "cases").iterdir())).unlink()
    kept = {path: path.read_bytes() for path in (out / "cases").iterdir()}
    rows = consensus.study(tmp_path / "study.toml", out, jobs=1)
    assert "7 of 8 cases are already done" in caplog.text
    for told in (caplog.text, (out / "report.html").read_text()):
        assert (
            f"7 cases from consensus {version}" in told
            and f"1 case from consensus {consensus.__version__}" in told
        )
    assert all(path.read_bytes() == content for path, content in kept.items())
    for old, new in zip(before, rows, strict=True):
        assert old.keys() <= new.keys()
        assert new["version"] == (consensus.__version__ if old["case"] == removed.stem else version)
        for column in ("graph", "method", "status", "exchanges", "bytes", "case"):
            assert old[column] == str(new[column]) or old["case"] == removed.stem


@pytest.mark.slow
def test_a_stored_study_holds_no_absolute_path_and_can_be_moved(tmp_path, caplog):
    shutil.copytree(SECOND / "study", tmp_path / "here", ignore=shutil.ignore_patterns("out"))
    outside = shutil.copy(SECOND / "study" / "path.edgelist", tmp_path)
    sweep = f'graphs = ["path.edgelist", "{outside}", "missing.gml"]\nmethods = ["edgewise"]'
    (tmp_path / "here/study.toml").write_text(f'[problem]\ndata = "rows.csv"\n[sweep]\n{sweep}')
    consensus.study(tmp_path / "here/study.toml", tmp_path / "here/out", jobs=1)
    for path in (tmp_path / "here/out").rglob("*.*"):
        assert not re.search(rb"(?<![.\w])" + re.escape(bytes(tmp_path)), path.read_bytes()), path
    (tmp_path / "here").rename(tmp_path / "there")
    consensus.study(tmp_path / "there/study.toml", tmp_path / "there/out", jobs=1)
    assert "2 of 3 cases are already done" in caplog.text


def test_keys_and_hashes_outlive_a_rename(tmp_path, request):
    shutil.copytree(SECOND / "checkpoints" / "bits", tmp_path, dirs_exist_ok=True)
    F.Logistic.__name__ = "Renamed"
    request.addfinalizer(lambda: setattr(F.Logistic, "__name__", "Logistic"))
    assert runs_42b91c8.solve("bits", checkpoint=tmp_path, resume=True, max_iter=40).resumed_from == 37
    with np.load(next(tmp_path.glob("part-*"))) as part:
        keys = json.loads(part["values"].tobytes())
    assert "multipliers held" in keys and not any("." in key for key in keys)
