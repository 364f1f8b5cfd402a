"""Recognizes a problem: built-in functions by their arrays, and all functions by how they behave."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from consensus.arrays import Array
from consensus.hashing import mixed, row_hashes
from consensus.methods.statistics import LocalProblem
from consensus.problem.composite import Composite

#: Wide enough for another rank count's rounding.
TOLERANCE = 1e-11
#: Another version of a numerical solver may give a prox that differs by this many times its accuracy.
SOLVER_DRIFT = 100


def marks_of(f: Composite) -> Array:
    """Return positive sums for each node, which change with any of its parameters."""
    stream = np.random.default_rng(0)
    columns = []
    for size in (1e-3, 1.0, 1e3):
        point = np.tile(size * stream.standard_normal(f.dim), (f.count, 1))
        weights = stream.uniform(1, 2, f.dim)
        values = np.zeros(f.count)
        moves = np.zeros(f.count)
        for term in f.terms:
            if term.constrains and term.role == "loss":
                moves += term.lengths(point).sum(axis=1)
            elif term.constrains:
                moves += np.abs(term.proxes(point, 1.0)) @ weights
            else:
                values += np.abs(f.only(lambda other, term=term: other is term).values(point))  # type: ignore[misc]
        columns += [values, moves]
    return np.column_stack(columns)


def fingerprints(problem: LocalProblem) -> Array:
    with np.errstate(all="ignore"):
        marks = problem.g.each(marks_of)
        smooth = np.zeros_like(marks) if problem.h is None else problem.h.each(marks_of)
    start = np.abs(problem.x0 + np.abs(problem.x0) / 2) @ np.linspace(1, 2, problem.g.dim)
    return np.column_stack([marks, smooth, start])


def hashes(problem: LocalProblem) -> Array:
    total = row_hashes(problem.x0)
    for number, part in enumerate((problem.g, problem.h)):
        for rows, term in part.terms() if part else ():
            total[rows] += mixed(term.hashes(), number)
    return total


def drift_of(problem: LocalProblem) -> float:
    """Return how far the marks may differ, where a prox comes from a numerical solver."""
    accuracies = (
        term.accuracy(piece.x0[rows])[0]
        for piece in problem.pieces
        for rows, term in piece.g.terms()
        if term.role == "other"
    )
    return SOLVER_DRIFT * max(accuracies, default=0.0)


def first_mismatch(saved: Mapping[str, Array], current: Mapping[str, Array], drift: float) -> int | None:
    marks = saved["fingerprints"], current["fingerprints"]
    same = np.isclose(*marks, rtol=max(TOLERANCE, drift), atol=drift, equal_nan=True).all(axis=1)
    same &= saved.get("hashes", current["hashes"]) == current["hashes"]  # format 1 has none
    return None if same.all() else int(same.argmin())
