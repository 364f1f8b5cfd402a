"""Checkpoints of earlier formats."""

from __future__ import annotations

from typing import Any

import numpy as np

from consensus.arrays import Array
from consensus.methods.state import State

#: Format 1's keys for `preconditioned`, as format 2 has them.
PRECONDITIONED = {
    "curvature": "metric.curvature",
    "balance": "metric.balancing.factor",
    "last_x": "metric.balancing.anchor",
    "sent": "metric.balancing.sent",
}
#: Format 2's keys were paths of attributes.
KEYS = {
    **{f"metric.{name}": f"metric {name}" for name in ("curvature", "point", "choice")},
    **{f"metric.balancing.{name}": f"balancing {name}" for name in ("factor", "anchor", "sent")},
    **{f"metric.blending.{name}": f"factors {name}" for name in ("told", "heard")},
    **{f"satellites.{name}": f"prox {name}" for name in ("forces", "stiffness", "anchor")},
    **{f"z.{name}": f"multipliers {name}" for name in ("held", "newest", "copy", "alpha", "encoded")},
    **{f"network.links.{name}": f"network {name}" for name in ("round", "memory")},
    **dict.fromkeys(("restarts.means", "node_restarts.means"), "node means"),
    "edge_restarts.means": "edge means",
    "satellites.force_anchors": "prox force anchors",
    "metric.factors": "edge factors",
    "network.links.reviewed": "network review",
    "network.blurs": "network blurred",
    "network.channel.tally.counts": "edge counts",
}
#: They watched the corrections by reductions, and hold nothing that a run needs.
DROPPED = ("z.energy", "z.least", "z.window", "z.due")


def migrated(content: dict[str, Any], values: dict[str, Any], arrays: dict[str, Array]) -> State:
    if content["version"] == 1:
        values = _from_version_1(content["problem"]["method"], content["numbers"], arrays)
    if content["version"] <= 2:
        values = {KEYS.get(key, key): value for key, value in values.items() if key not in DROPPED}
        if counts := values.get("edge counts"):  # they had no column for the stopping signal
            arrays[counts["array"]] = np.pad(arrays[counts["array"]], ((0, 0), (0, 1)))
        for entry in values["network memory"]["dict"] if content["problem"].get("asynchronous") else ():
            entry["tuple"][0] = entry["tuple"][0].replace("late", "held")
    return State(values, arrays)


def _from_version_1(method: str, numbers: dict[str, float], arrays: dict[str, Array]) -> dict[str, Any]:
    """Convert format 1, which held a method's public numbers and its public arrays with a row per node."""
    values: dict[str, Any] = dict(numbers)
    if "iteration" in values:
        values["_own_iteration"] = values.pop("iteration")
    if method != "preconditioned":
        return values | {name: {"array": name} for name in arrays}
    means = [name for name in ("mean_z", "mean_w") if name in arrays]
    values |= {PRECONDITIONED.get(name, name): {"array": name} for name in arrays if name not in means}
    return values | {"restarts.means": {"list": [{"array": name} for name in means]}}
