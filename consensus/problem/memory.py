"""What the local solvers of a batch of nodes keep from one solve to the next."""

from __future__ import annotations

from typing import Any

from consensus.arrays import Array


class SolverMemory(dict[str, Array]):
    """The solvers' warm starts by name, which a checkpoint saves, and their factors, which it does not."""

    def __init__(self) -> None:
        #: By name, marks of the matrices that were factored, and the factors.
        self.factors: dict[str, tuple[list[Array], Any]] = {}
