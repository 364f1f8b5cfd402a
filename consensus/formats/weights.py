"""Edge weights as a scheme's name, a matrix, or a file that holds one."""

from __future__ import annotations

import os
from pathlib import Path

from consensus.errors import unknown
from consensus.topology.weights import WEIGHTS, WeightMatrix


def parse_weights(value: object, folder: Path | None = None) -> str | None:
    if value is None or isinstance(value, WeightMatrix):
        return value
    if not isinstance(value, str | os.PathLike):
        return WeightMatrix.of(value)
    if value in WEIGHTS:
        return str(value)
    path = (folder or Path()) / Path(value).expanduser()
    if not path.exists() and not {".", "/"} & set(str(value)):
        raise unknown("weights", value, [*WEIGHTS, "a matrix", "FILE"])
    from consensus.formats.matrices import read_matrix

    return WeightMatrix.of(read_matrix(path))
