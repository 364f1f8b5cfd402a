"""Couplings over real MPI."""

import json

import numpy as np
import pytest
from coupled_cases import banded
from scipy import io
from support import ROOT, python, relative

SCRIPT = """
import json, sys
sys.path[:0] = {paths!r}
import consensus
from coupled_cases import MIXES, RING, posed

functions, couplings, x, *_ = posed(MIXES[-1])
lossy = dict(compress="bits:2", faults="loss:0.2")
for options in (dict(), dict(method="pdhg"), lossy, dict(asynchronous=True)):
    result = consensus.solve(RING, functions, coupling=couplings, tol=1e-6, time_limit=20, **options)
    if result.leads:
        print(json.dumps([result.status, abs(result.x - x).max(), result.communication.overall_bytes]))
"""


@pytest.mark.ranks
@pytest.mark.slow
def test_all_couplings_together(write):
    script = write("run.py", SCRIPT.format(paths=[str(ROOT / "tests")]))
    alone, together = (
        [*map(json.loads, python(script, ranks=ranks).stdout.splitlines())] for ranks in (None, 3)
    )
    assert [status for status, error, _ in together if error < 1e-3] == ["converged"] * 4
    assert [sent for *_, sent in together[:2]] == [sent for *_, sent in alone[:2]]


@pytest.mark.ranks
def test_the_command_splits_a_matrix_over_ranks(tmp_path):
    A, b = banded()
    io.mmwrite(tmp_path / "A.mtx", A)
    np.save(tmp_path / "b.npy", b)
    words = "-m consensus linear --matrix A.mtx --rhs b.npy --blocks 4 --ranks 2 --json"
    answer = json.loads(python(*words.split(), cwd=tmp_path).stdout)
    assert answer["status"] == "converged" and answer["communication"]["overall_bytes"] > 0
    assert relative(answer["x"], np.linalg.pinv(A.toarray()) @ b) < 1e-5
