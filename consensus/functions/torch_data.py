"""A node's inputs or targets as tensors, which may stand in dicts and tuples."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from consensus.errors import InputError


def mapped(function: Callable[[Any], Any], data: Any) -> Any:
    """Apply a function to each tensor, and keep the structure."""
    if isinstance(data, Mapping):
        return {name: mapped(function, own) for name, own in data.items()}
    if isinstance(data, tuple | list):
        parts = [mapped(function, own) for own in data]
        return type(data)(*parts) if hasattr(data, "_fields") else type(data)(parts)
    return function(data)


def as_tensors(torch: Any, data: Any, like: Any) -> Any:
    """Return the data on the device of the weight `like`, and their floats in its type."""
    if isinstance(data, Mapping):
        return {name: as_tensors(torch, own, like) for name, own in data.items()}
    if _is_several(torch, data):
        parts = [as_tensors(torch, own, like) for own in data]
        return type(data)(*parts) if hasattr(data, "_fields") else type(data)(parts)
    try:
        tensor = torch.as_tensor(data, device=like.device).detach()
    except (TypeError, ValueError, RuntimeError):
        raise InputError(
            f"TorchModel cannot make a tensor of a {type(data).__name__}: give arrays, or dicts or tuples of "
            "them"
        ) from None
    return tensor.to(like.dtype) if tensor.is_floating_point() else tensor


def _is_several(torch: Any, data: Any) -> bool:
    """Tell several arrays from one that is written as a sequence of rows."""
    if not isinstance(data, tuple | list) or not data:
        return False
    if any(isinstance(own, Mapping) or (torch.is_tensor(own) and own.ndim) for own in data):
        return True
    return isinstance(data, tuple) and all(isinstance(own, np.ndarray) for own in data) and data[0].ndim > 1


def row_count(inputs: Any, targets: Any) -> int:
    counts: list[list[int]] = [[], []]
    for own, data in zip(counts, (inputs, targets), strict=True):
        mapped(lambda tensor, own=own: own.append(len(tensor) if tensor.ndim else 1), data)  # type: ignore[misc]
    if len({*counts[0], *counts[1]}) != 1:
        given = [" and ".join(map(str, sorted(set(own)))) for own in counts]
        raise InputError(f"TorchModel has {given[0]} inputs and {given[1]} targets: give one for each")
    return counts[0][0]


def caller(module: Any, inputs: Any) -> Callable[[Any, Any], Any]:
    """Return how to hand such inputs to the module: whole, or spread over its arguments."""
    named = [
        own.name
        for own in inspect.signature(module.forward).parameters.values()
        if own.kind not in (own.VAR_POSITIONAL, own.VAR_KEYWORD)
    ]
    if isinstance(inputs, Mapping) and inputs.keys() <= set(named):
        return lambda module, batch: module(**batch)
    if isinstance(inputs, tuple | list) and len(named) >= len(inputs) > 1:
        return lambda module, batch: module(*batch)
    return lambda module, batch: module(batch)
