"""What a node knows. Add built-ins with `+`; give their arrays a leading node axis to stack them."""

from consensus.functions.base import Function
from consensus.functions.cvx import FromCvxpy
from consensus.functions.losses import Absolute, Hinge, Huber, LeastSquares, Logistic
from consensus.functions.penalties import (
    L1,
    Distance,
    ElasticNet,
    GroupL1,
    Linear,
    Quadratic,
    SquaredL2,
    Zero,
)
from consensus.functions.sets import AffineSet, Ball, Box, HalfSpace, Simplex

__all__ = [
    "L1",
    "Absolute",
    "AffineSet",
    "Ball",
    "Box",
    "Distance",
    "ElasticNet",
    "FromCvxpy",
    "Function",
    "GroupL1",
    "HalfSpace",
    "Hinge",
    "Huber",
    "LeastSquares",
    "Linear",
    "Logistic",
    "Quadratic",
    "Simplex",
    "SquaredL2",
    "Zero",
]
