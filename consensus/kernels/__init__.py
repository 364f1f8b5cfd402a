"""Loops in C for the places where NumPy's calls cost more than their arithmetic.

They are built at installation if there is a compiler. Each has a twin in NumPy, which says what it computes
and stands in for it. CONSENSUS_KERNELS=0 leaves all work to the twins.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any, TypeVar, cast

from consensus.kernels.build import digest

F = TypeVar("F", bound=Callable[..., Any])


def _load() -> tuple[ModuleType | None, str]:
    if os.environ.get("CONSENSUS_KERNELS") == "0":
        return None, "off, as CONSENSUS_KERNELS is 0"
    try:
        module = import_module("consensus.kernels._compiled")
    except ImportError:
        return None, "not built; small problems run faster if you install again with a C compiler"
    if module.digest != digest():
        return None, "built from older sources; install again"
    return module, "compiled"


_module, STATE = _load()
IN_USE = _module is not None


def compiled(twin: F) -> F:
    """The kernel of the twin's name. It takes no keywords, and hands the twin whatever it is not made for."""
    return twin if _module is None else cast(F, _module.bind(twin.__name__.lstrip("_"), twin))
