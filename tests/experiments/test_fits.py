"""Fits from the command line against scikit-learn and CVXPY."""

import json

import cvxpy as cp
import numpy as np
import pytest
from sklearn import datasets, linear_model
from support import python, relative

X, Y = datasets.load_diabetes(scaled=False, return_X_y=True)
DIABETES = "solve --graph karate --data sklearn:diabetes_raw --json"
TIGHT = {"tol": 1e-14, "max_iter": 10**6}


def fitted(run):
    assert (run.status, run.json["status"]) == (0, "converged")
    return [*run.json["x"], run.json["intercept"]]


def theirs(model):
    return np.r_[model.coef_.ravel(), model.intercept_]


@pytest.mark.parametrize(
    ("flags", "model"),
    [
        ("", linear_model.LinearRegression()),
        ("--l2 30 --split sorted", linear_model.Ridge(30)),
        ("--l2 30 --no-intercept --split random", linear_model.Ridge(30, fit_intercept=False)),
        ("--l1 2210", linear_model.Lasso(5, **TIGHT)),
        ("--l1 442 --l2 1326", linear_model.ElasticNet(4, l1_ratio=0.25, **TIGHT)),
    ],
)
def test_regression(flags, model, cli):
    assert relative(fitted(cli(f"{DIABETES} {flags}")), theirs(model.fit(X, Y))) < 1e-7


@pytest.mark.parametrize("sparse", [False, True])
def test_standardized_fits_are_reported_in_the_datas_units(sparse, cli, tmp_path):
    ridge = linear_model.Ridge(50).fit((X - X.mean(axis=0)) / X.std(axis=0), Y)
    slopes, path = ridge.coef_ / X.std(axis=0), str(tmp_path / "rows")
    datasets.dump_svmlight_file(X, Y, path)
    run = cli(f"{DIABETES} --l2 50 --standardize", *["--data", path] * sparse)
    assert relative(fitted(run), np.r_[slopes, ridge.intercept_ - slopes @ X.mean(axis=0)]) < 1e-7


def test_logistic(cli):
    model = linear_model.LogisticRegression(C=0.5, solver="newton-cholesky", tol=1e-13)
    run = cli("solve --graph ring:9 --data sklearn:breast_cancer --loss logistic --l2 2 --json")
    assert relative(fitted(run), theirs(model.fit(*datasets.load_breast_cancer(return_X_y=True)))) < 1e-7
    assert run.json["positive_class"] == "1"


@pytest.mark.parametrize("method", ["primal", "preconditioned"])
@pytest.mark.parametrize("loss", ["hinge", "absolute", "huber"])
def test_nonsmooth_losses(loss, method, cli, tmp_path):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((60, 4))
    y = A @ [2, -1, 0, 0] + 0.5 + rng.standard_normal(60)
    y = np.sign(y) if loss == "hinge" else y
    np.save(tmp_path / "rows.npy", np.c_[A, y])
    w, c = cp.Variable(4), cp.Variable()
    t = A @ w + c
    rows = {"hinge": cp.pos(1 - cp.multiply(y, t)), "absolute": cp.abs(t - y), "huber": cp.huber(t - y) / 2}[
        loss
    ]
    best = cp.Problem(cp.Minimize(cp.sum(rows) + 2 * cp.norm1(w) + 1.5 * cp.sum_squares(w))).solve(
        cp.CLARABEL
    )
    run = cli(
        f"solve --graph ring:5 --loss {loss} --method {method} --l1 2 --l2 3 --json --data",
        tmp_path / "rows.npy",
    )
    assert relative(fitted(run), np.r_[w.value, c.value]) < 1e-5
    assert run.json["objective"] == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(
    ("flags", "sums"),
    [
        ("--drop site", [14, 3, 4]),
        ("--drop site --split sorted", [3, 9, 9]),
        ("--split-by site", [4, 16, 1]),
    ],
)
def test_who_gets_which_row(flags, sums, write, cli):
    """The order is 0, 1, 2 although node 2 lies in the middle. One primal step shows each node's rows."""
    graph = write("graph.txt", "0 2\n2 1\n")
    data = write("rows.csv", "site,a,y\n1,1,9\n1,1,5\n1,1,2\n2,1,1\n0,1,4\n")
    counts = [1, 3, 1] if "split-by" in flags else [2, 2, 1]
    run = cli(
        f"solve --no-intercept --tau 1 --tol 0 --max-iter 1 --json {flags} --graph", graph, "--data", data
    )
    local = np.array(sums) / (1 + np.array(counts))
    assert run.json["x"] == pytest.approx([local.mean()])
    assert run.json["disagreement"] == pytest.approx(np.abs(local - local.mean()).max())


def test_more_nodes_than_rows(write, cli):
    run = cli("solve --graph ring:20 --json --data", write("rows.csv", "a,y\n0,1\n1,3\n2,5\n"))
    assert fitted(run) == pytest.approx([2, 1])


AUDITED = """
import sys, consensus.cli
from consensus.mpi.job import launch
def audit(event, arguments):
    if event == "open" and str(arguments[0]).endswith(".shard"):
        assert str(arguments[0]).endswith(f"/{launch()[0]}.shard")
sys.addaudithook(audit)
sys.exit(consensus.cli.main())
"""


@pytest.mark.ranks
def test_each_rank_opens_only_its_own_shard(tmp_path, cli):
    for node, rows in enumerate(np.array_split(np.c_[X, Y], 3)):
        np.savetxt(tmp_path / f"{node}.shard", rows, delimiter=",")
    flags = "solve --graph path:3 --l2 5 --standardize --json --data"
    job = python("-c", AUDITED, *flags.split(), tmp_path / "{node}.shard", ranks=3)
    spread, whole = json.loads(job.stdout), cli(flags, "sklearn:diabetes_raw").json
    assert relative(spread["x"], whole["x"]) < 1e-9
    assert spread["communication"] == cli(flags, tmp_path / "{node}.shard").json["communication"]
    assert spread["communication"]["reductions"] == whole["communication"]["reductions"] + 2
