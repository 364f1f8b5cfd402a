"""Compiles the kernels. The installer runs this file before the package can be imported."""

from __future__ import annotations

import os
import zlib
from pathlib import Path

FOLDER = Path(__file__).parent
#: Without fused multiplications, every processor rounds alike.
FLAGS = (
    "-O3",
    "-std=c11",
    "-ffp-contract=off",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-fPIC",
    "-fvisibility=hidden",
)


def digest() -> int:
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(FOLDER.glob("*.[ch]"))))


def build() -> Path | None:
    """The new module; None if the compiler, which CC may name, is missing or fails."""
    import shlex
    import subprocess
    import sys
    import sysconfig

    import numpy as np

    module = FOLDER / f"_compiled{sysconfig.get_config_var('EXT_SUFFIX')}"
    unfinished = module.with_name(f"_compiled.{os.getpid()}.tmp")  # a running program may have the old one
    shared = ("-bundle", "-undefined", "dynamic_lookup") if sys.platform == "darwin" else ("-shared",)
    headers = [f"-I{folder}" for folder in (sysconfig.get_path("include"), np.get_include())]
    command = [*shlex.split(os.environ.get("CC", "cc")), *FLAGS, *shared, *headers, f"-DDIGEST={digest()}"]
    try:
        subprocess.run([*command, *sorted(FOLDER.glob("*.c")), "-lm", "-o", unfinished], check=True)
        return unfinished.replace(module)
    except (OSError, subprocess.CalledProcessError) as error:
        print(f"consensus: the kernels are left out, and NumPy does their work: {error}", file=sys.stderr)
        return None


if __name__ == "__main__":
    raise SystemExit(build() is None)
