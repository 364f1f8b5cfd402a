"""What `solve` pays for its verdict: its overall rounds beside those of `compare`, on the suite of rivals.py.

python benchmarks/verdict.py
"""

from statistics import geometric_mean

import networkx as nx
from common import print_table
from joblib import Parallel, delayed
from rivals import CASES, MODELS, compared, lasso_weight

from consensus.driver.options import Options
from consensus.driver.placed import solve_placed
from consensus.driver.setup.placement import Placement
from consensus.errors import muted
from consensus.experiments.model import Model, ModelSpec
from consensus.formats.graphs import load_graph
from consensus.mpi.team import Team

ACCURACY = 1e-6


def rounds(method, model, standardize, split, graph):
    """Return the rounds of `compare`, of `solve`, and of one sum. Neither pays for preparing the data."""
    l1 = lasso_weight(standardize) if model == "lasso" else 0.0
    spec = ModelSpec(**MODELS[model], l1=l1, standardize=standardize, split=split)
    (outcome,) = compared(spec, graph, [method], ACCURACY, 5000)
    with muted():
        inputs = Model(Placement(Team(), graph), spec, keep_whole=True).inputs
        options = Options(tol=ACCURACY, progress=False).with_method(method)
        result = solve_placed(Placement(Team(), graph), inputs, options)
    assert outcome.reached and result.status == "converged"
    radius = nx.radius(nx.from_scipy_sparse_array(load_graph(graph).adjacency))
    return outcome.overall_rounds, result.communication.overall_rounds, 2 * radius


def rows():
    for method in ("preconditioned", "relay"):
        found = dict(zip(CASES, Parallel(2)(delayed(rounds)(method, *case) for case in CASES), strict=True))
        for model in ("ridge", "lasso", "logistic", "all"):
            own = [figures for case, figures in found.items() if model in (case[0], "all")]
            outside, whole, _ = (geometric_mean(column) for column in zip(*own, strict=True))
            sums = max((solved - stopped) / one_sum for stopped, solved, one_sum in own)
            yield (
                f"`{method}`, {model}",
                f"{outside:.0f}",
                f"{whole:.0f}",
                f"{whole / outside:.2f}",
                f"{sums:.1f}",
            )


if __name__ == "__main__":
    print_table(["method and cases", "`compare`", "`solve`", "ratio", "sums more, at most"], rows())
