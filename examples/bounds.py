"""Draws the measured feasibility and objective gap of s^k against the paper's bounds, into bounds.png."""

import numpy as np
from matplotlib.figure import Figure

import consensus
from consensus.linear import feasibility_bound, objective_bounds

rng = np.random.default_rng(0)
A, multiplier = rng.standard_normal((10, 30)), rng.standard_normal(10)
solution = -A.T @ multiplier  # the optimality condition for g = ½‖x‖²
g, b, k = consensus.functions.SquaredL2(), A @ solution, np.arange(1, 3001)
steps = {"tau": 0.3, "lam": 0.99 / np.linalg.norm(A, 2) ** 2}
sizes = {"distance": np.linalg.norm(solution), "multiplier": np.linalg.norm(multiplier)}

result = consensus.solve_linear(g, A, b, **steps, path=k)
residuals = [np.linalg.norm(A @ point.average - b) for point in result.path]
gaps = [abs(g(point.average) - g(solution)) for point in result.path]
curves = {
    "‖A s − b‖": (residuals, feasibility_bound(k, **steps, **sizes)),
    "|g(s) − g*|": (gaps, np.abs(objective_bounds(k, **steps, **sizes)).max(axis=0)),
}

figure = Figure((8, 3.5), layout="constrained")
for axes, (title, (measured, bound)) in zip(figure.subplots(1, 2), curves.items(), strict=True):
    axes.loglog(k, measured, label="measured")
    axes.loglog(k, bound, "--", label="bound")
    axes.set(title=title, xlabel="iteration k")
    axes.legend()
figure.savefig("bounds.png")
print(result.status, "and wrote bounds.png")
