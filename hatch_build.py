"""Adds the compiled kernels to an installation, where they can be built."""

import runpy
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class Kernels(BuildHookInterface):
    def initialize(self, version: str, build_data: dict) -> None:
        module = runpy.run_path(str(Path(self.root, "consensus/kernels/build.py")))["build"]()
        if module is not None:
            build_data["artifacts"].append(f"consensus/kernels/{module.name}")
            build_data.update(pure_python=False, infer_tag=True)
