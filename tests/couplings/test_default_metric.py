"""Each part of the default's metric saves rounds on the problem that it is for."""

import runpy

import numpy as np
from support import ROOT

import consensus
from consensus import functions as F
from consensus.couplings import Resource, Shared


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_the_motion_corrects_a_curvature_that_misleads():
    functions, demand = example("dispatch")["problem"](8, hours=4, bend=0.001)
    assert consensus.solve("ring:8", functions, coupling=demand, max_iter=1500).status == "converged"


def test_the_unit_of_a_variable_without_a_cost_does_not_matter():
    def iterates(unit):
        functions = [
            F.SquaredL2([1, 0], [centre, 0]) + F.AffineSet([[1, -unit]], [0]) for centre in (1.0, 2.0, 6.0)
        ]
        names = Shared([[f"output {node}", "angle"] for node in range(3)])
        return consensus.solve("path:3", functions, coupling=names, tol=0, max_iter=7).x[0]

    assert abs(iterates(1e3) - iterates(1.0)) < 1e-4


def test_a_codec_follows_a_change_of_the_metric():
    rng = np.random.default_rng(0)
    functions = F.LeastSquares(rng.standard_normal((5, 5, 3)), 3 * rng.standard_normal((5, 5))) + F.Box(-2, 2)
    demand = Resource(rng.random((5, 2, 3)), [-3.0, 1.0])
    plain, coded = (
        consensus.solve("ring:5", functions, coupling=demand, compress=c, max_iter=900)
        for c in (None, "bits:2")
    )
    assert coded.status == "converged" and coded.iterations <= 2 * plain.iterations


def test_relayed_names_in_a_full_metric():
    rng, names = np.random.default_rng(0), [[0, 1, 2], [0, 3], [1, 2, 3], [0, 1, 4]]
    data = [rng.standard_normal((len(own), len(own))) + 3 for own in names]
    result = consensus.solve(
        "path:4", [F.LeastSquares(A, np.ones(len(A))) for A in data], coupling=Shared(names)
    )
    whole = np.vstack([A @ np.eye(5)[own] for A, own in zip(data, names, strict=True)])
    assert np.allclose(result.x, np.linalg.lstsq(whole, np.ones(len(whole)))[0], atol=1e-6)
