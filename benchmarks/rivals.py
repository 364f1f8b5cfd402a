"""Untuned `preconditioned` against the best tuned rival in each case.

python benchmarks/rivals.py [--cap 5000] [--jobs 2] [--only standardized|raw|nonsmooth]
python benchmarks/rivals.py --files A1A W8A    # logistic regression on these LIBSVM files
"""

import argparse
import itertools
from pathlib import Path
from statistics import geometric_mean

import numpy as np
from common import print_table
from joblib import Parallel, delayed
from sklearn import datasets

import consensus
from consensus.driver.options import Options
from consensus.driver.placement import Placement
from consensus.errors import muted
from consensus.experiments.compare import options_by_method, run_all
from consensus.experiments.model import Model, ModelSpec
from consensus.experiments.outcome import Outcome
from consensus.experiments.reference import reference_for
from consensus.mpi.team import Team

GRAPHS = ("ring:32", "grid:6x6", "karate", "star:32", "barbell:12,4", "regular:32,degree=4,seed=1")
#: The last is of second order.
RIVALS = ("primal", "relaxed-admm", "apapc", "nids", "pg-extra", "gradient-tracking", "newton-gossip")
MODELS = {
    "ridge": {"data": "sklearn:diabetes_raw", "l2": 1.0},
    "lasso": {"data": "sklearn:diabetes_raw"},
    "logistic": {"data": "sklearn:breast_cancer", "loss": "logistic", "l2": 1.0},
    "hinge": {"data": "sklearn:breast_cancer", "loss": "hinge", "l2": 1.0},
    "absolute": {"data": "sklearn:diabetes_raw", "loss": "absolute", "l2": 1.0},
}
CASES = list(
    itertools.product(("ridge", "lasso", "logistic"), (True, False), ("contiguous", "sorted"), GRAPHS)
)


def lasso_weight(standardize: bool) -> float:
    """2% of the weight at which every coefficient vanishes."""
    features, targets = datasets.load_diabetes(scaled=False, return_X_y=True)
    features = (features - features.mean(axis=0)) / (features.std(axis=0) if standardize else 1)
    return 0.02 * float(np.abs(features.T @ targets).max())


def fitted(
    model: str, standardize: bool, split: str, graph: str, methods: list[str], accuracy: float, cap: int
) -> list[Outcome]:
    """One case of the suite, with every method tuned that can be."""
    placement, l1 = Placement(Team(), graph), lasso_weight(standardize) if model == "lasso" else 0.0
    runs = options_by_method(Options(max_iter=cap, accuracy=accuracy, tune=True, progress=False), methods)
    with muted():
        spec = ModelSpec(**MODELS[model], l1=l1, standardize=standardize, split=split)
        fit = Model(placement, spec, keep_whole=True)
        return run_all(runs, placement, fit.inputs, reference_for(fit, placement, accuracy)).outcomes


def outcomes_of(
    model: str, standardize: bool, split: str, graph: str, rivals: tuple[str, ...], accuracy: float, cap: int
) -> list[Outcome]:
    """`preconditioned` first, which the search leaves untuned."""
    placement, methods = Placement(Team(), graph), ["preconditioned", *rivals]
    if model.startswith("median"):
        points = 1 + np.random.default_rng(0).standard_normal((placement.total, int(model.split()[-1])))
        median = consensus.functions.Distance(points)
        return consensus.compare(
            graph, median, methods, accuracy=accuracy, tune=True, max_iter=cap, progress=False
        ).outcomes
    return fitted(model, standardize, split, graph, methods, accuracy, cap)


def advantage(ours: Outcome, others: list[Outcome], cost: str) -> float:
    """The best rival's cost over ours. Where no rival finishes, the cheapest capped run counts."""
    ran = [o for o in others if o.reached] or [o for o in others if o.status == "max_iter"]
    if cost == "seconds":
        return min(o.seconds + o.setup_seconds for o in ran) / (ours.seconds + ours.setup_seconds)
    return min(getattr(o, cost) for o in ran) / getattr(ours, cost)


def cell(outcomes: list[Outcome], cap: int) -> str:
    """Ours, the best first-order rival, and the second-order one if it takes the problem."""
    ours, *first, second = outcomes
    best = min((o for o in first if o.reached), key=lambda o: o.exchanges, default=None)
    parts = [f"{ours.exchanges:,}", f"{best.exchanges:,} {best.method}" if best else f"> {cap:,}"]
    return " / ".join([*parts, f"{second.exchanges:,}" if second.reached else "-"])


def smooth(pool: Parallel, cap: int, features: str) -> None:
    cases = [case for case in CASES if features == ("standardized" if case[1] else "raw")]
    results = dict(
        zip(cases, pool(delayed(outcomes_of)(*case, RIVALS, 1e-6, cap) for case in cases), strict=True)
    )
    rows = [
        [model, "standardized" if scaled else "raw", split, *(cell(results[case], cap) for case in group)]
        for (model, scaled, split), group in itertools.groupby(cases, lambda case: case[:3])
    ]
    print_table(["problem", "features", "split", *GRAPHS], rows)
    summary = []
    for order, rivals in (("first", slice(1, -1)), ("second", slice(-1, None))):
        usable = [case for case in cases if order == "first" or results[case][-1].reached]
        for cost in ("exchanges", "bytes", "seconds"):
            gains = {case: advantage(results[case][0], results[case][rivals], cost) for case in usable}
            lost, worst = sum(gain < 1 for gain in gains.values()), min(gains, key=gains.get)
            figures = (
                f"{geometric_mean(gains.values()):.2f}",
                f"{gains[worst]:.2f}",
                f"{lost} of {len(gains)}",
            )
            summary.append([order, cost, *figures, " ".join(map(str, worst))])
    print_table(["order", "cost", "geometric mean", "least", "a rival wins", "the least is on"], summary)
    print("preconditioned fell short in", sum(not results[case][0].reached for case in cases), "cases")


def standardized(pool: Parallel, cap: int) -> None:
    smooth(pool, cap, "standardized")


def raw(pool: Parallel, cap: int) -> None:
    smooth(pool, cap, "raw")


def on_file(path: str, method: str, cap: int) -> Outcome:
    """The rows in random order on grid:4x4, with l2 = 1 and no intercept."""
    placement, options = Placement(Team(), "grid:4x4"), Options(max_iter=cap, tune=True, progress=False)
    fit = Model(
        placement, ModelSpec(path, loss="logistic", l2=1.0, intercept=False, split="random"), keep_whole=True
    )
    reference = reference_for(fit, placement, 1e-6)
    return run_all([options.with_method(method)], placement, fit.inputs, reference).outcomes[0]


def on_files(pool: Parallel, cap: int, paths: list[str]) -> None:
    methods = ("preconditioned", "relaxed-admm", "apapc", "newton-gossip")
    for path in paths:
        found = pool(delayed(on_file)(path, method, cap) for method in methods)
        rows = [
            [o.method, o.status, f"{o.exchanges:,}", f"{o.bytes / 48e6:.2f}", f"{o.seconds:.2f}"]
            for o in found
        ]
        print_table([Path(path).name, "status", "exchanges", "MB per directed link", "seconds"], rows)


def nonsmooth(pool: Parallel, cap: int) -> None:
    models = ("hinge", "absolute", "median, d = 2", "median, d = 10")
    found = pool(
        delayed(outcomes_of)(m, True, "contiguous", g, ("primal",), 1e-4, cap) for m in models for g in GRAPHS
    )
    cells = [" / ".join(f"{'' if o.reached else '> '}{o.exchanges:,}" for o in pair) for pair in found]
    print_table(
        ["problem", *GRAPHS], ([m, *cells[i * len(GRAPHS) :][: len(GRAPHS)]] for i, m in enumerate(models))
    )
    worst = max(ours.exchanges / primal.exchanges if ours.reached else np.inf for ours, primal in found)
    print(f"at worst {worst:.2f} times the exchanges of tuned primal")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cap", type=int, default=5000, help="iterations after which a run is given up")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--only", choices=("standardized", "raw", "nonsmooth"))
    parser.add_argument("--files", nargs="+")
    arguments = parser.parse_args()
    if arguments.files:
        on_files(Parallel(arguments.jobs), arguments.cap, arguments.files)
    for suite in () if arguments.files else (standardized, raw, nonsmooth):
        if arguments.only in (None, suite.__name__):
            suite(Parallel(arguments.jobs), arguments.cap)
