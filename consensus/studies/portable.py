"""A stored study holds no absolute path, so that it can be moved and shared."""

from __future__ import annotations

import os
import re
from typing import Any

PATH = re.compile(r"""(?<![\w.)}/])(/[^\s'",()=/]+)/[^\s'",()=]*""")


def portable(value: Any, folder: str) -> Any:
    """JSON's values, with each path in them made relative to the study's `folder`."""
    if isinstance(value, dict):
        return {key: portable(item, folder) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [portable(item, folder) for item in value]
    if not isinstance(value, str | os.PathLike):
        return value
    text = (
        "."
        if str(value) == folder
        else str(value).replace(os.path.join(folder, ""), "")
        if folder != os.sep
        else str(value)
    )
    return PATH.sub(
        lambda path: os.path.relpath(path[0], folder) if os.path.isdir(path[1]) else path[0], text
    )
