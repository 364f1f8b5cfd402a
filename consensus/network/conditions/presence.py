"""Which nodes take part at which iteration: planned leaves and joins, and churn."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from consensus.arrays import Array
from consensus.errors import InputError, unknown
from consensus.hashing import mixed, uniform

FORMS = ("leave:NODE,at=ROUND", "join:NODE,at=ROUND", "churn:P,length=N")
KINDS = tuple(form.partition(":")[0] for form in FORMS)
#: Keeps the draws of churn apart from those of other faults with the same seed.
PURPOSE = 2000


class Change(NamedTuple):
    """One node's planned leave or join."""

    #: The iterations that are done before it.
    at: int
    node: str
    kind: str


@dataclass(frozen=True)
class Presence:
    """Under churn, each node misses each spell of `length` iterations with the chance `churn`."""

    changes: tuple[Change, ...] = ()
    churn: float = 0.0
    length: int = 100

    def __bool__(self) -> bool:
        return bool(self.changes or self.churn)

    def words(self) -> list[str]:
        planned = [f"{kind}:{node},at={at}" for at, node, kind in self.changes]
        return planned + [f"churn:{self.churn:.12g},length={self.length}"] * bool(self.churn)

    def with_text(self, text: str) -> Presence:
        kind, _, rest = (piece.strip() for piece in text.partition(":"))
        if (kind := kind.lower()) == "churn":
            return self._with_churn(text, rest)
        match = re.fullmatch(r"(.+?)\s*,\s*at\s*=\s*(\d{1,15})", rest, re.IGNORECASE)
        if match is None:
            raise InputError(
                f"cannot read the fault {text!r}: write it with a whole round, as in {kind}:3,at=50"
            )
        return replace(self, changes=tuple(sorted([*self.changes, Change(int(match[2]), match[1], kind)])))

    def _with_churn(self, text: str, rest: str) -> Presence:
        match = re.fullmatch(
            r"(0?\.\d+|0|\d(?:\.\d+)?e-0*[1-9]\d*)(?:\s*,\s*length\s*=\s*([1-9]\d{0,14}))?", rest.lower()
        )
        if match is None:
            raise InputError(
                f"the fault {text} needs a chance of at least 0 and below 1, and a whole length above 0, "
                "as in churn:0.05,length=100"
            )
        if self.churn:
            raise InputError("faults names churn twice: give it once")
        return replace(self, churn=float(match[1]), length=int(match[2] or Presence.length))

    @property
    def last_planned(self) -> int:
        return self.changes[-1].at if self.changes else 0

    def next_change(self, iteration: int) -> int | None:
        """Return the first iteration after this one at which the nodes may differ."""
        planned = [change.at for change in self.changes if change.at > iteration]
        return min(planned + [(iteration // self.length + 1) * self.length] * bool(self.churn), default=None)

    def positions(self, labels: Array) -> dict[str, int]:
        """Return the positions of the nodes that are named, or refuse a plan that does not fit them."""
        known = {str(label).replace(" ", ""): position for position, label in enumerate(labels.tolist())}
        found = {}
        for name in {change.node for change in self.changes}:
            if name.replace(" ", "") not in known:
                raise unknown("node in faults", name, known)
            found[name] = known[name.replace(" ", "")]
            for one, other in pairwise(change for change in self.changes if change.node == name):
                if one.kind == other.kind or one.at == other.at:
                    raise InputError(
                        f"node {name} cannot {one.kind} at round {one.at} and {other.kind} at round "
                        f"{other.at}: let it leave and join in turn"
                    )
        return found

    def absent(self, iteration: int, positions: dict[str, int], nodes: int, seed: int) -> Array:
        """Return, for each node, whether it misses the step after this many iterations."""
        absent = np.zeros(nodes, bool)
        for _, node, kind in reversed(self.changes):
            absent[positions[node]] = kind == "join"
        for _, node, kind in (change for change in self.changes if change.at <= iteration):
            absent[positions[node]] = kind == "leave"
        root = mixed(mixed(np.array([seed % 2**64], np.uint64), PURPOSE), iteration // self.length)
        away = absent | (uniform(mixed(root, np.arange(nodes))) < self.churn)
        return absent if away.all() else away  # chance alone never ends a run
