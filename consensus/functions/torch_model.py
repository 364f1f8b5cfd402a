"""A PyTorch module and a node's own data, as a function of the module's weights."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from consensus.arrays import Array
from consensus.errors import InputError, import_extra
from consensus.functions.base import Sum
from consensus.problem.foreign import Foreign
from consensus.problem.meter import read


class _TorchModel:
    """The weights of its own copy of the module are views of one flat tensor, so one copy sets them all."""

    def __init__(self, module: Any, loss: Callable[[Any, Any], Any], inputs: Any, targets: Any) -> None:
        torch = self._torch = import_extra("torch", "torch", "TorchModel")
        if not isinstance(module, torch.nn.Module) or not callable(loss):
            raise InputError(
                "TorchModel takes a torch.nn.Module, a function loss(outputs, targets), and the data"
            )
        self.module, self._loss = copy.deepcopy(module).eval(), loss
        self._weights = [own for own in self.module.parameters() if own.requires_grad]
        if len({own.dtype for own in self._weights}) != 1:
            raise InputError("TorchModel needs a module with weights to train, all of one type")
        self._flat = torch.nn.utils.parameters_to_vector(self._weights).detach()
        torch.nn.utils.vector_to_parameters(self._flat, self._weights)
        self.first_weights, self.dim = self._flat.cpu().numpy().astype(float), len(self._flat)
        tensors = (torch.as_tensor(own, device=self._flat.device) for own in (inputs, targets))
        self._inputs, self._targets = (
            own.to(self._flat.dtype) if own.is_floating_point() else own for own in tensors
        )
        if len(self._inputs) != len(self._targets):
            raise InputError(
                f"TorchModel has {len(inputs)} inputs and {len(targets)} targets: give one for each"
            )
        self.rows = len(self._inputs)
        self._sums = bool(self.rows) and self._is_a_sum()

    def _is_a_sum(self) -> bool:
        """A row that is given twice doubles a sum, and leaves a mean as it is."""
        rows = list(range(min(self.rows, 8)))
        try:
            with self._torch.no_grad():
                once, twice = (float(self._value(own)) for own in (rows, 2 * rows))
        except (RuntimeError, ValueError, TypeError, IndexError) as error:
            raise InputError(
                f"TorchModel's loss(module(inputs), targets) must give one number: {error}"
            ) from None
        return abs(twice - 2 * once) < abs(twice - once)

    def _value(self, rows: Any) -> Any:
        return self._loss(self.module(self._inputs[rows]), self._targets[rows])

    def load(self, x: Array) -> None:
        self._flat.copy_(self._torch.from_numpy(np.require(x, requirements="W").ravel()))

    def __call__(self, x: Array) -> float:
        self.load(x)
        with self._torch.no_grad():
            return float(self._value(slice(None))) if self.rows else 0.0

    def grad(self, x: Array) -> Array:
        return self.sampled_grad(x, np.arange(self.rows)) if self.rows else np.zeros(self.dim)

    def sampled_grad(self, x: Array, rows: Array) -> Array:
        torch = self._torch
        self.load(x)
        read(len(rows))
        with torch.enable_grad():
            value = self._value(torch.from_numpy(rows) if len(rows) < self.rows else slice(None))
            value = value * (self.rows / len(rows)) if self._sums else value
            slopes = torch.autograd.grad(value, self._weights, materialize_grads=True)
        return np.asarray(torch.cat([own.reshape(-1) for own in slopes]).cpu().numpy())


class TorchModel(Sum):
    """loss(module(inputs), targets), as a function of the module's weights. Needs the `torch` extra.

    The loss may be a mean over the rows or a sum. The module is copied and used in evaluation mode, and a run
    starts from its weights. Unless the loss is convex in them, solve with convex=False.

    >>> import torch
    >>> model = TorchModel(torch.nn.Linear(1, 1), torch.nn.MSELoss(), [[0.0], [1.0]], [[1.0], [3.0]])
    >>> result = consensus.solve("ring:3", model, convex=False)
    >>> round(model.to_module(result.x)(torch.tensor([2.0])).item(), 2)
    5.0
    """

    def __init__(self, module: Any, loss: Callable[[Any, Any], Any], inputs: Any, targets: Any) -> None:
        self._own = _TorchModel(module, loss, inputs, targets)
        super().__init__(Foreign(self._own))

    def to_module(self, x: ArrayLike) -> Any:
        """A new module with the weights x."""
        if np.size(x) != self._own.dim:
            raise InputError(
                f"the module has {self._own.dim:,} weights, and x has {np.size(x):,}: pass a result's x"
            )
        self._own.load(np.array(x, dtype=float))
        return copy.deepcopy(self._own.module)
