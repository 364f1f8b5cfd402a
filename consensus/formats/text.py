"""From a path to clean text: unpacking, decoding and line ends, in one place for every format."""

from __future__ import annotations

import codecs
import importlib
import io
import json
import logging
import re
import unicodedata
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from consensus.errors import ConsensusError, InputError, log, printable
from consensus.limits import LIMITS, check_limit

PACKERS = {b"\x1f\x8b": "gzip", b"BZh91AY": "bz2", b"\xfd7zXZ": "lzma"}
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
PIECE = 2**24
#: A file's layout is judged from this many bytes, or from enough to hold `HEAD_LINES` very long lines.
HEAD, HEAD_LINES = 2**20, 20


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are no UTF-8 are read as Windows-1252, one by one, so the rest keeps its meaning."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", errors="backslashreplace"), error.end


codecs.register_error("consensus-1252", _as_windows_1252)


@dataclass(frozen=True)
class Hints:
    """What the user has said about a file, in place of what would be detected."""

    separator: str | None = None
    header: bool | None = None
    decimal: str | None = None
    columns: Sequence[str | int] = ()
    #: Whether an edge points from its first node to its second, where the format does not say.
    directed: bool = False


def report(source: object, facts: Sequence[str], warnings: Sequence[str]) -> None:
    """One line on how a file was read. Python shows it only if something in it needs the user's eye."""
    line = f"{source}: read as {'; '.join(dict.fromkeys([*facts, *warnings]))}"
    log.log(logging.WARNING if warnings else logging.INFO, "%s", printable(line).replace("\n", " "))


class Source:
    """One input file, and the record of how it was read."""

    def __init__(self, path: str | PathLike[str], hints: Hints | None = None) -> None:
        self.hints = hints or Hints()
        self.facts: list[str] = []
        #: Changes to the content, and other plausible readings with the flag that chooses them.
        self.warnings: list[str] = []
        self.path = Path(path).expanduser()
        self.name = str(path)
        self.suffix = Path(re.sub(r"\.(gz|bz2|xz)$", "", self.path.name.lower())).suffix
        self.packed = False

    def __str__(self) -> str:
        return self.name

    def error(self, message: str, line: int | None = None) -> InputError:
        return InputError(f"{self}{f', line {line}' if line else ''}: {message}")

    def report(self) -> None:
        report(self, self.facts, self.warnings)

    @contextmanager
    def parsing(self, kind: str) -> Iterator[None]:
        """Turn whatever a library's parser raises into one message."""
        try:
            yield
        except ConsensusError:
            raise
        except Exception as error:
            detail = f"{error} is missing" if isinstance(error, KeyError) else str(error)[:200]
            raise self.error(
                f"cannot be read as {kind} ({detail}). Mend the file, or name its format"
            ) from None

    @cached_property
    def data(self) -> bytes:
        try:
            check_limit("unpacked bytes", self.path.stat().st_size, self)
            with self.path.open("rb") as file:
                data = self._within_limit(file) if not self.path.is_file() else file.read()
        except OSError as error:
            raise self.error(f"{(error.strerror or 'cannot be read').lower()}. Check the path") from None
        magic = re.sub(rb"^BZh\d", b"BZh9", data[:7])
        for start, module in PACKERS.items():
            if magic.startswith(start):
                self.packed = True
                data = self._unpack(data, module)
        if not data or data.isspace():
            raise self.error("the file is empty. Check the path, or save it again")
        return data

    def _unpack(self, data: bytes, module: str) -> bytes:
        packer = importlib.import_module(module)
        try:
            if module == "gzip":  # its last four bytes state the size; the count below catches a false one
                size = int.from_bytes(data[-4:], "little")
                check_limit("unpacked bytes", size if 500 * len(data) < size < 1100 * len(data) else 0, self)
            stream = packer.open(packed := io.BytesIO(data))
            size = len(stream.read(PIECE))
            # At this rate it may pass the limit, so it is measured before any of it is kept.
            if size == PIECE and size * len(data) > packed.tell() * LIMITS["unpacked bytes"] / 50:
                while piece := stream.read(PIECE):
                    check_limit("unpacked bytes", size := size + len(piece), self)
            return self._within_limit(packer.open(io.BytesIO(data)))
        except (OSError, EOFError, zlib.error, getattr(packer, "LZMAError", EOFError)):
            raise self.error("the compressed file is damaged or cut short. Fetch it again") from None

    def _within_limit(self, stream: io.BufferedIOBase) -> bytes:
        whole = io.BytesIO()
        while piece := stream.read(PIECE):
            check_limit("unpacked bytes", whole.tell() + len(piece), self)
            whole.write(piece)
        return whole.getvalue()

    @cached_property
    def _start(self) -> bytes | None:
        """The first lines of a large file of plain UTF-8, which then need not be held whole."""
        try:
            if not self.path.is_file() or self.path.stat().st_size <= HEAD:
                return None
            check_limit("unpacked bytes", self.path.stat().st_size, self)
            with self.path.open("rb") as file:
                start = file.read(HEAD) + b"".join(file.readline(PIECE) for _ in range(HEAD_LINES))
            start.decode()
        except (OSError, UnicodeDecodeError):
            return None
        return start if start.strip() and start.endswith(b"\n") and b"\0" not in start else None

    @cached_property
    def head(self) -> str:
        """The first whole lines of `text`."""
        if self._start is not None:
            return self._decoded(self._start)
        end = self.text.find("\n", HEAD * HEAD_LINES)
        return self.text if end < 0 else self.text[: end + 1]

    @cached_property
    def text(self) -> str:
        return self._decoded(self.data)

    def as_utf8(self, *, from_disk: bool = True) -> io.BufferedIOBase:
        """The file itself if it begins as UTF-8 does, and else `text`."""
        return self.path.open("rb") if from_disk and self._start else io.BytesIO(self.text.encode())

    def _decoded(self, data: bytes) -> str:
        encoding = next((name for mark, name in MARKS.items() if data.startswith(mark)), "utf-8")
        head = data[:400]
        if encoding == "utf-8" and head.count(0) > len(head) / 3:
            encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        text = data.decode(encoding, errors="consensus-1252")
        text = text if text.isascii() else unicodedata.normalize("NFC", text)
        text = text.lstrip("\ufeff").rstrip("\x1a\0")
        if "\0" in text:
            from consensus.formats.unread import binary_format

            raise self.error(f"this binary file is {binary_format(data)}. Save it as text, such as CSV")
        return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text

    @property
    def holds_arrays(self) -> bool:
        return self.begins_with(b"\x93NUMPY", b"PK\x03\x04", b"MATLAB ")

    def begins_with(self, *signatures: bytes) -> bool:
        """Whether it is a binary file with one of these."""
        return self._start is None and self.data.startswith(signatures) and b"\0" in self.data[:HEAD]

    def check_nesting(self, brackets: str) -> None:
        codes = np.frombuffer(brackets.encode(), dtype=np.uint8)
        steps = np.where(np.isin(codes[np.isin(codes, list(b"[]{}"))], list(b"[{")), 1, -1)
        check_limit("levels of nesting", int(steps.cumsum().max(initial=0)), self)

    def json(self) -> Any:
        """Raises ValueError if it is none."""
        self.check_nesting(re.sub(r'"(?>(?:[^"\\]++|\\.)*)"?', "", self.text))
        return json.loads(self.text)
