"""DC optimal power flow by area. An area knows its own grid, and shares the angles on its border.

python examples/power_flow.py [CASE.m [AREAS.csv]] [--areas COUNT | --areas buses] [PICTURE.png]

CASE.m is a MATPOWER file with polynomial costs. The model follows PGLib's convention: it has no tap ratios,
phase shifts or limits on angles. The areas are the file's, those of AREAS.csv with its rows of bus and area,
or as many as `--areas` asks for.
"""

import argparse
import sys

import numpy as np
from matpower import Grid, read
from scipy import sparse
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import eigsh

import consensus
from consensus.couplings import Shared
from consensus.functions import AffineSet, Box, Linear, Polyhedron, SquaredL2


def small_grid():
    """Return a made-up ring of 9 buses in 3 areas."""
    buses = [(bus, 40.0 + 5 * bus, bus // 3, bus == 0) for bus in range(9)]
    generators = [(3 * area, 0, 400, 0.02, 15.0 + 10 * area, 0) for area in range(3)]
    lines = [(bus, (bus + 1) % 9, 1000, 120.0) for bus in range(9)]
    return Grid(*map(np.array, (buses, generators, lines)))


def matches(numbers, among):
    """Return the sparse matrix with a 1 where a number equals one of `among`."""
    order = np.argsort(among)
    rows = np.flatnonzero(np.isin(numbers, among))
    columns = order[np.searchsorted(among[order], numbers[rows])]
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(numbers), len(among)))


def split(grid, count):
    """Return an area for each bus, by halving the grid again and again along its Fiedler vector."""
    buses = grid.buses[:, 0]
    joined = matches(grid.lines[:, 0], buses).T @ matches(grid.lines[:, 1], buses)
    joined = (joined + joined.T).tocsr()

    def areas(rows, count):
        if count == 1 or len(rows) <= max(count, 2):
            return [rows] if count == 1 else list(rows[:, None])
        # A little noise on the diagonal makes the vector unique, even where a cut has left islands.
        draws = np.random.default_rng(0).random(len(rows))
        matrix = laplacian(joined[rows][:, rows]) + sparse.diags_array(1e-6 * draws)
        fiedler = eigsh(matrix.tocsc(), 2, sigma=0, v0=draws)[1][:, 1]
        order = rows[np.argsort(fiedler * np.sign(fiedler @ draws), kind="stable")]
        middle = len(rows) * (count // 2) // count
        return areas(order[:middle], count // 2) + areas(order[middle:], count - count // 2)

    found = np.zeros(len(buses))
    for area, rows in enumerate(areas(np.arange(len(buses)), count)):
        found[rows] = area
    return found


def area_problem(buses, generators, lines):
    """The variables are the generators' outputs, then the angles of its own buses and those next door."""
    numbers = np.flatnonzero(np.isin(generators[:, 0], buses[:, 0]))
    generators = generators[numbers]
    lines = lines[np.isin(lines[:, :2], buses[:, 0]).any(axis=1)]
    angles = np.union1d(lines[:, :2], buses[:, 0])
    ends = matches(lines[:, 0], angles) - matches(lines[:, 1], angles)
    flows = sparse.diags_array(lines[:, 2]) @ ends
    leaving = matches(buses[:, 0], angles) @ ends.T @ flows
    balance = sparse.hstack([matches(generators[:, 0], buses[:, 0]).T, -leaving], "csr")
    free = np.where(np.isin(angles, buses[buses[:, 3] > 0, 0]), 0, np.inf)
    function = (
        SquaredL2(np.r_[2 * generators[:, 3], 0 * angles])
        + Linear(np.r_[generators[:, 4], 0 * angles])
        + Box(np.r_[generators[:, 1], -free], np.r_[generators[:, 2], free])
        + AffineSet(balance, buses[:, 1])
    )
    if len(rated := np.flatnonzero(lines[:, 3] > 0)):
        limited = sparse.hstack([sparse.csr_array((len(rated), len(numbers))), flows[rated]])
        function += Polyhedron(sparse.vstack([limited, -limited], "csr"), np.tile(lines[rated, 3], 2))
    return function, [*(f"generator {n}" for n in numbers), *(f"angle {bus:.0f}" for bus in angles)]


def problem(buses, generators, lines):
    areas = [area_problem(buses[buses[:, 2] == area], generators, lines) for area in np.unique(buses[:, 2])]
    return [function for function, _ in areas], Shared([names for _, names in areas])


def given_grid(files, areas):
    grid = read(files[0]) if files else small_grid()
    for path in files[1:]:
        area_of = dict(np.loadtxt(path, delimiter=",", ndmin=2))
        if missing := set(grid.buses[:, 0]) - area_of.keys():
            sys.exit(f"{path} gives bus {min(missing):.0f} no area: add a row for it")
        grid.buses[:, 2] = [area_of[bus] for bus in grid.buses[:, 0]]
    if areas and (files[1:] or not (areas == "buses" or (areas.isdigit() and int(areas)))):
        sys.exit("--areas takes a count or the word buses, in place of a file of areas")
    if areas:
        grid.buses[:, 2] = grid.buses[:, 0] if areas == "buses" else split(grid, int(areas))
    return grid


def draw(lines, result, path):
    from matplotlib import pyplot

    angle = dict(zip(result.variables, result.x, strict=True))
    flows = [b * (angle[f"angle {i:.0f}"] - angle[f"angle {j:.0f}"]) for i, j, b, _ in lines]
    figure, axes = pyplot.subplots(figsize=(7, 3), layout="constrained")
    axes.bar(range(len(lines)), lines[:, 3], color="0.85", label="limit")
    axes.bar(range(len(lines)), np.abs(flows), label="flow")
    axes.set(xlabel="line", ylabel="MW")
    axes.legend()
    figure.savefig(path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("files", nargs="*")
    parser.add_argument("--areas")
    arguments = parser.parse_intermixed_args()
    pictures = [name for name in arguments.files if name.endswith(".png")]
    grid = given_grid([name for name in arguments.files if name not in pictures], arguments.areas)
    functions, shared = problem(*grid)
    result = consensus.solve(None, functions, coupling=shared, tol=1e-6)
    if result.leads:
        cost = result.objective + grid.generators[:, 5].sum()
        print(result.status, f"at a cost of {cost:,.2f} per hour, without taps, shifts or angle limits")
        if result.status == "converged":
            prices = np.concatenate([own[0] for own in result.multipliers.values()])
            print(f"nodal prices in this rank's areas: {prices.min():.2f} to {prices.max():.2f} per MWh")
        for path in pictures:
            draw(grid.lines, result, path)
