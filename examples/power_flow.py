"""DC optimal power flow by area. An area knows its own grid, and shares the angles on its border.

python examples/power_flow.py [CASE.m [AREAS.csv]] [PICTURE.png]

CASE.m is a MATPOWER file with polynomial costs. AREAS.csv has rows of bus and area, to replace the file's.
"""

import re
import sys
from pathlib import Path

import numpy as np

import consensus
from consensus.couplings import Shared
from consensus.functions import AffineSet, Box, Polyhedron, Quadratic


def read(path):
    """Buses: number, load, area, is the reference. Generators: bus, limits, costs. Lines: ends, b, limit."""
    text = re.sub("%.*", "", Path(path).read_text())
    base = float(re.search(r"mpc\.baseMVA\s*=\s*([\d.]+)", text)[1])

    def table(name):
        rows = re.search(rf"mpc\.{name}\s*=\s*\[(.*?)\]", text, re.S)[1]
        return np.array([row.split() for row in re.split("[;\n]", rows) if row.strip()], float)

    bus, gen, cost, line = map(table, ("bus", "gen", "gencost", "branch"))
    if (cost[:, 0] != 2).any() or (cost[:, 3] > 3).any():
        sys.exit(f"{path} has costs that are not polynomials of degree 2 at most: convert them")
    costs = [np.r_[np.zeros(3), row[4 : 4 + int(row[3])]][-3:] for row in cost[: len(gen)]]
    susceptance = base * line[:, 3] / (line[:, 2] ** 2 + line[:, 3] ** 2)
    return (
        np.column_stack([bus[:, 0], bus[:, 2] + bus[:, 4], bus[:, 6], bus[:, 1] == 3]),
        np.column_stack([gen[:, [0, 9, 8]], costs])[gen[:, 7] > 0],
        np.column_stack([line[:, :2], susceptance, line[:, 5]])[line[:, 10] > 0],
    )


def small_grid():
    """A made-up ring of 9 buses in 3 areas."""
    buses = [(bus, 40.0 + 5 * bus, bus // 3, bus == 0) for bus in range(9)]
    generators = [(3 * area, 0, 400, 0.02, 15.0 + 10 * area, 0) for area in range(3)]
    return tuple(map(np.array, (buses, generators, [(bus, (bus + 1) % 9, 1000, 120.0) for bus in range(9)])))


def area_problem(buses, generators, lines):
    """The variables are the generators' outputs, then the angles of its own buses and those next door."""
    numbers = np.flatnonzero(np.isin(generators[:, 0], buses[:, 0]))
    generators, lines = generators[numbers], lines[np.isin(lines[:, :2], buses[:, 0]).any(axis=1)]
    angles = np.unique(lines[:, :2])
    ends = 1.0 * (lines[:, :1] == angles) - (lines[:, 1:2] == angles)
    flows = np.hstack([np.zeros((len(lines), len(numbers))), lines[:, 2:3] * ends])
    made = np.hstack([buses[:, :1] == generators[:, 0], np.zeros((len(buses), len(angles)))])
    leaving = ends[:, np.searchsorted(angles, buses[:, 0])].T @ flows
    free, rated = np.where(np.isin(angles, buses[buses[:, 3] > 0, 0]), 0, np.inf), lines[:, 3] > 0
    function = (
        Quadratic(np.diag(np.r_[2 * generators[:, 3], 0 * angles]), np.r_[generators[:, 4], 0 * angles])
        + Box(np.r_[generators[:, 1], -free], np.r_[generators[:, 2], free])
        + AffineSet(made - leaving, buses[:, 1])
    )
    if rated.any():
        function += Polyhedron(np.vstack([flows[rated], -flows[rated]]), np.tile(lines[rated, 3], 2))
    return function, [*(f"generator {n}" for n in numbers), *(f"angle {bus:.0f}" for bus in angles)]


def problem(buses, generators, lines):
    areas = [area_problem(buses[buses[:, 2] == area], generators, lines) for area in np.unique(buses[:, 2])]
    return [function for function, _ in areas], Shared([names for _, names in areas])


if __name__ == "__main__":
    files = [name for name in sys.argv[1:] if not name.endswith(".png")]
    buses, generators, lines = read(files[0]) if files else small_grid()
    for path in files[1:]:
        area_of = dict(np.loadtxt(path, delimiter=","))
        buses[:, 2] = [area_of[bus] for bus in buses[:, 0]]
    functions, shared = problem(buses, generators, lines)
    result = consensus.solve(None, functions, coupling=shared, tol=1e-6)
    print(result.status, f"at a cost of {result.objective + generators[:, 5].sum():,.2f} per hour")
    for path in sys.argv[1 + len(files) :]:
        from matplotlib import pyplot

        angle = dict(zip(result.variables, result.x, strict=True))
        flows = [b * (angle[f"angle {i:.0f}"] - angle[f"angle {j:.0f}"]) for i, j, b, _ in lines]
        figure, axes = pyplot.subplots(figsize=(7, 3), layout="constrained")
        axes.bar(range(len(lines)), lines[:, 3], color="0.85", label="limit")
        axes.bar(range(len(lines)), np.abs(flows), label="flow")
        axes.set(xlabel="line", ylabel="MW")
        axes.legend()
        figure.savefig(path)
