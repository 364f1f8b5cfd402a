"""Saving a run and continuing it. docs/checkpoints.md describes the format.

Each rank writes a part under a new name; then one rename of the manifest makes them the checkpoint.
Whenever the job dies, the manifest names complete parts.
"""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

import numpy as np

from consensus.arrays import Array
from consensus.driver.checkpoints.fingerprint import drift_of, first_mismatch
from consensus.driver.checkpoints.migration import migrated
from consensus.driver.checkpoints.reading import (
    FORMAT,
    MANIFEST,
    VERSION,
    hash_of_content,
    hash_of_file,
    joins_sparsely,
    read_manifest,
    read_parts,
    refusal,
    without_parts,
)
from consensus.driver.options import CONDITIONS, Options
from consensus.driver.setup.inputs import Inputs
from consensus.driver.setup.placement import Placement
from consensus.errors import ConsensusError, InputError, log
from consensus.files import atomically, require_writable, write_text
from consensus.methods import Method
from consensus.methods.base import hooks
from consensus.methods.state import State, StateKeeper
from consensus.saved import Layout

PART = re.compile(r"\.?part-(\d+)-\d+\.npz.*")
#: By layout: the prefix of its arrays in a part, and the name of the array that identifies their rows.
PREFIXES = {"node": "state"} | {layout: layout for layout in get_args(Layout)[1:]}
KEYS = {"node": "nodes", "edge": "edges", "variable": "variables", "entry": "entries", "extended": "extended"}


@dataclass(frozen=True)
class Snapshot:
    """All that one process saves of a run."""

    progress: dict[str, Any]  # the same on every rank
    state: State
    rows: dict[str, Array]  # the stopping test's, and the handover's


def _common_layouts(left: dict[str, Any], right: dict[str, Any]) -> dict[str, Any]:
    return {name: [own for own in left[name] if own in right[name]] for name in left if name in right}


class Checkpoints:
    """The folder of one run's checkpoints."""

    def __init__(
        self, placement: Placement, inputs: Inputs, method: Method, options: Options, keeper: StateKeeper
    ) -> None:
        assert options.checkpoint is not None
        self._placement, self._team, self._problem = placement, placement.team, method.problem
        self._folder = Path(options.checkpoint)
        self._resume = options.resume
        self._generation = 0
        self._joins_sparsely = self._team.from_leader(
            lambda: joins_sparsely(options.checkpoint, options.resume)
        )
        self._keeper, self._network = keeper, method.network
        self.mark(inputs)
        self._keys = hooks(method).state_row_keys()
        given = options.shared()
        self._identity = {
            "number of nodes": placement.total,
            "weights": options.weights,
            "graph": method.network.facts.digest,
            "dimension": inputs.size,
            **{name: given[name] for name in ("method", "tau", "lam", "gamma", "beta", "metric", "stopping")},
            "seed": options.seed,
            **dict.fromkeys(CONDITIONS) | options.conditions,
            **dict.fromkeys(("batch", "local_steps", "convex")) | options.learning,
        }
        with self._team.together():
            require_writable(self._folder, "--checkpoint")

    def mark(self, inputs: Inputs) -> None:
        """Recognize the problem by these inputs, which the method has been given."""
        self._marks = inputs.marks(self._problem.posed)

    def save(self, capture: Callable[[], Snapshot]) -> None:
        """Write a checkpoint. If that fails, the last one stands and the run goes on."""
        self._generation += 1
        try:
            with self._team.together():
                snapshot = capture()
                fitting = {name: self._keeper.layouts(name, a) for name, a in snapshot.state.arrays.items()}
            common = self._team.merge(fitting, _common_layouts)
            layouts: dict[str, Layout] = {
                name: next((own for own in get_args(Layout) if own in common.get(name, ())), "shared")
                for name in fitting
            }
            with self._team.together():
                part = self._write_part(snapshot, layouts)
            parts = self._team.gather(part)
            self._team.from_leader(lambda: self._write_manifest(snapshot, parts))
        except ConsensusError as error:
            self._generation -= 1
            if self._team.leads:
                log.warning("%s; the last complete checkpoint, if any, is kept", error)
        self._team.from_leader(self._sweep)

    def _write_part(self, snapshot: Snapshot, layouts: dict[str, Layout]) -> dict[str, Any]:
        state = snapshot.state
        arrays = {f"{PREFIXES[layouts[name]]}.{name}": array for name, array in state.arrays.items()}
        arrays |= {f"warm.{name}": start for name, start in self._problem.warm_starts().items()}
        arrays |= self._marks | snapshot.rows
        arrays |= {
            KEYS[layout]: keys
            for layout, keys in self._keys.items()
            if layout in ("node", "variable") or layout in layouts.values()
        }
        arrays["values"] = np.frombuffer(json.dumps(state.values).encode(), dtype=np.uint8)
        path = self._folder / f"part-{self._generation}-{self._team.rank}.npz"
        with atomically(path) as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]
        self._team.profiler.wrote(path.stat().st_size)
        in_rows = frozenset(name for name, layout in layouts.items() if layout != "shared")
        digests = {name: state.digest(name, in_rows) for name in state.values}
        return {"file": path.name, "sha256": hash_of_file(path), "digests": digests}

    def _write_manifest(self, snapshot: Snapshot, parts: list[dict[str, Any]]) -> None:
        digests = [part.pop("digests") for part in parts]
        names = sorted({name for own in digests for name in own})
        content = {
            "generation": self._generation,
            "joins sparsely": self._joins_sparsely,
            "problem": self._identity,
            "progress": snapshot.progress,
            "per_process": [name for name in names if len({own.get(name) for own in digests}) > 1],
            "parts": parts,
        }
        manifest = {
            "format": FORMAT,
            "version": VERSION,
            "sha256": hash_of_content(content),
            "content": content,
        }
        write_text(self._folder / MANIFEST, json.dumps(manifest))

    def _sweep(self) -> None:
        """Remove the parts that the manifest does not name."""
        with suppress(OSError, InputError):
            named = {part["file"] for part in (read_manifest(self._folder) or {"parts": []})["parts"]}
            for path in self._folder.iterdir():
                if path.name not in named and (
                    PART.fullmatch(path.name) or path.name.startswith(f".{MANIFEST}.")
                ):
                    path.unlink()

    def follow(self) -> None:
        """Write on in a folder that an earlier stage of this run has used."""
        content = self._team.from_leader(lambda: without_parts(read_manifest(self._folder)))
        self._generation = content["generation"] if content else 0

    def load(self) -> Snapshot | None:
        content = self._team.from_leader(lambda: without_parts(self._usable_manifest()))
        if content is None:
            return None
        self._generation = content["generation"]
        parts = read_parts(self._team, self._folder, self._placement.nodes, "nodes")
        with self._team.together():
            rows = self._read_rows(content, parts)
            if (row := first_mismatch(rows, self._marks, drift_of(self._problem.posed))) is not None:
                raise self._refusal(
                    f"is of another problem: node {self._placement.labels[row]} has other data"
                )
        prefixes = tuple(f"{prefix}." for prefix in PREFIXES.values())
        arrays = {name.partition(".")[2]: array for name, array in rows.items() if name.startswith(prefixes)}
        state = migrated(content, json.loads(rows["values"].tobytes()) if "values" in rows else {}, arrays)
        return Snapshot(
            content["progress"], state, {name: rows[name] for name in ("anchor", "dual") if name in rows}
        )

    def _refusal(self, what: str) -> InputError:
        return refusal(self._folder, what)

    def _usable_manifest(self) -> dict[str, Any] | None:
        content = read_manifest(self._folder)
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
            if name == "seed" and content["problem"][name] is None:  # format 1 left out a seed without effect
                continue
            if content["problem"].get(name) != value:
                raise self._refusal(
                    f"is of another problem: its {name} is {content['problem'].get(name)}, not {value}"
                )
        return content

    def _read_rows(self, content: dict[str, Any], parts: Iterator[dict[str, Array]]) -> dict[str, Array]:
        """Return this process's rows, from whichever parts hold them."""
        nodes = self._placement.nodes
        rows: dict[str, Array] = {}
        for saved in parts:
            held = int(np.isin(nodes, saved["nodes"]).sum())
            if held == len(nodes) == len(saved["nodes"]):  # warm starts are laid out by process
                warm = {name[5:]: array for name, array in saved.items() if name.startswith("warm.")}
                self._problem.restore_warm_starts(warm)
            elif held and content.get("per_process"):
                raise self._refusal(
                    f"needs the same {content['parts']} ranks and partition, as the method's attribute "
                    f"{content['per_process'][0]} differs between them"
                )
            if held:
                self._take_rows(saved, rows)
        return rows

    def _take_rows(self, saved: dict[str, Array], rows: dict[str, Array]) -> None:
        rows |= {name: array for name, array in saved.items() if name.startswith(("shared.", "values"))}
        fresh = self._keeper.capture().arrays
        # The stopping test's anchor has a row for each variable of the problem.
        plain = dict.fromkeys(("dual", *self._marks), "node") | {
            "anchor": "variable" if "variable" in self._keys else "node"
        }
        for layout, own in self._keys.items():
            if KEYS[layout] not in saved:
                continue
            _, here, there = np.intersect1d(own, saved[KEYS[layout]], assume_unique=True, return_indices=True)
            for name, array in saved.items():
                if not name.startswith(f"{PREFIXES[layout]}.") and plain.get(name) != layout:
                    continue
                twin = fresh.get(name.partition(".")[2])
                if twin is not None and twin.shape == array.shape and len(twin) != len(own):
                    rows[name] = array  # undeclared, and it had as many rows as nodes by chance
                else:
                    whole = rows.setdefault(name, np.empty((len(own), *array.shape[1:]), array.dtype))
                    whole[here] = array[there]
