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


def read_parts(folder: Path, content: dict[str, Any], rank: int) -> Iterator[dict[str, Array]]:
    """Yield the parts. The rank's own comes first, and is all that it needs if the ranks are the same."""
    parts = content["parts"]
    for part in parts[rank % len(parts) :] + parts[: rank % len(parts)]:
        path = folder / Path(part["file"]).name
        if not path.is_file() or hash_of_file(path) != part["sha256"]:
            raise refusal(folder, f"is damaged: {path.name} is missing or fails its checksum")
        with np.load(path, allow_pickle=False) as file:
            yield dict(file)


def read_handover(folder: Path, content: dict[str, Any], rank: int, nodes: Array, keys: Array) -> Handover:
    """Read the warm-start state of the nodes with these positions and keys."""
    found = []
    missing = len(keys)
    for saved in read_parts(folder, content, rank):
        part = Handover.from_arrays(saved) if content["version"] > 2 else _by_position(saved, nodes, keys)
        found.append(part.of_nodes(keys))
        if not (missing := missing - len(found[-1].tables["widths"].keys)):
            break
    return Handover.joined(found)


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
