"""Runs the cases of a study that are not done yet: on local cores, over a job's ranks, or on real ranks."""

from __future__ import annotations

import json
import signal
import warnings
from collections.abc import Iterator
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import cast

from consensus.driver.progress import ProgressBar
from consensus.errors import ConsensusError, InputError, import_extra, log, muted
from consensus.experiments.cost import Link, measure_link
from consensus.experiments.synthetic import is_synthetic
from consensus.files import require_writable
from consensus.formats.datasets import READING, open_data
from consensus.mpi.launcher import cores, run_on_ranks
from consensus.mpi.team import Communicator, Team, join
from consensus.options import require_number
from consensus.studies.case import FIRST_VERSION, failed, load_record, placement_of, run_case
from consensus.studies.migration import migrated
from consensus.studies.plan import Case, Plan, PlanSource, read_plan
from consensus.studies.report import write_report
from consensus.studies.results import Row, about_versions, with_seconds, write_results

Task = tuple[Case, Path]


def study(
    plan: PlanSource,
    out: str | PathLike[str],
    *,
    jobs: int | None = None,
    real_ranks: int | None = None,
    comm: Communicator = None,
) -> list[Row]:
    """Run every case of a sweep, write its report, and return the rows of results.csv as dictionaries.

    plan: a TOML file, or a mapping, with two tables. `problem` has `data` and the flags that shape a fit,
        or `functions = "file.py:name"`. `sweep` has `graphs`, `methods`, `seeds`, and any keyword of
        `compare` or key of `problem`. A key with a list of values is swept, `ranks` too. A third table,
        `figures`, may say what to draw
    out: the folder for report.html, the figures and the tables; finished cases in it are kept
    jobs: the cases to run at once (default: one per core)
    real_ranks: run each case on this many MPI ranks, to measure its seconds
    comm: the ranks that share the cases (default: all under a launcher)

    >>> sweep = {"graphs": ["ring:4", "star:4"], "methods": ["edgewise"]}
    >>> rows = consensus.study({"problem": {"data": "synthetic:regression"}, "sweep": sweep}, "out", jobs=1)
    >>> [row["status"] for row in rows]
    ['converged', 'converged']
    """
    folder = Path(out).absolute()
    with join(comm) as team:
        read, tasks = team.from_leader(lambda: _prepare(plan, folder, jobs, real_ranks))
        measured = measure_link(team) if None in read.links else None
        links = [cast(Link, link or measured) for link in read.links]
        on_real_ranks = read.cases[0].real_ranks is not None
        if on_real_ranks:
            finished = _on_real_ranks(tasks, team, takes_all=real_ranks is not None)
        elif team.size > 1:
            finished = (run_case(*task) for task in tasks[team.rank :: team.size])
        else:
            finished = _on_local_cores(tasks, jobs or cores())
        share = len(tasks) if on_real_ranks else len(tasks[:: team.size])
        with ProgressBar("study", team.leads) as bar:
            for count, _ in enumerate(finished, 1):
                bar.update(count / share, f"{count} of {share} cases")
        team.meet()

        def report() -> list[Row]:
            records = [
                migrated(
                    load_record(folder / "cases" / f"{key}.json")
                    or failed(case, "it left no result in the output folder"),
                    case,
                )
                for case, key in zip(read.cases, read.keys, strict=True)
            ]
            records = list(map(with_seconds, records, links))
            rows = write_results(read, records, links, folder)
            write_report(read, rows, records, links, folder)
            if note := about_versions(rows):
                log.warning(note)
            # The files name a graph or a method by its relative path, and the caller as it was written.
            return [
                row | {"graph": case.graph, "method": case.options["method"]}
                for row, case in zip(rows, read.cases, strict=True)
            ]

        return team.from_leader(report)


def _prepare(
    given: PlanSource, folder: Path, jobs: int | None, real_ranks: int | None
) -> tuple[Plan, list[Task]]:
    require_number("jobs", jobs, whole=True)
    require_number("real_ranks", real_ranks, whole=True)
    plan = read_plan(given, real_ranks)
    import_extra("matplotlib", "plot", "a study's report")
    opened = (case.model for case in plan.cases if "data" in case.model)
    for how in dict.fromkeys(tuple(model[name] for name in ("data", *READING)) for model in opened):
        if "{node}" not in how[0] and not is_synthetic(
            how[0]
        ):  # without its data every case would fail alike
            open_data(*how)
    require_writable(folder / "cases", "--out")
    plan = replace(plan, keys=[_key_in(folder, *pair) for pair in zip(plan.cases, plan.keys, strict=True)])
    tasks = [
        (case, folder / "cases" / f"{key}.json") for case, key in zip(plan.cases, plan.keys, strict=True)
    ]
    tasks = list({path: (case, path) for case, path in tasks}.values())  # a link changes no run
    open_tasks = [task for task in tasks if not _is_done(load_record(task[1]))]
    if len(open_tasks) < len(tasks):
        log.warning("%d of %d cases are already done", len(tasks) - len(open_tasks), len(tasks))
    return plan, open_tasks


def _key_in(folder: Path, case: Case, key: str) -> str:
    """That of format 1, if the case was done under it and not since."""
    first = case.key(FIRST_VERSION)
    done = (_is_done(load_record(folder / "cases" / f"{own}.json")) for own in (key, first))
    return first if not next(done) and next(done) else key


def _is_done(record: Row | None) -> bool:
    return record is not None and record["outcome"]["status"] != "failed"


def _on_local_cores(tasks: list[Task], jobs: int) -> Iterator[object]:
    from joblib import Parallel, delayed, parallel_config
    from threadpoolctl import threadpool_limits

    # One BLAS thread everywhere, so that the counts do not depend on the number of jobs.
    with (
        parallel_config("loky", inner_max_num_threads=1, initializer=_start_worker),
        threadpool_limits(1),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")  # joblib's, about cases that Ctrl-C cancels
        pool = Parallel(max(1, min(jobs, len(tasks))), return_as="generator_unordered", batch_size=1)
        yield from pool(delayed(run_case)(*task) for task in tasks)


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends the workers


def _on_part(case: Case, path: Path, team: Team, ranks: int) -> Row | None:
    """Run a case on the first ranks of the job, while the others rest."""
    if ranks > team.size:
        raise team.shared(
            InputError(f"the study needs {ranks} ranks, and the job has {team.size}: start more")
        )
    part = team.part(team.rank < ranks)
    with team.alongside(part):
        record = None if part is None else run_case(case, path, part if ranks > 1 else None)
    if part is not None and part is not team:
        part.disband()
    return record


def _on_real_ranks(tasks: list[Task], team: Team, takes_all: bool) -> Iterator[object]:
    """One case at a time, so that cases do not disturb each other's seconds."""
    for case, path in tasks:
        ranks = case.real_ranks or 1
        if team.size > 1:
            yield _on_part(case, path, team, team.size if takes_all else ranks)
            continue
        try:
            with muted():
                nodes = placement_of(case, team).total
        except ConsensusError:
            yield run_case(case, path)
            continue
        arguments = ["-m", "consensus.studies.case", json.dumps(asdict(case)), str(path)]
        yield run_on_ranks(min(ranks, nodes), arguments, interrupts=True)
