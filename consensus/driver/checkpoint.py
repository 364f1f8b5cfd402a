"""Saving a run and continuing it. docs/checkpoints.md describes the format.

Each rank writes a part under a new name; then one rename of the manifest makes them the checkpoint.
Whenever the job dies, the manifest names complete parts.
"""

from __future__ import annotations

import hashlib
import json
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from consensus.arrays import Array
from consensus.driver.fingerprint import fingerprints, first_mismatch
from consensus.driver.options import Options
from consensus.driver.site import Site
from consensus.errors import ConsensusError, InputError, log
from consensus.files import atomically, require_writable, write_text
from consensus.methods import Method

FORMAT, VERSION = "consensus-checkpoint", 1
MANIFEST = "checkpoint.json"
PART = re.compile(r"\.?part-(\d+)-\d+\.npz.*")


@dataclass(frozen=True)
class Snapshot:
    progress: dict[str, Any]  # the same on every rank
    state: dict[str, Any]  # the method's numbers, and its arrays with a row per node
    anchor: Array


def _hash_of_file(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _hash_of_content(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


class Checkpoints:
    def __init__(self, site: Site, method: Method, options: Options) -> None:
        assert options.checkpoint is not None
        self._site, self._team, self._problem = site, site.team, method.problem
        self._folder, self._resume = Path(options.checkpoint), options.resume
        self._generation = 0
        self._warm_owner = method.g
        self._fingerprints = fingerprints(method.problem)
        given = options.shared()
        self._identity = {
            "number of nodes": site.total,
            "weights": options.weighting,
            "graph": method.network.facts.digest,
            "dimension": method.g.dim,
            **{name: given[name] for name in ("method", "tau", "lam", "gamma", "beta", "metric", "stopping")},
            "seed": None if method.synchronous else options.seed,
        }
        with self._team.together():
            require_writable(self._folder, "--checkpoint")

    def save(self, snapshot: Snapshot) -> None:
        """If that fails, on a full disk for example, the last checkpoint stands and the run goes on."""
        self._generation += 1
        try:
            with self._team.together():
                part = self._write_part(snapshot)
            parts = self._team.gather(part)
            self._team.from_leader(lambda: self._write_manifest(snapshot, parts))
        except ConsensusError as error:
            self._generation -= 1
            if self._team.leads:
                log.warning("%s; the last complete checkpoint, if any, is kept", error)
        self._team.from_leader(self._sweep)

    def _write_part(self, snapshot: Snapshot) -> dict[str, Any]:
        arrays = {
            f"state.{name}": rows for name, rows in snapshot.state.items() if isinstance(rows, np.ndarray)
        }
        arrays |= {f"warm.{name}": start for name, start in self._warm_owner.warm_starts().items()}
        arrays |= {"nodes": self._site.nodes, "fingerprints": self._fingerprints, "anchor": snapshot.anchor}
        path = self._folder / f"part-{self._generation}-{self._team.rank}.npz"
        with atomically(path) as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]
        return {"file": path.name, "sha256": _hash_of_file(path)}

    def _write_manifest(self, snapshot: Snapshot, parts: list[dict[str, Any]]) -> None:
        content = {
            "generation": self._generation,
            "problem": self._identity,
            "progress": snapshot.progress,
            "numbers": {name: v for name, v in snapshot.state.items() if not isinstance(v, np.ndarray)},
            "parts": parts,
        }
        manifest = {
            "format": FORMAT,
            "version": VERSION,
            "sha256": _hash_of_content(content),
            "content": content,
        }
        write_text(self._folder / MANIFEST, json.dumps(manifest))

    def _sweep(self) -> None:
        """Remove the parts that the manifest does not name."""
        with suppress(OSError, InputError):
            named = {part["file"] for part in (self._read_manifest() or {"parts": []})["parts"]}
            for path in self._folder.iterdir():
                if path.name not in named and (
                    PART.fullmatch(path.name) or path.name.startswith(f".{MANIFEST}.")
                ):
                    path.unlink()

    def load(self) -> Snapshot | None:
        content = self._team.from_leader(self._usable_manifest)
        if content is None:
            return None
        self._generation = content["generation"]
        with self._team.together():
            rows = self._read_rows(content["parts"])
            if (row := first_mismatch(rows.pop("fingerprints"), self._fingerprints)) is not None:
                raise self._refusal(f"is of another problem: node {self._site.labels[row]} has other data")
        state = {
            name.removeprefix("state."): array for name, array in rows.items() if name.startswith("state.")
        }
        return Snapshot(content["progress"], content["numbers"] | state, rows["anchor"])

    def _refusal(self, what: str) -> InputError:
        return InputError(
            f"the checkpoint in {self._folder} {what}. It is left as it is; choose another folder"
        )

    def _read_manifest(self) -> dict[str, Any] | None:
        if not (self._folder / MANIFEST).exists():
            return None
        try:
            manifest = json.loads((self._folder / MANIFEST).read_bytes())
            newer = manifest["format"] == FORMAT and manifest["version"] > VERSION
            sound = newer or manifest["sha256"] == _hash_of_content(manifest["content"])
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
            newer = sound = False
        if newer:
            raise self._refusal(f"has format version {manifest['version']}, which needs a newer consensus")
        if not sound or (manifest.get("format"), manifest.get("version")) != (FORMAT, VERSION):
            raise self._refusal(f"is damaged: {MANIFEST} cannot be read or fails its checksum")
        return dict(manifest["content"])

    def _usable_manifest(self) -> dict[str, Any] | None:
        content = self._read_manifest()
        if content is None:
            # Parts of the first save are what a kill during it leaves; later ones had a manifest.
            found = (PART.fullmatch(path.name) for path in self._folder.iterdir())
            if any(match and int(match[1]) > 1 for match in found):
                raise self._refusal(f"is damaged: {MANIFEST} is missing")
            return None
        if not self._resume:
            raise InputError(
                f"{self._folder} already holds a checkpoint: pass --resume, or choose another folder"
            )
        for name, value in self._identity.items():
            if content["problem"].get(name) != value:
                raise self._refusal(
                    f"is of another problem: its {name} is {content['problem'].get(name)}, not {value}"
                )
        return content

    def _read_rows(self, parts: list[dict[str, Any]]) -> dict[str, Array]:
        """This process's rows, from whichever parts hold them."""
        nodes = self._site.nodes
        rows: dict[str, Array] = {}
        own = self._team.rank % len(parts)
        missing = len(nodes)
        for part in parts[own:] + parts[:own]:
            path = self._folder / Path(part["file"]).name
            if not path.is_file() or _hash_of_file(path) != part["sha256"]:
                raise self._refusal(f"is damaged: {path.name} is missing or fails its checksum")
            with np.load(path, allow_pickle=False) as saved:
                _, here, there = np.intersect1d(
                    nodes, saved["nodes"], assume_unique=True, return_indices=True
                )
                for name in (name for name in saved if len(here) and not name.startswith("warm.")):
                    array = saved[name]
                    rows.setdefault(name, np.empty((len(nodes), *array.shape[1:]), array.dtype))[here] = (
                        array[there]
                    )
                if np.array_equal(nodes, saved["nodes"]):  # warm starts are laid out by process
                    self._warm_owner.restore_warm_starts(
                        {n[5:]: saved[n] for n in saved if n.startswith("warm.")}
                    )
            missing -= len(here)
            if not missing:
                break
        return rows
