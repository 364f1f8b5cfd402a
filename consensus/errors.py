"""What can go wrong, and how the user is told."""

from __future__ import annotations

import difflib
import importlib
import logging
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

log = logging.getLogger("consensus")


@contextmanager
def muted(wanted: bool = True) -> Iterator[None]:
    """Hold back notes that another process gives too."""
    before, log.disabled = log.disabled, log.disabled or wanted
    try:
        yield
    finally:
        log.disabled = before


class ConsensusError(Exception):
    """A failure whose message names the cause and the cure. All our errors derive from it.

    >>> issubclass(consensus.InputError, consensus.ConsensusError)
    True
    """

    exit_status = 1
    #: The number of ranks that raise this very error together; 0 if it is one rank's own.
    shared_by = 0


class InputError(ConsensusError, ValueError):
    """The graph, the data or an option cannot be used. In set-up, all ranks raise it together.

    >>> consensus.solve("ring:3", L1(), max_itr=9)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    consensus.errors.InputError: unknown option of solve 'max_itr'. Did you mean 'max_iter'?...
    """

    exit_status = 2


class NodeError(ConsensusError, RuntimeError):
    """A node's own code raised an exception."""


def users_traceback(error: BaseException) -> str:
    """The frames of an exception that lie in the user's own code, as lines to append to a message."""
    ours = (str(Path(__file__).parent), str(Path(importlib.__file__).parent), "<frozen")
    frames = [f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith(ours)]
    trace = "".join(traceback.format_list(frames)).rstrip()
    return f"\nTraceback (most recent call last):\n{trace}" if trace else ""


def blame(node: object, error: BaseException) -> ConsensusError:
    """Wrap an exception from one node's code, keeping the frames that are the user's."""
    if isinstance(error, InputError):
        return InputError(f"node {node}: {error}")
    return NodeError(f"node {node} raised {type(error).__name__}: {error}{users_traceback(error)}")


def unknown(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """The error for a name that is not among `choices`, with the nearest one that is."""
    names = list(choices)
    nearest = difflib.get_close_matches(str(name), names, n=1) or difflib.get_close_matches(
        str(name).lower(), names, n=1
    )
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    listed = ", ".join(names[:40]) + (", ..." if len(names) > 40 else "")
    return InputError(f"unknown {kind} {name!r}.{hint} Choose from: {listed}")


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        if not isinstance(error, ModuleNotFoundError):
            raise InputError(
                f"{purpose} needs {package}, which fails to load ({error}): run `pip install -U {package}`"
            ) from None
        raise InputError(
            f"{purpose} needs the {package} package: run `pip install {package}` (the [{extra}] extra)"
        ) from None


def printable(text: str) -> str:
    """Names come from users' files, and a control character in one must not steer the terminal."""
    return "".join(char if char.isprintable() or char == "\n" else repr(char)[1:-1] for char in text)


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
