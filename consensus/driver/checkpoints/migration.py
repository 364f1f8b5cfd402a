"""Checkpoints of earlier formats."""

from __future__ import annotations

from consensus.arrays import Array
from consensus.methods.state import State

PRECONDITIONED = {
    "curvature": "metric.curvature",
    "balance": "metric.balancing.factor",
    "last_x": "metric.balancing.anchor",
    "sent": "metric.balancing.sent",
}


def from_version_1(method: str, numbers: dict[str, float], arrays: dict[str, Array]) -> State:
    """Format 1 held a method's public numbers, and its public arrays with a row per node."""
    values: dict[str, object] = dict(numbers)
    if "iteration" in values:
        values["_own_iteration"] = values.pop("iteration")
    if method != "preconditioned":
        return State(values | {name: {"array": name} for name in arrays}, arrays)
    means = [name for name in ("mean_z", "mean_w") if name in arrays]
    values |= {PRECONDITIONED.get(name, name): {"array": name} for name in arrays if name not in means}
    return State(values | {"restarts.means": {"list": [{"array": name} for name in means]}}, arrays)
