"""Decentralized convex optimization on MPI, with one neighbour exchange per iteration."""

from consensus import functions
from consensus.driver.result import Result, Status
from consensus.driver.solve import solve
from consensus.errors import ConsensusError, InputError
from consensus.experiments.compare import compare
from consensus.linear import solve_composite, solve_linear
from consensus.methods import Method
from consensus.network.world import guard_script as _guard_script
from consensus.studies import study

__version__ = "0.1.0"
__all__ = [
    "ConsensusError",
    "InputError",
    "Method",
    "Result",
    "Status",
    "compare",
    "functions",
    "solve",
    "solve_composite",
    "solve_linear",
    "study",
]

_guard_script()
