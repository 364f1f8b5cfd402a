"""A cached property whose computation may wait for other processes."""

import functools
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeVar

T = TypeVar("T")


class collective_property(functools.cached_property[T]):
    """Python 3.11 locks a cached property for all instances, and ranks that are threads would deadlock."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        super().__init__(compute)
        self.lock = nullcontext()


def forget_collective_properties(holder: object) -> None:
    """Let each of an object's collective properties be computed again at its next use."""
    for name in list(vars(holder)):
        if isinstance(getattr(type(holder), name, None), collective_property):
            del vars(holder)[name]
