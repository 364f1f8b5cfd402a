"""The `consensus` command."""

from __future__ import annotations

import importlib
import logging
import os
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from io import StringIO, TextIOWrapper

from consensus.cli.advice import for_command
from consensus.cli.parser import build_parser, foreign_flags
from consensus.cli.ranks import relaunch
from consensus.errors import ConsensusError, InputError, log, muted, users_traceback
from consensus.mpi import job
from consensus.mpi.detection import launch


class _Advice(logging.Formatter):
    command = ""

    def fitted(self, message: str) -> str:
        return (
            for_command(message, foreign_flags(self.command)) if self.command and "--" in message else message
        )

    def format(self, record: logging.LogRecord) -> str:
        return f"note: {self.fitted(record.getMessage())}"


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    rank, size, exact = launch() or (0, 0, True)
    if isinstance(sys.stdout, TextIOWrapper):  # names from files must print in any locale
        sys.stdout.reconfigure(errors="backslashreplace")
    notes = logging.StreamHandler()
    notes.setFormatter(advice := _Advice())
    level = log.level
    log.addHandler(notes)
    log.setLevel(logging.INFO)
    try:
        with muted(rank > 0):
            with redirect_stdout(StringIO() if rank else sys.stdout):
                arguments = build_parser().parse_args(words)
            arguments.words, advice.command = words, arguments.command
            command = importlib.import_module(f"consensus.cli.{arguments.command}")
            ranks = getattr(arguments, "ranks", None)
            if ranks is not None and not size:
                return relaunch(arguments)
            if exact and ranks not in (None, size):
                raise InputError(
                    f"the launcher started {size} ranks, but --ranks says {ranks}: leave --ranks out"
                )
            return int(command.main(arguments))
    except ConsensusError as error:
        error.args = (advice.fitted(str(error)),)
        job.report(error)
        return error.exit_status
    except MemoryError:
        job.report(
            ConsensusError(
                advice.fitted("out of memory: take a smaller problem, --metric diagonal, or more ranks")
            )
        )
        return 1
    except KeyboardInterrupt:
        job.report(ConsensusError("interrupted"))
        return 1
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if not (trace := users_traceback(error)):
            raise
        job.report(ConsensusError(f"{type(error).__name__}: {error}{trace}"))
        return 1
    finally:
        log.removeHandler(notes)
        log.setLevel(level)
