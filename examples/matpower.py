"""Reads a MATPOWER case as a DC model, by the convention of PGLib's baseline.

A line's susceptance is x / (r² + x²). Tap ratios, phase shifts and limits on angles are left out, so the cost
differs from that of MATPOWER's own `rundcopf`.
"""

import re
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

#: A statement that only gives a field its value: a table, a list of names, a number or a word.
PLAIN = r"mpc\.(\w+)\s*=\s*(\[[^\]]*\]|\{[^}]*\}|[-+.\deE]+|'[^']*')\s*(?:;|$)"


class Grid(NamedTuple):
    #: Rows of number, load, area, and whether it is a reference.
    buses: np.ndarray
    #: Rows of bus, least and most output, and the costs per MW², per MW and per hour.
    generators: np.ndarray
    #: Rows of the two buses, the susceptance and the limit, where 0 is no limit.
    lines: np.ndarray


def fields(path):
    text = re.sub("%.*", "", Path(path).read_text(errors="replace")).replace("...\n", " ")
    code = re.sub(
        r"^\s*(function\b.*|end|return);?\s*$", "", re.sub(PLAIN, "", text, flags=re.M), flags=re.M
    ).strip()
    if code:
        sys.exit(
            f"{path} has code that may change its tables ({code.splitlines()[0]}): run it in MATPOWER, and "
            "write the result with savecase"
        )
    return dict(re.findall(PLAIN, text, re.M))


def table(path, given, name):
    rows = [
        row.replace(",", " ").split()
        for row in re.split("[;\n]", given.get(name, "").strip("[]"))
        if row.strip()
    ]
    try:
        return np.array([row + ["0"] * (max(map(len, rows)) - len(row)) for row in rows], float).reshape(
            len(rows), -1
        )
    except ValueError:
        sys.exit(
            f"{path} has no table of plain numbers in mpc.{name}: write the case with MATPOWER's savecase"
        )


def read(path):
    given = fields(path)
    base, bus, gen, cost, line = (
        table(path, given, name) for name in ("baseMVA", "bus", "gen", "gencost", "branch")
    )
    if given.get("dcline", "").strip("[] \t\n"):
        sys.exit(f"{path} has DC lines, which this model leaves out: remove mpc.dcline")
    if (cost[:, 0] != 2).any() or (cost[:, 3] > 3).any():
        sys.exit(f"{path} has costs that are not polynomials of degree 2 at most: convert them")
    costs = [np.r_[np.zeros(3), row[4 : 4 + int(row[3])]][-3:] for row in cost[: len(gen)]]
    bus = bus[bus[:, 1] != 4]  # isolated
    runs = (gen[:, 7] > 0) & np.isin(gen[:, 0], bus[:, 0])
    line = line[(line[:, 10] > 0) & np.isin(line[:, :2], bus[:, 0]).all(axis=1)]
    susceptance = base[0] * line[:, 3] / (line[:, 2] ** 2 + line[:, 3] ** 2)
    return Grid(
        np.column_stack([bus[:, 0], bus[:, 2] + bus[:, 4], bus[:, 6], bus[:, 1] == 3]),
        np.column_stack([gen[:, [0, 9, 8]], costs])[runs],
        np.column_stack([line[:, :2], susceptance, line[:, 5]]),
    )
