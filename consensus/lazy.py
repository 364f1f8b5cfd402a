"""Loads a module when one of its names is first used, since ranks share the file system that holds them."""

from __future__ import annotations

from collections import UserDict
from collections.abc import Callable, Mapping
from importlib import import_module
from importlib.util import find_spec
from typing import Any, TypeVar

T = TypeVar("T")


def load(place: str) -> Any:
    """Return what `module:name` stands for in this package."""
    module, _, name = place.partition(":")
    return getattr(import_module(f"consensus.{module}"), name)


class LazyTable(UserDict[str, T]):
    """A table whose values may be given by their places, and are then loaded when they are looked up."""

    def __init__(self, places: Mapping[str, Any]) -> None:
        super().__init__(places)

    def __getitem__(self, key: str) -> T:
        found = self.data[key]
        value: T = load(found) if isinstance(found, str) else found
        return value


def exports(
    namespace: dict[str, Any], places: Mapping[str, str]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """Return the `__getattr__` and `__dir__` of a package that offers these names, and its modules."""

    def attribute(name: str) -> Any:
        module = f"{namespace['__name__']}.{name}"
        if name not in places and name.isidentifier() and find_spec(module):
            return import_module(module)
        if name not in places:
            raise AttributeError(f"module {namespace['__name__']!r} has no attribute {name!r}")
        return namespace.setdefault(name, load(places[name]))

    return attribute, lambda: sorted({*namespace, *places})
