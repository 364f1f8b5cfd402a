"""What a node knows. Add built-ins with `+`; give their arrays a leading node axis to stack them."""

from typing import TYPE_CHECKING

from consensus.lazy import exports as _exports

if TYPE_CHECKING:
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
else:
    __getattr__, __dir__ = _exports(
        globals(),
        {
            "Function": "functions.base:Function",
            "FromCvxpy": "functions.cvx:FromCvxpy",
            "Absolute": "functions.losses:Absolute",
            "Hinge": "functions.losses:Hinge",
            "Huber": "functions.losses:Huber",
            "LeastSquares": "functions.losses:LeastSquares",
            "Logistic": "functions.losses:Logistic",
            "Poisson": "functions.losses:Poisson",
            "L1": "functions.penalties:L1",
            "Distance": "functions.penalties:Distance",
            "ElasticNet": "functions.penalties:ElasticNet",
            "GroupL1": "functions.penalties:GroupL1",
            "Linear": "functions.penalties:Linear",
            "Quadratic": "functions.penalties:Quadratic",
            "SquaredL2": "functions.penalties:SquaredL2",
            "Zero": "functions.penalties:Zero",
            "AffineSet": "functions.sets:AffineSet",
            "Ball": "functions.sets:Ball",
            "Box": "functions.sets:Box",
            "HalfSpace": "functions.sets:HalfSpace",
            "Polyhedron": "functions.sets:Polyhedron",
            "Simplex": "functions.sets:Simplex",
            "FromJax": "functions.smooth:FromJax",
            "FromTorch": "functions.smooth:FromTorch",
            "Smooth": "functions.smooth:Smooth",
            "Softmax": "functions.softmax:Softmax",
            "TorchModel": "functions.torch_model:TorchModel",
        },
    )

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
