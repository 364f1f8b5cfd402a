"""A PyTorch module and a node's own data, as a function of the module's weights."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from consensus.arrays import Array
from consensus.errors import InputError, import_extra, unknown
from consensus.functions.base import Sum
from consensus.functions.torch_data import as_tensors, caller, mapped, row_count
from consensus.problem.foreign import Batch, Foreign
from consensus.problem.meter import read

Reduction = Literal["mean", "sum"]
Loss = Callable[[Any, Any], Any]
#: By what PyTorch's losses declare.
DECLARED: dict[object, Reduction] = {"mean": "mean", "batchmean": "mean", "sum": "sum"}
#: The rounding that two sums of the same numbers may differ by, in half precision too.
ROUNDING = 0.02


def _declared(loss: Loss) -> Reduction | None:
    """Return the reduction that a loss has as an attribute, or as the default of an argument."""
    try:
        argument = inspect.signature(loss).parameters.get("reduction")
    except (TypeError, ValueError):
        argument = None
    return DECLARED.get(str(getattr(loss, "reduction", argument and argument.default)))


def _copied(torch: Any, module: Any) -> Any:
    """Return a deep copy, also of layers that hold a weight computed from others, as pruned ones do."""
    held = (own for layer in module.modules() for own in vars(layer).values() if torch.is_tensor(own))
    return copy.deepcopy(module, {id(own): own.detach().clone() for own in held if not own.is_leaf})


class _TorchModel:
    """Its copy of the module is loaded anew for each call, so nodes may share it."""

    def __init__(self, module: Any, loss: Loss, inputs: Any, targets: Any, reduction: str | None) -> None:
        torch = self._torch = import_extra("torch", "torch", "TorchModel")
        if not isinstance(module, torch.nn.Module) or not callable(loss):
            raise InputError(
                "TorchModel takes a torch.nn.Module, a function loss(outputs, targets), and the data"
            )
        if any(map(torch.nn.parameter.is_lazy, module.parameters())):
            raise InputError("the module has lazy layers without weights: call it once on some inputs first")
        if reduction not in (None, "mean", "sum"):
            raise unknown("reduction", reduction, ("mean", "sum"))
        if reduction and _declared(loss) not in (None, reduction):
            raise InputError(f"the loss declares a {_declared(loss)}, not a {reduction}: leave out reduction")
        self.reduction = reduction or _declared(loss)
        self._module = _copied(torch, module)
        self._loss = loss
        self._weights = [own for own in self._module.parameters() if own.requires_grad]
        if len({own.dtype for own in self._weights}) != 1:
            raise InputError("TorchModel needs a module with weights to train, all of one type")
        self._layers = list(self._module.modules())
        self._given_modes = self._modes = [layer.training for layer in self._layers]
        # Over all rows nothing may be random. Only the layers that normalize by their batch keep their mode.
        self._steady_modes = [layer.training and hasattr(layer, "running_mean") for layer in self._layers]
        self.first_weights = self._flat(self._weights)
        self.first_buffers = self._flat(list(self._module.buffers()))
        #: Those of the node that has last been trained through this object.
        self._trained_buffers: Array | None = None
        self.dim = len(self.first_weights)
        self._data = tuple(as_tensors(torch, own, self._weights[0]) for own in (inputs, targets))
        self.rows = row_count(*self._data)
        self._call = caller(module, self._data[0])
        self._require_one_number()

    def _require_one_number(self) -> None:
        try:
            self(self.first_weights, np.arange(min(self.rows, 8)))
        except (RuntimeError, ValueError, TypeError, IndexError, KeyError) as error:
            raise InputError(
                f"TorchModel's loss(module(inputs), targets) must give one number: {error}"
            ) from None

    @property
    def is_sum(self) -> bool:
        return self.reduction == "sum"

    @property
    def _latest_buffers(self) -> Array:
        return self.first_buffers if self._trained_buffers is None else self._trained_buffers

    def _flat(self, tensors: list[Any]) -> Array:
        numbers = np.empty(sum(own.numel() for own in tensors))
        for own, part in zip(tensors, self._views(numbers, tensors), strict=True):
            part.copy_((own.to_dense() if own.is_sparse else own).detach())
        return numbers

    def _fill(self, tensors: list[Any], numbers: Array) -> None:
        flat = np.require(numbers, float, ["C", "W"]).ravel()
        for own, part in zip(tensors, self._views(flat, tensors), strict=True):
            own.data.copy_(part)

    def _views(self, numbers: Array, tensors: list[Any]) -> Iterator[Any]:
        """Yield the stretch of the numbers that belongs to each tensor, in its shape."""
        first = 0
        for own in tensors:
            last = first + own.numel()
            yield self._torch.from_numpy(numbers[first:last].reshape(own.shape))
            first = last

    def _load(self, x: Array, buffers: Array, modes: list[bool]) -> None:
        self._fill(self._weights, x)
        if len(buffers):
            self._fill(list(self._module.buffers()), buffers)
        if modes != self._modes:
            self._modes = modes
            for layer, mode in zip(self._layers, modes, strict=True):
                layer.training = mode

    def _load_steady(self, x: Array) -> None:
        self._load(
            x, self.first_buffers, self._steady_modes if self.rows > 1 else [False] * len(self._layers)
        )

    def _value(self, rows: Array | None) -> Any:
        inputs, targets = self._data
        if rows is not None:
            index = self._torch.from_numpy(rows)
            inputs, targets = (mapped(lambda own: own[index], data) for data in self._data)
        return self._loss(self._call(self._module, inputs), targets)

    def _gradient(self, rows: Array | None) -> Array:
        """Return the gradient that these rows give for all."""
        rows = None if rows is None or len(rows) == self.rows else rows
        factor = self.rows / len(rows) if rows is not None and self._adds_rows else 1.0
        read(self.rows if rows is None else len(rows))
        with self._torch.enable_grad():
            value = self._value(rows) if factor == 1 else factor * self._value(rows)
            slopes = self._torch.autograd.grad(value, self._weights, materialize_grads=True)
        return self._flat(list(slopes))

    @cached_property
    def _adds_rows(self) -> bool:
        """Whether the loss is a sum.

        One that says nothing must prove it, by doubling when all rows come twice.
        """
        if self.reduction is not None:
            return self.is_sum
        with self._torch.no_grad():
            probe = _copied(self._torch, self._module).eval()
            outputs, targets = self._call(probe, self._data[0]), self._data[1]
            once = float(self._loss(outputs, targets))
            try:
                doubled = (
                    mapped(lambda own: self._torch.cat([own, own]), data) for data in (outputs, targets)
                )
                ratio = float(self._loss(*doubled)) / once
            except (RuntimeError, TypeError, ValueError, IndexError, ZeroDivisionError):
                ratio = np.nan
        if not min(abs(ratio - 1), abs(ratio - 2)) < ROUNDING:
            raise InputError(
                "a batch needs to know how TorchModel's loss joins its rows: pass reduction='mean' or 'sum'"
            )
        return ratio > 1.5

    def __call__(self, x: Array, rows: Array | None = None) -> float:
        self._load_steady(x)
        with self._torch.no_grad():
            return float(self._value(rows)) if self.rows else 0.0

    def grad(self, x: Array) -> Array:
        self._load_steady(x)
        return self._gradient(None) if self.rows else np.zeros(self.dim)

    def sampled_grad(self, x: Array, rows: Array) -> Array:
        """Return the gradient from some rows, in evaluation mode."""
        self._load(x, self._latest_buffers, [False] * len(self._layers))
        return self._gradient(rows)

    def train(self, x: Array, batch: Batch) -> Array:
        """Return the gradient of a step of training, in the module's own mode.

        What the module writes into its weights and buffers goes into `x` and the batch's buffers.
        """
        self._load(x, batch.buffers, self._given_modes)
        loaded = self._versions()
        with self._seeded(batch.seed):
            gradient = self._gradient(batch.rows)
        if len(batch.buffers):
            batch.buffers[:] = self._flat(list(self._module.buffers()))
            self._trained_buffers = batch.buffers
        if self._versions() != loaded and x.flags.writeable:
            rounded = self._torch.from_numpy(x.copy()).to(self._weights[0].dtype).double().numpy()
            x += self._flat(self._weights) - rounded
        return gradient

    def _versions(self) -> list[tuple[int, int]]:
        return [(own.data_ptr(), own._version) for own in self._weights]

    @contextmanager
    def _seeded(self, seed: int) -> Iterator[None]:
        """Seed the generator of the weights' device, and leave the caller's stream as it was."""
        torch, device = self._torch, self._weights[0].device
        if device.type == "cpu":
            before = torch.get_rng_state()
            torch.default_generator.manual_seed(seed)
            yield
            torch.set_rng_state(before)
            return
        with torch.random.fork_rng([device], device_type=device.type):
            torch.manual_seed(seed)
            yield

    def module_at(self, x: Array) -> Any:
        """Return a copy of the module with these weights, in evaluation mode."""
        is_trained = self._trained_buffers is not None
        self._load(x, self._latest_buffers, self._steady_modes)
        module = _copied(self._torch, self._module)
        if not is_trained and self.rows > 1 and any(self._steady_modes):
            for layer in (layer for layer in module.modules() if layer.training):
                layer.momentum = 1.0  # one pass over all rows then sets the statistics
            with self._torch.no_grad():
                self._call(module, self._data[0])
            for own, given in zip(module.modules(), self._layers, strict=True):
                if own.training:
                    own.momentum = given.momentum
        return module.eval()


class TorchModel(Sum):
    """loss(module(inputs), targets), as a function of the module's weights. Needs the `torch` extra.

    The module is copied, and a run starts from its weights. Under `batch` it is used in its own mode, and
    each node keeps its own buffers. Unless the loss is convex in the weights, solve with convex=False.

    inputs, targets: arrays with a row for each sample, or dicts or tuples of them
    reduction: "mean" or "sum", for a loss that does not declare how it joins its rows

    >>> import torch
    >>> model = TorchModel(torch.nn.Linear(1, 1), torch.nn.MSELoss(), [[0.0], [1.0]], [[1.0], [3.0]])
    >>> result = consensus.solve("ring:3", model, convex=False)
    >>> round(model.to_module(result.x)(torch.tensor([2.0])).item(), 2)
    5.0
    """

    def __init__(
        self, module: Any, loss: Loss, inputs: Any, targets: Any, reduction: Reduction | None = None
    ) -> None:
        self._own = _TorchModel(module, loss, inputs, targets, reduction)
        super().__init__(Foreign(self._own))

    def to_module(self, x: ArrayLike) -> Any:
        """Return a new module with the weights x, in evaluation mode.

        Its buffers are those that this model's node was last trained to. If it has not been trained under
        `batch` in this process, BatchNorm's statistics come from one pass over its rows.
        """
        if np.size(x) != self._own.dim:
            raise InputError(
                f"the module has {self._own.dim:,} weights, and x has {np.size(x):,}: pass a result's x"
            )
        return self._own.module_at(np.array(x, dtype=float))
