"""Decentralized convex optimization on MPI, with one neighbour exchange per iteration."""

from consensus.mpi import startup as _early  # noqa: F401  # isort: skip
from typing import TYPE_CHECKING

from consensus.lazy import exports as _exports
from consensus.mpi.job import guard_script as _guard_script
from consensus.version import __version__

if TYPE_CHECKING:
    from consensus import couplings, functions
    from consensus.checking.checks import check_method
    from consensus.driver.average import average
    from consensus.driver.result import Result, Status
    from consensus.driver.solve import solve
    from consensus.driver.solver import Solver
    from consensus.errors import ConsensusError, InputError
    from consensus.experiments.compare import compare
    from consensus.experiments.comparison import Comparison
    from consensus.experiments.design import design
    from consensus.experiments.fitted import load_model
    from consensus.experiments.synthetic import synthetic
    from consensus.linear import solve_composite, solve_linear
    from consensus.methods import Method
    from consensus.studies.runner import study
else:
    __getattr__, __dir__ = _exports(
        globals(),
        {
            "check_method": "checking.checks:check_method",
            "average": "driver.average:average",
            "Result": "driver.result:Result",
            "Status": "driver.result:Status",
            "solve": "driver.solve:solve",
            "Solver": "driver.solver:Solver",
            "ConsensusError": "errors:ConsensusError",
            "InputError": "errors:InputError",
            "compare": "experiments.compare:compare",
            "Comparison": "experiments.comparison:Comparison",
            "design": "experiments.design:design",
            "load_model": "experiments.fitted:load_model",
            "synthetic": "experiments.synthetic:synthetic",
            "solve_composite": "linear:solve_composite",
            "solve_linear": "linear:solve_linear",
            "Method": "methods:Method",
            "study": "studies.runner:study",
        },
    )

__all__ = [
    "Comparison",
    "ConsensusError",
    "InputError",
    "Method",
    "Result",
    "Solver",
    "Status",
    "__version__",
    "average",
    "check_method",
    "compare",
    "couplings",
    "design",
    "functions",
    "load_model",
    "solve",
    "solve_composite",
    "solve_linear",
    "study",
    "synthetic",
]

_guard_script()
