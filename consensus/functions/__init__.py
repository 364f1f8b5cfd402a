"""What a node knows. Add built-ins with `+`; give their arrays a leading node axis to stack them."""

from consensus.functions.base import Function
from consensus.functions.cvx import FromCvxpy
from consensus.functions.losses import Absolute, Hinge, Huber, LeastSquares, Logistic, Poisson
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
from consensus.functions.sets import AffineSet, Ball, Box, HalfSpace, Polyhedron, Simplex
from consensus.functions.smooth import FromJax, FromTorch, Smooth
from consensus.functions.softmax import Softmax
from consensus.functions.torch_model import TorchModel

__all__ = [
    "L1",
    "Absolute",
    "AffineSet",
    "Ball",
    "Box",
    "Distance",
    "ElasticNet",
    "FromCvxpy",
    "FromJax",
    "FromTorch",
    "Function",
    "GroupL1",
    "HalfSpace",
    "Hinge",
    "Huber",
    "LeastSquares",
    "Linear",
    "Logistic",
    "Poisson",
    "Polyhedron",
    "Quadratic",
    "Simplex",
    "Smooth",
    "Softmax",
    "SquaredL2",
    "TorchModel",
    "Zero",
]
