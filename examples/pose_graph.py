"""Robots find the headings along their paths, from measured turns between poses.

This is the chordal relaxation: min ½ Σ ‖r_j − R_ij r_i‖², with r_0 = (1, 0). Each robot holds one stretch
of the poses, and shares those that another robot's measurements touch.

python examples/pose_graph.py [FILE.g2o] [PICTURE.png]
"""

import sys
from pathlib import Path

import numpy as np

import consensus
from consensus.couplings import Shared
from consensus.functions import LeastSquares


def read(path):
    """Rows of i, j, dx, dy and the turn."""
    lines = map(str.split, Path(path).read_text().splitlines())
    return np.array([words[1:6] for words in lines if words[:1] == ["EDGE_SE2"]], float)


def laps(count=3, length=60, seed=0):
    """Made-up measurements of laps around a circle, where each lap recognizes places of the last."""
    pairs = [(i, i + 1) for i in range(count * length - 1)]
    pairs += [(i, i + length) for i in range(0, (count - 1) * length, 10)]
    noise = 0.01 * np.random.default_rng(seed).standard_normal(len(pairs))
    turns = 2 * np.pi / length * np.diff(pairs)[:, 0] + noise
    return np.column_stack([pairs, np.diff(pairs)[:, 0] == 1, 0 * turns, turns])


def equations(measured):
    """A and b, and the names of A's columns."""
    poses, ends = np.unique(measured[:, :2].astype(int), return_inverse=True)
    A = np.zeros((len(measured), 2, len(poses), 2))
    for rows, (i, j), turn in zip(A, ends.reshape(-1, 2), measured[:, 4], strict=True):
        rows[:, j] += np.eye(2)
        rows[:, i] -= [[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]]
    free, known = poses > 0, A[:, :, poses == 0, 0].sum(axis=2)
    names = [(pose, part) for pose in poses[free].tolist() for part in ("cos", "sin")]
    return A[:, :, free].reshape(2 * len(measured), -1), -known.ravel(), names


def problem(measured, robots):
    owners = measured[:, 0] * robots // (measured[:, :2].max() + 1)
    parts = [equations(measured[owners == robot]) for robot in range(robots)]
    return [LeastSquares(A, b) for A, b, _ in parts], Shared([names for *_, names in parts])


if __name__ == "__main__":
    files = [name for name in sys.argv[1:] if not name.endswith(".png")]
    measured = read(files[0]) if files else laps()
    functions, shared = problem(measured, robots=5)
    result = consensus.solve(None, functions, coupling=shared)
    print(result.status, f"after {result.iterations} iterations, at {result.objective:.9g}")
    for path in sys.argv[1 + len(files) :]:
        from matplotlib import pyplot

        r = {(0, "cos"): 1.0, (0, "sin"): 0.0} | dict(zip(result.variables, result.x, strict=True))
        steps = measured[measured[:, 1] == measured[:, 0] + 1]
        headings = np.angle([r[i, "cos"] + 1j * r[i, "sin"] for i in steps[:, 0]])
        places = np.cumsum(np.exp(1j * headings) * (steps[:, 2] + 1j * steps[:, 3]))
        figure, axes = pyplot.subplots(figsize=(4, 4), layout="constrained")
        for robot, own in enumerate(np.array_split(places, 5)):
            axes.plot(own.real, own.imag, label=f"robot {robot}")
        axes.set_aspect("equal")
        axes.legend()
        figure.savefig(path)
