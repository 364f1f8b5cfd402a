"""Where a job's time went: the table of `profile=`, and the timeline of `trace=`."""

from __future__ import annotations

import json
import os
import socket
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from consensus.display import size, text_table
from consensus.driver.options import Options
from consensus.errors import InputError
from consensus.files import require_writable, write_text
from consensus.mpi.team import Team
from consensus.profiling import LOCAL, Span

#: The spans of all ranks together, which keep a trace near 10 MB. A rank keeps the second figure at least.
TRACE_SPANS, LEAST_SPANS = 100_000, 40
MICROSECONDS = 1e6


@dataclass(frozen=True)
class Phase:
    """One phase over all ranks: the most calls of a rank, the bytes of all, and a rank's seconds."""

    calls: int
    bytes: int
    min_seconds: float
    mean_seconds: float
    max_seconds: float
    #: The rank that took `max_seconds`, and its host.
    slowest_rank: int
    slowest_host: str


class Profile(dict[str, Phase]):
    """A dict from each phase to its figures, which prints as a table."""

    def __str__(self) -> str:
        total = sum(phase.mean_seconds for phase in self.values()) or 1.0
        head = ["phase", "calls", "bytes", "share", "min s", "mean s", "max s", "longest on"]
        rows = [
            [
                name,
                f"{phase.calls:,}",
                size(phase.bytes) if phase.bytes else "-",
                f"{phase.mean_seconds / total:.0%}",
                *(f"{own:.3g}" for own in (phase.min_seconds, phase.mean_seconds, phase.max_seconds)),
                f"rank {phase.slowest_rank}" if phase.max_seconds else "-",
            ]
            for name, phase in self.items()
        ]
        work = self[LOCAL]
        excess = work.max_seconds / (work.mean_seconds or 1.0)
        slowest = f"slowest: rank {work.slowest_rank} on {work.slowest_host}"
        return f"{text_table(head, rows)}\n{slowest}, whose local solves took {excess:.2f} times the mean"


def start_profiler(team: Team, options: Options) -> None:
    """Begin to measure, if the options ask for it. Nothing is sent."""
    if options.trace is not None:
        if not isinstance(options.trace, str | os.PathLike) or Path(options.trace).is_dir():
            raise InputError(f"trace must name a file, such as trace.json, and not {options.trace!r}")
        if team.leads:
            require_writable(Path(options.trace).parent, "--trace")
        team.profiler.start(max(LEAST_SPANS, TRACE_SPANS // team.size))
    elif options.profile:
        team.profiler.start()


def _joined(left: Mapping[str, Phase], right: Mapping[str, Phase]) -> dict[str, Phase]:
    def join(a: Phase, b: Phase) -> Phase:
        return replace(
            a if a.max_seconds >= b.max_seconds else b,
            calls=max(a.calls, b.calls),
            bytes=a.bytes + b.bytes,
            min_seconds=min(a.min_seconds, b.min_seconds),
            mean_seconds=a.mean_seconds + b.mean_seconds,
        )

    return {name: join(left[name], right[name]) for name in left}


def finish_profile(team: Team, options: Options) -> Profile:
    """Write the trace, if one is asked for, and return the table so far. All ranks call this."""
    profiler, host = team.profiler, socket.gethostname()
    profiler.book()
    own = {
        name: Phase(own.calls, own.bytes, own.seconds, own.seconds / team.size, own.seconds, team.rank, host)
        for name, own in profiler.accounts.items()
    }
    if options.trace is not None and profiler.timeline is not None:
        tracks = team.gather((host, profiler.offset, profiler.timeline.spans()))
        with team.together():
            if team.leads:
                write_text(Path(options.trace), json.dumps({"traceEvents": list(_events(tracks))}))
    return Profile(team.merge(own, _joined))


def _events(tracks: list[tuple[str, float, list[Span]]]) -> Iterator[dict[str, Any]]:
    """Yield the Trace Event format's entries, with a process for each host and a thread for each rank."""
    origin = min(offset + spans[0][1] for _, offset, spans in tracks)
    hosts = {host: number for number, host in enumerate(dict.fromkeys(own for own, *_ in tracks), 1)}
    for host, number in hosts.items():
        yield {"ph": "M", "name": "process_name", "pid": number, "args": {"name": host}}
    for rank, (host, offset, spans) in enumerate(tracks):
        track = {"pid": hosts[host], "tid": rank}
        yield {"ph": "M", "name": "thread_name", **track, "args": {"name": f"rank {rank}"}}
        for phase, began, ended in spans:
            # Whole microseconds, since spans that overlap by a rounding would not be drawn.
            first, last = (round((offset - origin + own) * MICROSECONDS) for own in (began, ended))
            if last > first:
                yield {"ph": "X", "name": phase, **track, "ts": first, "dur": last - first}
