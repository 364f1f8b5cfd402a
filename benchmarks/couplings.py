"""Rounds under each coupling, with set-up counted, against rivals at their best step.

python benchmarks/couplings.py [dispatch] [lasso] [poses] [buses] [areas] [--untuned]

The poses and the grids are read from the folder in CONSENSUS_SAMPLES. Clarabel or LAPACK gives each solution.
"""

import os
import sys
from pathlib import Path

import cvxpy as cp
import networkx as nx
import numpy as np
from common import print_table

import consensus
from consensus.couplings import EdgeCost
from consensus.errors import muted
from consensus.functions import AffineSet, Box, Quadratic

sys.path.append(str(Path(__file__).parents[1] / "examples"))
import dispatch as generators
import network_lasso
import pose_graph
import power_flow

SAMPLES = Path(os.environ.get("CONSENSUS_SAMPLES", "."))
GRIDS = ("case14_ieee", "case24_ieee_rts", "case73_ieee_rts", "case118_ieee")
MOST = 6000
#: A rival is given up after this many times our exchanges.
PATIENCE = 3


def solved(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return problem.value


def dispatch():
    for label, hours, bend in (
        ("1 hour", 1, 1.0),
        ("24 hours", 24, 1.0),
        ("24 hours, nearly linear", 24, 0.01),
    ):
        for graph, nodes in (("ring:32", 32), ("karate", 34), ("grid:6x6", 36)):
            functions, demand = generators.problem(nodes, hours, bend)
            fields = [{k: v.ravel()[0] for t in f.terms for k, v in t.fields.items()} for f in functions]
            a, c, limit = (np.array([[own[k]] for own in fields]) for k in ("weight", "c", "upper"))
            x = cp.Variable((nodes, hours))
            cost = cp.sum(cp.multiply(a / 2, x**2) + cp.multiply(c, x))
            solved(cost, [x >= 0, x <= limit, x.sum(axis=0) == demand.total])
            yield f"{label}, {graph}", graph, functions, demand, x.value.ravel(), 1e-5


def lasso():
    for weight in (0.1, 1, 10):
        functions, pull = network_lasso.problem(14, weight)
        A, b, _ = network_lasso.data(14)
        x, nodes = cp.Variable((196, 3)), np.arange(196).reshape(14, 14)
        i, j = (
            np.r_[nodes[1:].ravel(), nodes[:, 1:].ravel()],
            np.r_[nodes[:-1].ravel(), nodes[:, :-1].ravel()],
        )
        misfit = sum(cp.sum_squares(cp.multiply(A[:, row], x).sum(axis=1) - b[:, row]) for row in (0, 1))
        solved(misfit / 2 + 0.005 * cp.sum_squares(x) + weight * cp.sum(cp.norm(x[i] - x[j], axis=1)))
        yield f"grid:14x14, weight {weight}", "grid:14x14", functions, pull, x.value.ravel(), 1e-4


def poses():
    measured = pose_graph.read(SAMPLES / "poses/CSAIL.g2o")
    for robots in (5, 12):
        functions, shared = pose_graph.problem(measured, robots)
        names = list(dict.fromkeys(name for own in shared.names for name in own))
        A, b, all_names = pose_graph.equations(measured)
        value = dict(zip(all_names, np.linalg.lstsq(A.toarray(), b)[0], strict=True))
        yield f"CSAIL, {robots} robots", None, functions, shared, np.array([value[n] for n in names]), 1e-6


def grids():
    """Each with its optimal outputs and angles."""
    for name in GRIDS:
        buses, plants, lines = power_flow.read(SAMPLES / f"power/pglib_opf_{name}.m")
        output, angle = cp.Variable(len(plants)), cp.Variable(len(buses))
        ends = 1.0 * (lines[:, :1] == buses[:, 0]) - (lines[:, 1:2] == buses[:, 0])
        flow = (lines[:, 2:3] * ends) @ angle
        balance = (buses[:, :1] == plants[:, 0]) @ output - ends.T @ flow == buses[:, 1]
        limits = [output >= plants[:, 1], output <= plants[:, 2], cp.abs(flow) <= lines[:, 3]]
        solved(
            plants[:, 3] @ output**2 + plants[:, 4] @ output, [balance, *limits, angle[buses[:, 3] > 0] == 0]
        )
        yield name.split("_")[0], buses, plants, lines, output.value, angle.value


def buses():
    """A bus holds its generators, its angle and its lines' flows. Across a line, flows and angles match."""
    for name, table, plants, lines, output, angle in grids():
        functions, maps, solution = {}, {}, []
        angle_of = dict(zip(table[:, 0], angle, strict=True))
        for bus, load, _, is_reference in table:
            made, own = plants[:, 0] == bus, lines[(lines[:, :2] == bus).any(axis=1)]
            count, others, free = made.sum(), own[:, :2].sum(axis=1) - bus, 0 if is_reference else np.inf
            rest, rows = np.zeros(1 + len(own)), np.eye(count + 1 + len(own))[count:]
            functions[int(bus)] = (
                Quadratic(np.diag(np.r_[2 * plants[made, 3], rest]), np.r_[plants[made, 4], rest])
                + Box(np.r_[plants[made, 1], -free, -own[:, 3]], np.r_[plants[made, 2], free, own[:, 3]])
                + AffineSet(np.r_[np.ones(count), 0, -np.ones(len(own))][None], [load])
            )
            for other, b, flow in zip(others, own[:, 2], rows[1:], strict=True):
                shown = [np.sign(other - bus) * flow, b * rows[0] - flow / 2]
                maps.setdefault((int(bus), int(other)), []).extend(shown)
            flows = [
                b * (angle_of[bus] - angle_of[other]) for other, b in zip(others, own[:, 2], strict=True)
            ]
            solution += [*output[made], angle_of[bus], *flows]
        graph = nx.Graph()
        graph.add_nodes_from(functions)
        graph.add_edges_from(maps)
        yield name, graph, functions, EdgeCost(Box(0, 0), maps), np.array(solution), 1e-4


def areas():
    for name, table, plants, lines, output, angle in grids():
        if name == "case14":
            table[:, 2] = np.loadtxt(SAMPLES / "power/case14_2areas.csv", delimiter=",")[:, 1]
        if len(set(table[:, 2])) > 1:
            functions, shared = power_flow.problem(table, plants, lines)
            value = {f"generator {k}": own for k, own in enumerate(output)}
            value |= {f"angle {bus:.0f}": own for bus, own in zip(table[:, 0], angle, strict=True)}
            solution = [value[n] for n in dict.fromkeys(n for own in shared.names for n in own)]
            yield f"{name}, {len(functions)} areas", None, functions, shared, np.array(solution), 1e-2


def row(kind, label, graph, functions, coupling, solution, accuracy):
    def cost(method, **options):
        with muted():
            (found,) = consensus.compare(
                graph,
                functions,
                [method],
                coupling=coupling,
                reference=solution,
                accuracy=accuracy,
                **options,
            )
        return found

    def shown(found):
        return f"{found.exchanges:,}" if found.status == "converged" else f"over {found.exchanges:,}"

    ours, rivals = cost("preconditioned", max_iter=MOST), []
    if "--untuned" not in sys.argv:
        names = ["relaxed-admm", *["tracking-admm"] * (kind == "dispatch")]
        rivals = [cost(name, tune=True, max_iter=PATIENCE * ours.exchanges) for name in names]
    return (
        label,
        accuracy,
        shown(ours),
        f"{ours.overall_rounds:,}",
        f"{ours.seconds:.2g}",
        *map(shown, rivals),
    )


if __name__ == "__main__":
    for cases in (dispatch, lasso, poses, buses, areas):
        if cases.__name__ in sys.argv or all(word.startswith("-") for word in sys.argv[1:]):
            head = [cases.__name__, "accuracy", "exchanges", "overall rounds", "seconds"]
            if "--untuned" not in sys.argv:
                head += ["tuned relaxed-admm", *["tuned tracking-admm"] * (cases is dispatch)]
            print_table(head, (row(cases.__name__, *case) for case in cases()))
