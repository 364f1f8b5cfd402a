"""General linear constraints: min g(x) + h(x) subject to x ∈ argmin ‖Ax − b‖."""

from consensus.linear.bounds import feasibility_bound, guaranteed_iterations, objective_bounds
from consensus.linear.composite import solve_composite
from consensus.linear.solve import LinearResult, solve_linear

__all__ = [
    "LinearResult",
    "feasibility_bound",
    "guaranteed_iterations",
    "objective_bounds",
    "solve_composite",
    "solve_linear",
]
