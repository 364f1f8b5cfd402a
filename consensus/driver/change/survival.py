"""A run that outlives a dead rank: the survivors pose the problem again, and start from their own state."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from copy import copy
from typing import TypeVar

import numpy as np

from consensus.arrays import Array
from consensus.driver.change.recovery import Recovery
from consensus.driver.checkpoints.fingerprint import marks_of
from consensus.driver.setup.functions import Functions, own_stacks
from consensus.driver.setup.inputs import Inputs
from consensus.driver.setup.placement import Placement
from consensus.errors import InputError, log
from consensus.mpi.team import Team
from consensus.problem.local import Stack, stacks_among
from consensus.problem.parts import batches

T = TypeVar("T")
#: Data that were computed on unlike machines may differ by this share.
ROUNDING = 1e-6
CURE = "Give all ranks the same callable by node, stack or list; or use on_failure='drop'"


def surviving(
    team: Team, on_failure: str | None, work: Callable[[Recovery], T], recovery: Recovery | None = None
) -> T:
    """Do `work` again after each death, until no rank has died during it."""
    memory = recovery or Recovery()

    def tell(dead: list[int]) -> None:
        news = f"rank{'s' * (len(dead) > 1)} {', '.join(map(str, dead))} died"
        memory.news = (*memory.news, news)
        if team.leads:
            how = "without its nodes" if on_failure == "drop" else "and take over its nodes"
            log.warning(
                "%s. The other ranks go on, %s", news, how.replace("its", "their") if len(dead) > 1 else how
            )

    return team.outliving(lambda: work(memory), tell)


class Adoption:
    """Sees that the function which another rank builds for a node is the one that its owner has."""

    def __init__(self) -> None:
        #: By node, what its first owner's function was like.
        self._marks: dict[int, Array] = {}

    def check(self, placement: Placement, inputs: Inputs, functions: Functions) -> None:
        team = placement.team
        dims = inputs.dimensions()
        with team.together():
            marks = _marks(list(inputs.stacks), dims, placement.labels)
            for node, label, own in zip(
                placement.nodes.tolist(), placement.labels.tolist(), marks, strict=True
            ):
                _require_like(self._marks.get(node, own), own, label, team)
        if team.size == team.founders:
            everyone = team.allgather((placement.nodes, placement.labels, dims, marks))
            self._marks = {
                node: own
                for nodes, *_, rows in everyone
                for node, own in zip(nodes.tolist(), rows, strict=True)
            }
            with team.together():
                self._try_out(placement, functions, *everyone[(team.rank + 1) % team.size])

    def _try_out(
        self,
        placement: Placement,
        functions: Functions,
        nodes: Array,
        labels: Array,
        dims: Array,
        marks: Array,
    ) -> None:
        """Build the first node of another rank."""
        if isinstance(functions, Mapping) and len(functions) < placement.total:
            raise InputError(f"no rank could adopt another's nodes, since the mapping lacks them. {CURE}")
        other = copy(placement)
        other.nodes, other.labels = nodes[:1], labels[:1]
        try:
            built = _marks(stacks_among(own_stacks(other, functions), np.arange(1)), dims[:1], labels[:1])[0]
        except Exception as error:
            cause = str(error).partition("\n")[0]
            raise InputError(
                f"rank {placement.team.rank} could not adopt another's node: {cause}. {CURE}"
            ) from None
        _require_like(marks[0], built, labels[0], placement.team)


def _marks(stacks: list[Stack], dims: Array, labels: Array) -> Array:
    found = np.zeros((len(dims), 6))
    starts = dims.cumsum() - dims
    with np.errstate(all="ignore"):
        for batch in batches(stacks, starts, dims, labels):
            found[np.searchsorted(starts, batch.index[:, 0], "right") - 1] = marks_of(batch.f)
    return found


def _require_like(theirs: Array, own: Array, label: object, team: Team) -> None:
    if not np.allclose(theirs, own, rtol=ROUNDING, atol=0, equal_nan=True):
        raise InputError(
            f"rank {team.members[team.rank]} cannot adopt node {label}, since it builds another function "
            f"for it than the node's owner. {CURE}"
        )
