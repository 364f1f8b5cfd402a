"""From `start=` to the rows that this process takes over."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from consensus.arrays import Array
from consensus.driver.checkpoints.reading import read_handover, read_manifest, without_parts
from consensus.driver.result import Result
from consensus.driver.setup.inputs import Inputs
from consensus.driver.setup.placement import Placement
from consensus.errors import InputError
from consensus.hashing import is_among, label_keys
from consensus.methods.handover import Handover


def read_start(start: object, placement: Placement, inputs: Inputs) -> Handover:
    team = placement.team
    with team.together():
        if not isinstance(start, Result | str | os.PathLike):
            raise InputError(
                f"start must be a result of solve or a checkpoint's folder, not a {type(start).__name__}. "
                "For a point to start from, pass x0"
            )
        if getattr(start, "status", None) == "diverged":
            raise InputError("start is of a run that diverged: leave it out")
    team.require_same({"start": "a result" if isinstance(start, Result) else str(start)})
    if isinstance(start, Result):
        return fitted(brought_here(start._handover, placement), placement, inputs)
    folder = Path(str(start))
    return fitted(
        from_checkpoint(
            folder, team.from_leader(lambda: without_parts(_manifest(folder, placement)) or {}), placement
        ),
        placement,
        inputs,
    )


def _manifest(folder: Path, placement: Placement) -> dict[str, Any]:
    if (content := read_manifest(folder)) is None:
        raise InputError(
            f"start: {folder} holds no checkpoint. Give the folder of an earlier run's --checkpoint"
        )
    if content["version"] <= 2 and (nodes := content["problem"]["number of nodes"]) != placement.total:
        raise InputError(
            f"start: the checkpoint in {folder} is of an earlier release, which kept no labels, and has "
            f"{nodes} nodes where the graph has {placement.total}. Resume it once, and start from that"
        )
    return content


def from_checkpoint(folder: Path, content: dict[str, Any], placement: Placement) -> Handover:
    found = read_handover(
        placement.team, folder, content["version"], placement.nodes, label_keys(placement.labels)
    )
    found.shared.pop("graph", None)  # a rank reads none of its neighbours' rows
    return found


def brought_here(own: Handover, placement: Placement) -> Handover:
    """Return the handover with the rows of this process's nodes, whichever process had them."""
    team = placement.team
    keys = label_keys(placement.labels)
    if team.size == 1:
        return own
    held = own.tables["widths"].keys if own.tables else keys[:0]
    wanted = keys[~is_among(keys, held)]
    if not team.any(len(wanted)):
        return own
    # The rows that change ranks go by way of the leader.
    everyone = team.gather((held, wanted))

    def sought() -> list[Array]:
        lacking = np.concatenate([lacks for _, lacks in everyone])
        is_sought = is_among(np.concatenate([has for has, _ in everyone]), lacking)
        masks = np.split(is_sought, np.cumsum([len(has) for has, _ in everyone])[:-1])
        return [has[mask] for (has, _), mask in zip(everyone, masks, strict=True)]

    offers = team.gather(own.of_nodes(team.deal(sought)))

    def deliveries() -> Iterator[Handover]:
        whole = Handover.joined(offers)
        return (whole.of_nodes(lacks) for _, lacks in everyone)

    return Handover.joined([team.deal(deliveries), own])


def fitted(start: Handover, placement: Placement, inputs: Inputs) -> Handover:
    """Return the start, unless it has nothing to give or is of another kind of problem."""
    team = placement.team
    widths = inputs.widths()
    earlier, found = start.take("widths", label_keys(placement.labels), np.array(widths))
    with team.together():
        if not start.has("coupling", inputs.coupling):
            raise InputError(
                f"start is of nodes with {start.shared.get('coupling')}, and these have {inputs.coupling}: "
                "leave out start"
            )
        for row in np.flatnonzero((earlier != widths) & (earlier * widths > 0))[:1]:
            raise InputError(
                f"start does not fit node {placement.labels[row]}, which had {earlier[row]} variables and "
                f"now has {widths[row]}: leave out start, or give x0"
            )
    if not team.any(found.any()):
        raise team.shared(
            InputError(
                f"start has none of this graph's nodes, such as {placement.labels[:1].tolist()[0]!r}. "
                "Nodes are matched by label: relabel them, or leave out start"
            )
        )
    return start
