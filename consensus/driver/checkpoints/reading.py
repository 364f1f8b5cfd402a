"""Opening a checkpoint's folder: its manifest, its parts, and what it hands over to another run."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from consensus.arrays import Array
from consensus.errors import InputError
from consensus.methods.handover import Handover
from consensus.mpi.team import Team

FORMAT, VERSION = "consensus-checkpoint", 3
MANIFEST = "checkpoint.json"


def hash_of_file(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def hash_of_content(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def refusal(folder: Path, what: str) -> InputError:
    return InputError(f"the checkpoint in {folder} {what}. It is left as it is; choose another folder")


def read_manifest(folder: Path) -> dict[str, Any] | None:
    if not (folder / MANIFEST).exists():
        return None
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        newer = manifest["format"] == FORMAT and manifest["version"] > VERSION
        sound = newer or manifest["sha256"] == hash_of_content(manifest["content"])
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        newer = sound = False
    if newer:
        raise refusal(folder, f"has format version {manifest['version']}, which needs a newer consensus")
    if not sound or manifest.get("format") != FORMAT or manifest.get("version") not in range(1, VERSION + 1):
        raise refusal(folder, f"is damaged: {MANIFEST} cannot be read or fails its checksum")
    return dict(manifest["content"], version=manifest["version"])


def joins_sparsely(folder: object, resumes: bool) -> bool:
    """Tell whether many holders of a name form a tree. A stored run that has them all joined stays so."""
    content = read_manifest(Path(str(folder))) if resumes else None
    return content is None or bool(content.get("joins sparsely"))


def without_parts(content: dict[str, Any] | None) -> dict[str, Any] | None:
    """Return what every rank needs of a manifest. The list of parts grows with the job, and stays behind."""
    return content and content | {"parts": len(content["parts"])}


def read_parts(team: Team, folder: Path, wanted: Array, member: str) -> Iterator[dict[str, Array]]:
    """Return the parts whose array `member` has any of the `wanted` keys, or else some part.

    All ranks call this. Each looks into its share of the parts, and the leader tells who needs which.
    """
    parts: list[dict[str, str]] = []

    def shares() -> list[list[dict[str, str]]]:
        parts.extend((read_manifest(folder) or {})["parts"])
        return [parts[rank :: team.size] for rank in range(team.size)]

    share = team.deal(shares)
    with team.together():
        held = [_keys(folder, part, member) for part in share]
    everyone = team.gather((held, wanted))

    def needs() -> Iterator[list[dict[str, str]]]:
        keys = [everyone[number % team.size][0][number // team.size] for number in range(len(parts))]
        holders = np.repeat(np.arange(len(parts)), list(map(len, keys)))
        flat = np.concatenate(keys)
        order = np.argsort(flat)
        flat, holders = flat[order], holders[order]
        for rank, (_, own) in enumerate(everyone):
            places = np.minimum(np.searchsorted(flat, own), len(flat) - 1)
            numbers = np.unique(holders[places[flat[places] == own]]).tolist()
            yield [parts[number] for number in numbers or [rank % len(parts)]]

    return (_read_part(folder, part) for part in team.deal(needs))


def _keys(folder: Path, part: dict[str, str], member: str) -> Array:
    try:
        with np.load(folder / Path(part["file"]).name, allow_pickle=False) as file:
            return np.asarray(file[member])
    except Exception:  # a damaged archive fails in many ways
        raise _damaged(folder, part) from None


def _read_part(folder: Path, part: dict[str, str]) -> dict[str, Array]:
    path = folder / Path(part["file"]).name
    if not path.is_file() or hash_of_file(path) != part["sha256"]:
        raise _damaged(folder, part)
    with np.load(path, allow_pickle=False) as file:
        return dict(file)


def _damaged(folder: Path, part: dict[str, str]) -> InputError:
    return refusal(folder, f"is damaged: {Path(part['file']).name} is missing or fails its checksum")


def read_handover(team: Team, folder: Path, version: int, nodes: Array, keys: Array) -> Handover:
    """Read the warm-start state of the nodes with these positions and keys. All ranks call this."""
    has_labels = version > 2
    parts = read_parts(team, folder, *((keys, "start.widths.keys") if has_labels else (nodes, "nodes")))
    with team.together():
        found = (Handover.from_arrays(own) if has_labels else _by_position(own, nodes, keys) for own in parts)
        return Handover.joined([part.of_nodes(keys) for part in found])


def _by_position(saved: dict[str, Array], nodes: Array, keys: Array) -> Handover:
    """Read x and a verdict's multipliers by position, as formats 1 and 2 hold no labels."""
    _, here, there = np.intersect1d(nodes, saved["nodes"], return_indices=True)
    x = saved["state.x"][there]
    part = Handover(shared={"coupling": "one shared x"})
    part.put("x", keys[here], x)
    part.put("widths", keys[here], np.full(len(x), x.shape[1]))
    if "dual" in saved:
        part.put("dual", keys[here], saved["dual"][there])
    return part
