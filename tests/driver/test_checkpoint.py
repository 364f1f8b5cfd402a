import errno
import json
import os
import signal
import time

import numpy as np
import pytest
from scipy import sparse
from support import CONSENSUS_METHODS, each, finish, python, regression, start

import consensus
from consensus import InputError
from consensus import functions as F

A, B = regression(6)


def solve(functions=None, graph="ring:6", **options):
    return consensus.solve(graph, functions or each(A, B), **{"max_iter": 200} | options)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def stop_at(iteration):
    return lambda seen: seen.iteration == iteration


@pytest.mark.parametrize(
    ("method", "kind", "stopping"),
    [
        *((method, F.LeastSquares, "global") for method in CONSENSUS_METHODS if method != "interior-point"),
        *(
            (method, kind, "global")
            for method in ("preconditioned", "randomized", "nids")
            for kind in (F.Logistic, F.Hinge)
        ),
        ("primal", F.Huber, "neighbours"),
    ],
)
def test_a_resumed_run_is_the_unbroken_run(method, kind, stopping, tmp_path):
    def run(**options):
        return solve(
            kind(A, np.sign(B)) + F.SquaredL2(0.1), method=method, stopping=stopping, tol=1e-12, **options
        )

    whole = run()
    middle = min(37, whole.iterations // 2)
    first = run(checkpoint=tmp_path, resume=True, callback=stop_at(middle))
    second = run(checkpoint=tmp_path, resume=True)
    assert (first.status, first.resumed_from, second.resumed_from) == ("interrupted", 0, middle)
    np.testing.assert_array_equal(second.local, whole.local)
    np.testing.assert_array_equal(second.local_average, whole.local_average)
    assert (second.status, second.communication, second.history) == (
        whole.status,
        whole.communication,
        whole.history,
    )


def test_resuming_a_finished_run_changes_nothing(tmp_path):
    first, again = (solve(checkpoint=tmp_path, resume=True) for _ in range(2))
    assert (again.status, again.iterations, again.communication) == (
        "converged",
        first.iterations,
        first.communication,
    )


def test_resuming_in_the_middle_of_an_average(tmp_path):
    functions = F.LeastSquares(A, B)
    for cap in range(50, 171, 15):
        resumed = consensus.solve(
            f"path:{len(A)}", functions, tol=0, max_iter=cap, checkpoint=tmp_path, resume=True
        )
        unbroken = consensus.solve(f"path:{len(A)}", functions, tol=0, max_iter=cap)
        np.testing.assert_array_equal(resumed.local, unbroken.local)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"resume": False}, "already holds a checkpoint"),
        ({"graph": "path:6"}, "its graph is"),
        ({"method": "nids"}, "its method is preconditioned"),
        ({"functions": each(A, B + 1e-6 * (np.arange(6) == 4)[:, None])}, "node 4 has other data"),
        ({"functions": F.LeastSquares(A, B) + F.L1(1e-3)}, "other data"),
    ],
)
def test_another_problem_is_refused_and_nothing_is_overwritten(change, message, tmp_path):
    solve(checkpoint=tmp_path, max_iter=10)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=message):
        solve(**{"checkpoint": tmp_path, "resume": True} | change)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", ["checkpoint.json", "part-*"])
@pytest.mark.parametrize("damage", ["cut", "flip", "delete"])
def test_damage_is_refused_by_name(name, damage, tmp_path):
    solve(checkpoint=tmp_path, checkpoint_every=0, max_iter=60)
    (path,) = tmp_path.glob(name)
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.unlink() if damage == "delete" else path.write_bytes(data[:100] if damage == "cut" else data)
    before = contents(tmp_path)
    with pytest.raises(InputError, match=f"damaged: {path.name}"):
        solve(checkpoint=tmp_path, resume=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("writes_left", [0, 2])
def test_a_full_disk_keeps_the_last_checkpoint(writes_left, tmp_path, monkeypatch, caplog):
    solve(checkpoint=tmp_path, max_iter=10)
    before, allowed = contents(tmp_path), iter(range(writes_left))

    def full(descriptor):
        if next(allowed, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    assert solve(checkpoint=tmp_path, resume=True).status == "converged"
    assert "No space left" in caplog.text
    assert contents(tmp_path) == before


JOB = """
import json, os, sys, time, numpy as np, consensus
from consensus.mpi.job import launch
rank, folder, pause = (launch() or [0])[0], sys.argv[1], float(sys.argv[2])
rng = np.random.default_rng(0)
functions = consensus.functions.Logistic(rng.standard_normal((30, 5, 3)), rng.choice([-1, 1], (30, 5)))

def announce(seen, told=[]):
    if not told:
        told.append(open(f"{folder}.{rank}.{os.getpid()}.pid", "w"))
    time.sleep(pause)

result = consensus.solve("path:30", functions, "primal", tau=1e-3, tol=0, max_iter=3000, callback=announce,
                         checkpoint=folder, checkpoint_every=float(sys.argv[3]), resume=True)
if rank == 0:
    counts = [repr(result.communication), len(result.history)]
    print(json.dumps([result.status, result.resumed_from, result.x.tolist(), *counts]))
"""


def wait_until(happened):
    deadline = time.monotonic() + 100
    while not happened():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def saved_iteration(folder):
    manifest = folder / "checkpoint.json"
    return json.loads(manifest.read_text())["content"]["progress"]["iteration"] if manifest.exists() else 0


def iterating_processes(folder, ranks):
    wait_until(lambda: len(list(folder.parent.glob("*.pid"))) == ranks)
    found = sorted(folder.parent.glob("*.pid"))
    for path in found:
        path.unlink()
    return [int(path.name.split(".")[-2]) for path in found]


def unbroken(tmp_path, ranks):
    (tmp_path / "whole").mkdir()
    return json.loads(python("-c", JOB, tmp_path / "whole" / "saved", 0, 600, ranks=ranks).stdout)


@pytest.mark.ranks
@pytest.mark.slow
def test_repeated_kills_lose_nothing(tmp_path):
    rng, folder = np.random.default_rng(0), tmp_path / "saved"
    for attempt in range(6):
        before, job = saved_iteration(folder), start("-c", JOB, folder, 0.0005, 0, ranks=2)
        victim = iterating_processes(folder, 2)[rng.integers(2)]
        if attempt % 2:  # on a busy machine every kill might otherwise precede the first save
            wait_until(lambda before=before: saved_iteration(folder) > before)
        time.sleep(rng.uniform(0, 0.08))
        os.kill(victim, signal.SIGKILL)
        assert finish(job).returncode != 0
        assert saved_iteration(folder) >= before
    _, resumed_from, *outcome = json.loads(python("-c", JOB, folder, 0, 0, ranks=2).stdout)
    assert resumed_from >= 3
    assert outcome == unbroken(tmp_path, 2)[2:]
    assert len(list(folder.iterdir())) == 3


@pytest.mark.ranks
def test_signals_save_and_any_rank_count_continues(tmp_path):
    folder = tmp_path / "saved"
    for ranks, number in ((2, signal.SIGUSR1), (None, signal.SIGINT), (3, signal.SIGTERM)):
        job = start("-c", JOB, folder, 0.002, 600, ranks=ranks)
        os.kill(iterating_processes(folder, ranks or 1)[-1], number)
        assert json.loads(finish(job).stdout)[0] == "interrupted"
    _, resumed_from, x, *counts = json.loads(python("-c", JOB, folder, 0, 600).stdout)
    _, _, expected, *expected_counts = unbroken(tmp_path, None)
    assert resumed_from >= 3
    assert x == pytest.approx(expected, rel=1e-10)
    assert counts == expected_counts


CHANGES = {
    "swapped targets": lambda changed: F.Absolute(np.eye(2), [3e5 + changed, 3e5 + 1 - changed]),
    "a far bound": lambda changed: F.SquaredL2(1, [1, 2]) + F.Box(0, 1e9 + changed),
    "an equation": lambda changed: F.AffineSet([[1, 1 + 1e-14 * changed]], [1]),
    "swapped rows": lambda changed: F.LeastSquares(sparse.csr_array(np.eye(2)[:: 1 - 2 * changed]), [0, 0]),
}


@pytest.mark.parametrize("name", CHANGES)
def test_any_change_to_a_built_in_function_is_refused(name, tmp_path):
    def run(changed):
        functions = [CHANGES[name](0), CHANGES[name](changed), None]
        return consensus.solve("path:3", functions, tol=0, max_iter=5, checkpoint=tmp_path, resume=True)

    run(0)
    assert run(0).resumed_from == 5
    with pytest.raises(consensus.InputError, match="node 1 has other data"):
        run(1)


@pytest.mark.ranks
def test_standardized_data_resume_on_other_ranks(tmp_path):
    flags = (
        f"-m consensus solve --graph ring:6 --data sklearn:wine --standardize --json --checkpoint {tmp_path}"
    )
    python(*flags.split(), "--max-iter", 9, ranks=3)
    assert json.loads(python(*flags.split(), "--resume").stdout)["resumed_from"] == 9
