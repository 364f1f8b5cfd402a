"""Untuned `preconditioned` and `relay` against the best tuned rival in each case.

python benchmarks/rivals.py [--cap 5000] [--jobs 2] [--split contiguous] [--only standardized|raw|nonsmooth]
python benchmarks/rivals.py --files A1A W8A    # logistic regression on these LIBSVM files
python benchmarks/rivals.py --unseen SAMPLES   # on data and graphs that played no part in choosing constants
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
from consensus.driver.setup.placement import Placement
from consensus.errors import muted
from consensus.experiments.compare import options_by_method, run_all
from consensus.experiments.model import Model, ModelSpec
from consensus.experiments.outcome import Outcome
from consensus.experiments.reference import reference_for
from consensus.mpi.team import Team

GRAPHS = ("ring:32", "grid:6x6", "karate", "star:32", "barbell:12,4", "regular:32,degree=4,seed=1")
#: The last is of second order.
RIVALS = ("primal", "relaxed-admm", "apapc", "nids", "pg-extra", "gradient-tracking", "newton-gossip")
SPLITS = ("contiguous", "sorted")
MODELS = {
    "ridge": {"data": "sklearn:diabetes_raw", "l2": 1.0},
    "lasso": {"data": "sklearn:diabetes_raw"},
    "logistic": {"data": "sklearn:breast_cancer", "loss": "logistic", "l2": 1.0},
    "hinge": {"data": "sklearn:breast_cancer", "loss": "hinge", "l2": 1.0},
    "absolute": {"data": "sklearn:diabetes_raw", "loss": "absolute", "l2": 1.0},
}
CASES = list(itertools.product(("ridge", "lasso", "logistic"), (True, False), SPLITS, GRAPHS))


def lasso_weight(standardize: bool) -> float:
    """2% of the weight at which every coefficient vanishes."""
    features, targets = datasets.load_diabetes(scaled=False, return_X_y=True)
    features = (features - features.mean(axis=0)) / (features.std(axis=0) if standardize else 1)
    return 0.02 * float(np.abs(features.T @ targets).max())


def fitted(
    model: str, standardize: bool, split: str, graph: str, methods: list[str], accuracy: float, cap: int
) -> list[Outcome]:
    """One case of the suite, with every method tuned that can be."""
    l1 = lasso_weight(standardize) if model == "lasso" else 0.0
    return compared(
        ModelSpec(**MODELS[model], l1=l1, standardize=standardize, split=split), graph, methods, accuracy, cap
    )


def compared(spec: ModelSpec, graph: str, methods: list[str], accuracy: float, cap: int) -> list[Outcome]:
    runs = options_by_method(Options(max_iter=cap, accuracy=accuracy, tune=True, progress=False), methods)
    with muted():
        fit = Model(placement := Placement(Team(), graph), spec, keep_whole=True)
        return run_all(runs, placement, fit.inputs, reference_for(fit, placement)).outcomes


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


def cells(outcomes: list[Outcome], cap: int) -> list[str]:
    """Our two, the best first-order rival and its name, and the second-order one if it takes the problem."""
    first, second = outcomes[2:-1], outcomes[-1]
    best = min((o for o in first if o.reached), key=lambda o: o.overall_rounds, default=None)
    rival = [f"{best.overall_rounds:,}", best.method] if best else [f"> {cap:,}", "-"]
    ours = (f"{o.overall_rounds:,}" for o in outcomes[:2])
    return [*ours, *rival, f"{second.overall_rounds:,}" if second.reached else "-"]


def summarize(results: dict[tuple, list[Outcome]], cap: int) -> None:
    assert all(found[0].reached and found[1].reached for found in results.values())
    rows = ([" ".join(map(str, case)), *cells(found, cap)] for case, found in results.items())
    print_table(["case", "preconditioned", "relay", "first order", "which", "newton-gossip"], rows)
    costs, summary = ("overall_rounds", "overall_bytes", "seconds"), []
    for column, method in enumerate(("preconditioned", "relay")):
        for order, rivals in (("first", slice(2, -1)), ("second", slice(-1, None))):
            usable = [found for found in results.values() if order == "first" or found[-1].reached]
            gains = [[advantage(found[column], found[rivals], cost) for found in usable] for cost in costs]
            figures = (f"{geometric_mean(own):.2f} ({sum(gain < 1 for gain in own)})" for own in gains)
            summary.append([f"`{method}` against {order} order", len(usable), *figures])
    print_table(["contest", "cases", "rounds", "bytes", "seconds"], summary)


def smooth(pool: Parallel, cap: int, features: str, splits: list[str]) -> None:
    cases = [
        case for case in CASES if features == ("standardized" if case[1] else "raw") and case[2] in splits
    ]
    found = pool(delayed(outcomes_of)(*case, ("relay", *RIVALS), 1e-6, cap) for case in cases)
    summarize(dict(zip(cases, found, strict=True)), cap)


def unseen(pool: Parallel, cap: int, samples: Path) -> None:
    models = {
        "housing_scale": {"l2": 1.0},
        "winequality-red.csv": {"l1": 10.0},
        "heart_scale": {"loss": "logistic", "l2": 1.0},
    }
    cases = list(
        itertools.product(models, ("graphs/Geant2012.gml", "graphs/Abilene.gml", "tree:15", "torus:5x5"))
    )
    specs = {
        name: ModelSpec(str(samples / "data" / name), standardize=True, **more)
        for name, more in models.items()
    }
    found = pool(
        delayed(compared)(
            specs[name],
            str(samples / graph) if "/" in graph else graph,
            ["preconditioned", "relay", *RIVALS],
            1e-6,
            cap,
        )
        for name, graph in cases
    )
    summarize(dict(zip(cases, found, strict=True)), cap)


def on_file(path: str, method: str, cap: int) -> Outcome:
    """The rows in random order on grid:4x4, with l2 = 1 and no intercept."""
    placement, options = Placement(Team(), "grid:4x4"), Options(max_iter=cap, tune=True, progress=False)
    fit = Model(
        placement, ModelSpec(path, loss="logistic", l2=1.0, intercept=False, split="random"), keep_whole=True
    )
    reference = reference_for(fit, placement)
    return run_all([options.with_method(method)], placement, fit.inputs, reference).outcomes[0]


def on_files(pool: Parallel, cap: int, paths: list[str]) -> None:
    methods = ("preconditioned", "relaxed-admm", "apapc", "newton-gossip")
    for path in paths:
        found = pool(delayed(on_file)(path, method, cap) for method in methods)
        rows = [
            [o.method, o.status, f"{o.overall_rounds:,}", f"{o.overall_bytes / 48e6:.2f}", f"{o.seconds:.2f}"]
            for o in found
        ]
        print_table([Path(path).name, "status", "overall rounds", "MB per directed link", "seconds"], rows)


def nonsmooth(pool: Parallel, cap: int) -> None:
    models = ("hinge", "absolute", "median, d = 2", "median, d = 10")
    found = pool(
        delayed(outcomes_of)(m, True, "contiguous", g, ("primal",), 1e-4, cap) for m in models for g in GRAPHS
    )
    cells = [" / ".join(f"{'' if o.reached else '> '}{o.overall_rounds:,}" for o in pair) for pair in found]
    print_table(
        ["problem", *GRAPHS], ([m, *cells[i * len(GRAPHS) :][: len(GRAPHS)]] for i, m in enumerate(models))
    )
    worst = max(
        ours.overall_rounds / primal.overall_rounds if ours.reached else np.inf for ours, primal in found
    )
    print(f"at worst {worst:.2f} times the overall rounds of tuned primal")
    methods = ["edgewise", "edgewise(compress=bits:2,faults=loss:0.3)"]
    pairs = pool(
        delayed(fitted)(m, True, "contiguous", g, methods, 1e-4, cap) for m in models[:2] for g in GRAPHS
    )
    costs = [lossy.overall_rounds / calm.overall_rounds if lossy.reached else np.inf for calm, lossy in pairs]
    print(f"edgewise at bits:2 and loss:0.3, over a perfect network: {min(costs):.2f} to {max(costs):.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cap", type=int, default=5000, help="iterations after which a run is given up")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--only", choices=("standardized", "raw", "nonsmooth"), default="standardized")
    parser.add_argument("--split", nargs="+", choices=SPLITS, default=SPLITS)
    parser.add_argument("--files", nargs="+")
    parser.add_argument("--unseen", type=Path)
    arguments = parser.parse_args()
    pool = Parallel(arguments.jobs)
    if arguments.unseen:
        unseen(pool, arguments.cap, arguments.unseen)
    elif arguments.files:
        on_files(pool, arguments.cap, arguments.files)
    elif arguments.only == "nonsmooth":
        nonsmooth(pool, arguments.cap)
    else:
        smooth(pool, arguments.cap, arguments.only, arguments.split)
