"""Robots find the orientations along their paths, from measured turns between poses, in 2-D or 3-D.

This is the chordal relaxation: min ½ Σ ‖R_j − R_i R_ij‖², where the pose with the least id has R = I. In 2-D
the first row of R says all, so it alone is solved for. The measurements' covariances are not used. Each robot
holds one stretch of the poses, and shares those that another robot's measurements touch.

python examples/pose_graph.py [FILE.g2o] [PICTURE.png]
"""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial.transform import Rotation

import consensus
from consensus.couplings import Shared
from consensus.functions import LeastSquares


class Measured(NamedTuple):
    """For each measurement: its two poses, counted from 0, and the move and the rotation between them."""

    ends: np.ndarray
    moves: np.ndarray
    turns: np.ndarray

    @property
    def shape(self):
        """The rows and columns of R that are solved for."""
        return (3, 3) if self.turns.shape[1] == 3 else (1, 2)


def planar(angles):
    return Rotation.from_rotvec(np.outer(angles, [0, 0, 1])).as_matrix()[:, :2, :2]


def read(path):
    rows = [
        words
        for words in map(str.split, Path(path).read_text().splitlines())
        if words[:1] and words[0].startswith("EDGE")
    ]
    kinds = sorted({words[0] for words in rows})
    if kinds not in (["EDGE_SE2"], ["EDGE_SE3:QUAT"]):
        sys.exit(
            f"{path} has {' and '.join(kinds) or 'no edges'}: give one with EDGE_SE2 or EDGE_SE3:QUAT alone"
        )
    is_planar = kinds == ["EDGE_SE2"]
    try:
        ids = [int(word) for words in rows for word in words[1:3]]  # too large for a float
        values = np.array([words[3 : 6 if is_planar else 10] for words in rows], float)
        turns = planar(values[:, 2]) if is_planar else Rotation.from_quat(values[:, 3:]).as_matrix()
    except (ValueError, IndexError):
        sys.exit(f"{path} has an edge that is cut short, or that is not made of numbers: mend it")
    place = {pose: number for number, pose in enumerate(sorted(set(ids)))}
    ends = np.reshape([place[pose] for pose in ids], (-1, 2))
    if (
        connected_components(sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(len(place),) * 2))[
            0
        ]
        > 1
    ):
        sys.exit(f"no measurements tie some poses of {path} to the first: give each part a file of its own")
    return Measured(ends, values[:, : turns.shape[1]], turns)


def laps(count=3, length=60, seed=0):
    """Return made-up measurements of laps around a circle, where each lap recognizes places of the last."""
    pairs = [(i, i + 1) for i in range(count * length - 1)]
    pairs += [(i, i + length) for i in range(0, (count - 1) * length, 10)]
    noise = 0.01 * np.random.default_rng(seed).standard_normal(len(pairs))
    apart = np.diff(pairs)[:, 0]
    return Measured(
        np.array(pairs), np.outer(apart == 1, [1.0, 0.0]), planar(2 * np.pi / length * apart + noise)
    )


def equations(measured):
    """Return a sparse A and b, and the names of A's columns: a pose, and a row and a column of its R."""
    poses, ends = np.unique(measured.ends, return_inverse=True)
    starts, stops = ends.reshape(-1, 2).T
    rows, columns = measured.shape
    size, each = rows * columns, np.arange(len(starts) + 1)
    shape = (len(starts) * size, len(poses) * size)
    turned = np.array([np.kron(np.eye(rows), turn.T) for turn in measured.turns])
    same = np.broadcast_to(np.eye(size), turned.shape)
    A = (
        sparse.bsr_array((same, stops, each), shape=shape)
        - sparse.bsr_array((turned, starts, each), shape=shape)
    ).tocsr()
    A.eliminate_zeros()
    known = size * (poses[0] == 0)
    names = [(pose, *entry) for pose in poses[poses > 0].tolist() for entry in np.ndindex(rows, columns)]
    return A[:, known:], -A[:, :known] @ np.eye(rows, columns).ravel()[:known], names


def problem(measured, robots):
    owners = measured.ends[:, 0] * robots // (measured.ends.max() + 1)
    parts = [equations(Measured(*(own[owners == robot] for own in measured))) for robot in np.unique(owners)]
    return [LeastSquares(A, b) for A, b, _ in parts], Shared([names for *_, names in parts])


def draw(measured, result, path):
    """Draw the path from above, by adding up the moves between one pose and the next."""
    from matplotlib import pyplot

    R = np.zeros((measured.ends.max() + 1, *measured.shape))
    R[0] = np.eye(*measured.shape)
    R[tuple(np.transpose(result.variables))] = result.x
    if measured.shape == (1, 2):
        R = planar(np.arctan2(-R[:, 0, 1], R[:, 0, 0]))
    steps = np.diff(measured.ends)[:, 0] == 1
    places = np.einsum("kij,kj->ki", R[measured.ends[steps, 0]], measured.moves[steps]).cumsum(axis=0)
    figure, axes = pyplot.subplots(figsize=(4, 4), layout="constrained")
    for robot, own in enumerate(np.array_split(places, 5)):
        axes.plot(own[:, 0], own[:, 1], label=f"robot {robot}")
    axes.set_aspect("equal")
    axes.legend()
    figure.savefig(path)


if __name__ == "__main__":
    files = [name for name in sys.argv[1:] if not name.endswith(".png")]
    measured = read(files[0]) if files else laps()
    functions, shared = problem(measured, robots=5)
    result = consensus.solve(None, functions, coupling=shared)
    if result.leads:
        print(result.status, f"after {result.communication.overall_rounds} rounds, at {result.objective:.9g}")
        for path in sys.argv[1 + len(files) :]:
            draw(measured, result, path)
