"""What a method declares in its class line, as in `class Mine(Method, has_lam=False)`.

Keywords of the class take no attribute's name, so they can never hide a user's setting.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal, TypeVar

from consensus.errors import unknown

T = TypeVar("T")


@dataclass(frozen=True)
class Traits:
    """A method's abilities. A subclass inherits those that it does not declare again."""

    #: Whether it has a second step.
    has_lam: bool = True
    #: Whether it heeds the option `metric`.
    has_metric: bool = False
    #: Whether its nodes can step at their own pace.
    asynchronous: bool = False
    #: Whether it pushes mass along the edges, and so needs the weights of a directed graph.
    pushes: bool = False
    #: Whether its nodes learn the summed Hessian, so that the stopping test may add it up too.
    sums_hessians: bool = False
    #: Whether its own messages carry the test of optimality, so that the driver makes none.
    judges_itself: bool = False
    #: Whether `tau` may change from one iteration to the next. By default it may in a user's method.
    varying_step: bool | None = None
    #: For a setting whose default is 0, the values at which tuning tries it.
    tried_from_zero: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    #: Under `batch` it carries the samples' noise, removes it, or reads all the rows in any case.
    batches: Literal["noisy", "exact", "unsampled"] = "noisy"
    #: The sweeps between two looks of the stopping test at the motion.
    look_every: int = 25
    #: Where its paper calls a setting by the name of one of our options: from that name to the setting's.
    paper_names: Mapping[str, str] = field(default_factory=dict)
    #: The settings that a user has chosen, which tuning leaves alone.
    fixed: tuple[str, ...] = ()


def declare(method: type, traits: Mapping[str, Any]) -> None:
    """Record the keywords of a class."""
    known = [own.name for own in fields(Traits)]
    for name in traits.keys() - known:
        raise unknown(f"keyword of the class {method.__name__}", name, known)
    method.__traits__ = dict(traits)  # type: ignore[attr-defined]


def traits_of(method: object) -> Traits:
    """Return the traits of a method, or of its class."""
    classes = (method if isinstance(method, type) else type(method)).__mro__
    return Traits(**{k: v for own in reversed(classes) for k, v in vars(own).get("__traits__", {}).items()})


def as_written(method: type[T]) -> type[T]:
    """Return a method's class without the subclasses that only fix its settings."""
    return next(own for own in method.__mro__ if "fixed" not in vars(own).get("__traits__", {}))
