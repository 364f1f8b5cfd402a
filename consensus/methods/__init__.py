"""The methods, one short file each."""

from __future__ import annotations

from consensus.errors import unknown
from consensus.methods.accelerated import Accelerated
from consensus.methods.admm import Admm
from consensus.methods.base import Method
from consensus.methods.baseline import AcceleratedPdhg, Pdhg
from consensus.methods.dgd import Dgd
from consensus.methods.gradient_tracking import GradientTracking
from consensus.methods.nids import Nids
from consensus.methods.pg_extra import PgExtra
from consensus.methods.preconditioned import Preconditioned
from consensus.methods.primal import Primal
from consensus.methods.randomized import Randomized

__all__ = ["METHODS", "AcceleratedPdhg", "Method", "Pdhg", "Primal", "find_method"]

_PAPER = (Primal, Pdhg, Accelerated, AcceleratedPdhg, Randomized)
_RIVALS = (Dgd, PgExtra, Nids, GradientTracking, Admm)
METHODS: dict[str, type[Method]] = {method.name: method for method in (Preconditioned, *_PAPER, *_RIVALS)}


def find_method(method: str | type[Method]) -> type[Method]:
    if isinstance(method, type) and issubclass(method, Method):
        return method
    name = str(method).strip().lower().replace("_", "-")
    if name not in METHODS:
        raise unknown("method", method, METHODS)
    return METHODS[name]
