"""A schedule that brings its own weights."""

import numpy as np

import consensus
from consensus.functions import SquaredL2

FIRST = np.array([[0.8, 0.2, 0], [0.2, 0.8, 0], [0, 0, 1]])
SECOND = np.array([[1, 0, 0], [0, 0.3, 0.7], [0, 0.7, 0.3]])
VALUES = np.array([[1.0], [5], [12]])


def mixed(schedule):
    return consensus.solve(
        "path:3", SquaredL2(1, VALUES), "gossip", schedule=schedule, tol=0, max_iter=3
    ).local


def test_mixing_matrices_are_used_as_given():
    np.testing.assert_allclose(mixed([FIRST, SECOND]), FIRST @ SECOND @ FIRST @ VALUES)


def test_other_weights_get_a_note(caplog):
    mixed([2 * FIRST, SECOND])
    assert "give only the edges" in caplog.text
