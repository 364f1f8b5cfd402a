"""The kernels against plain formulas, and against their twins. CI runs this with and without them."""

import json
import os
import shutil
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from support import python

from consensus import arrays, kernels
from consensus.problem.rows import SparseRows

compiled = pytest.mark.skipif(not kernels.IN_USE, reason="the kernels are not in use")
CAN_BUILD = shutil.which("cc") and Path(sysconfig.get_path("include"), "Python.h").exists()
LAYOUTS = {
    "plain": lambda a: a,
    "by columns": np.asfortranarray,
    "reversed": lambda a: a[::-1].copy()[::-1],
    "strided": lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
    "other byte order": lambda a: a.astype(a.dtype.newbyteorder()),
}


@pytest.mark.skipif(not CAN_BUILD or os.environ.get("CONSENSUS_KERNELS") == "0", reason="no kernels wanted")
def test_a_machine_with_a_compiler_has_the_kernels():
    assert kernels.STATE == "compiled" and type(arrays.times) is type(len)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("n", "i", "j"), [(1, 1, 1), (3, 5, 11), (4, 8, 3), (0, 2, 2), (2, 9, 300)])
def test_products_in_any_layout(layout, n, i, j):
    rng = np.random.default_rng(0)
    M, u, v, w, c = (LAYOUTS[layout](rng.random(s)) for s in [(n, i, j), (n, i), (n, j), (n, j), (n, 1)])
    moved = LAYOUTS[layout](v.copy())
    arrays.relax(moved, w, 1.8)
    for found, expected in [
        (arrays.times(M, v), (M * v[:, None]).sum(axis=2)),
        (arrays.times(M[:1], v), (M[:1] * v[:, None]).sum(axis=2)),
        (arrays.times(c, v), c * v),
        (arrays.transposed_times(M, u), (M * u[:, :, None]).sum(axis=1)),
        (arrays.affine(M, u, v), (M * v[:, None]).sum(axis=2) + u),
        (arrays.dots(v, w), (v * w).sum(axis=1)),
        (arrays.plus_multiple(v, 0.3, w), v + 0.3 * w),
        (arrays.plus_multiple(v, 2, w[:1]), v + 2 * w[:1]),
        (arrays.plus_multiples(v, c, w), v + c * w),
        (arrays.reflected(v, w), 2 * w - v),
        (moved, v + 1.8 * (w - v)),
    ]:
        assert found.shape == expected.shape
        np.testing.assert_allclose(found, expected, rtol=1e-13)


def test_shapes_that_do_not_fit_raise_as_in_numpy():
    for matrices, v in [((3, 8, 8), (3, 9)), ((3, 8, 8), (2, 8))]:
        with pytest.raises(ValueError, match=r"mismatch|broadcast"):
            arrays.times(np.ones(matrices), np.ones(v))
    with pytest.raises(ValueError, match="read-only"):
        arrays.relax(np.broadcast_to(np.ones((2, 2)), (2, 2)), np.ones((2, 2)), 0.5)


def test_an_overflow_reaches_errstate():
    large = np.full((2, 8), 1e200)
    with np.errstate(over="raise"):
        with pytest.raises(FloatingPointError):
            arrays.times(np.full((2, 8, 8), 1e200), large)
        assert np.isfinite(arrays.plus_multiple(large, 2.0, large)).all()


@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_sums_of_runs_and_sparse_grams(index):
    rng = np.random.default_rng(0)
    rows, starts = rng.random((9, 4)), np.array([0, 1, 5, 9], index)
    np.testing.assert_allclose(arrays.run_sums(rows, starts), [p.sum(0) for p in np.split(rows, [1, 5])])
    assert (arrays.run_sums(rows[:0], starts[:2] * 0) == np.zeros((1, 4))).all()
    # Columns are out of order and repeated, and some rows are empty.
    starts = np.r_[0, np.sort(rng.integers(0, 40, 11)), 40].astype(index)
    flat = sparse.csr_array((rng.random(40), rng.integers(0, 6, 40).astype(index), starts), (12, 6))
    dense, weights = flat.toarray().reshape(3, 4, 6), rng.random((3, 4))
    expected = np.einsum("nmi,nm,nmj->nij", dense, weights, dense)
    np.testing.assert_allclose(SparseRows(flat, np.full(3, 4)).gram(weights), expected, rtol=1e-13)


BOTH_WAYS = """
import json, numpy as np, consensus
from consensus import functions as F
from consensus.network.conditions.compression import parse_codec
rng, found = np.random.default_rng(0), {}
rows = rng.standard_normal((40, 13)) * 10.0 ** rng.uniform(-200, 200, (40, 1))
rows[0], rows[1, 2], rows[2, 3] = 0, np.inf, np.nan
for name in "sign bits:1 bits:2 bits:3 bits:5 bits:8 bits:13 bits:32 qsgd:1 qsgd:3".split():
    for fitted, codec in enumerate([parse_codec(name), parse_codec(name).contractive()]):
        with np.errstate(all="ignore"):
            packed = codec.encode(rows, rng.random(rows.shape))
            decoded = codec.decode(packed, 13)
        assert not np.isfinite(decoded[1:3]).any()
        found[f"{name} {fitted}"] = np.delete(packed, [1, 2], 0).tolist(), decoded[3:].tolist()
A = rng.standard_normal((6, 12, 4))
y = np.sign(A @ rng.standard_normal(4) + rng.standard_normal((6, 12)))
for name, f, options in [
    ("lasso", F.LeastSquares(A, y) + F.L1(1), {}),
    ("logistic", F.Logistic(A, y), {}),
    ("logistic in a box", F.Logistic(A, y) + F.L1(0.1) + F.Box(-0.4, 1), {"x0": np.full(4, 9.0)}),
    ("poisson, diagonal", F.Poisson(A, y + 1), {"metric": "diagonal"}),
    ("hinge", F.Hinge(A, y) + F.SquaredL2(0.3), {}),
    ("huber, exactly", F.Huber(A, y, 0.3), {"method": "primal"}),
    ("coded", F.Logistic(A, y), {"compress": "bits:2", "faults": "loss:0.2"}),
]:
    result = consensus.solve("ring:6", f, max_iter=30, tol=0, **options)
    found[name] = result.communication.overall_bytes, result.local.tolist()
print(json.dumps(found))
"""


@compiled
def test_kernels_and_twins_send_the_same_bytes_and_take_the_same_steps():
    runs = [python("-c", BOTH_WAYS, env={"CONSENSUS_KERNELS": setting}) for setting in "10"]
    assert all(run.returncode == 0 for run in runs), runs
    ours, twins = (json.loads(run.stdout) for run in runs)
    assert len(ours) == 27
    for name, (sent, values) in twins.items():
        assert ours[name][0] == sent, name
        np.testing.assert_allclose(ours[name][1], values, rtol=1e-8, err_msg=name)


@compiled
def test_kernels_that_were_built_from_other_sources_are_not_used(tmp_path):
    shutil.copytree(Path(kernels.__file__).parents[1], tmp_path / "consensus")
    with open(tmp_path / "consensus/kernels/kernel.h", "a") as header:
        header.write("\n")
    assert (
        "install again"
        in python("-c", "from consensus import kernels; print(kernels.STATE)", cwd=tmp_path).stdout
    )
