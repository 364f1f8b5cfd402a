"""The options of a run, checked once."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from consensus.errors import InputError, unknown
from consensus.methods import Method, find_method
from consensus.methods.survey import METRICS
from consensus.topology.weights import WEIGHTS

DEFAULT_ITERATIONS = 100_000
STOPPING = ("global", "neighbours")


def require_number(name: str, value: Any, *, zero: bool = False, whole: bool = False) -> None:
    """Refuse anything but None or a finite positive number."""
    if value is None:
        return
    usable = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not usable or value < 0 or (value == 0 and not zero) or (whole and value != int(value)):
        kind = f"a {'whole ' if whole else ''}number {'of at least' if zero else 'above'} 0"
        raise InputError(f"{name} must be {kind}, not {value!r}")


@dataclass(frozen=True)
class Options:
    method: str | type[Method] | None = None
    tau: float | None = None
    lam: float | None = None
    tol: float = 1e-8
    max_iter: int | None = None
    time_limit: float | None = None
    weights: str | None = None
    gamma: float | None = None
    beta: float | None = None
    metric: str | None = None
    seed: int = 0
    stopping: str = "global"
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_every: float = 600.0
    resume: bool = False
    progress: bool = True

    def __post_init__(self) -> None:
        for name in ("tau", "lam", "gamma"):
            require_number(name, getattr(self, name))
        for name in ("tol", "time_limit", "beta", "checkpoint_every", "max_iter", "seed"):
            require_number(name, getattr(self, name), zero=True, whole=name in ("max_iter", "seed"))
        for name, choices in {"weights": WEIGHTS, "metric": METRICS, "stopping": STOPPING}.items():
            if getattr(self, name) not in (None, *choices):
                raise unknown(name, getattr(self, name), choices)
        if self.resume and self.checkpoint is None:
            raise InputError(
                "resume needs the checkpoint's folder: add --checkpoint DIR (checkpoint= in Python)"
            )
        if not self.method_class.synchronous and self.stopping == "neighbours":
            raise InputError(
                f"in {self.method_class.name} most nodes are silent, so no stopping signal can ride on "
                "their messages: use the global stopping test"
            )

    @property
    def method_class(self) -> type[Method]:
        stepped = self.tau is not None or self.lam is not None
        return find_method(self.method or ("primal" if stepped else "preconditioned"))

    @property
    def weighting(self) -> str:
        return self.weights or self.method_class.weights

    def shared(self) -> dict[str, str]:
        """The options that every rank must have alike."""
        values = {field.name: getattr(self, field.name) for field in fields(self) if field.name != "progress"}
        values["method"] = self.method_class.name
        return {name: str(float(v) if isinstance(v, Real) else v) for name, v in values.items()}
