"""Finds where a run begins: at the survivors' state, at a checkpoint, at `start`, or at x0."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from consensus.driver.change.recovery import Recovery
from consensus.driver.stage import Stage
from consensus.driver.totals import Totals
from consensus.formats.schedules import parse_schedule
from consensus.methods.handover import Handover
from consensus.network.conditions.faults import Faults, parse_faults

#: The tables that may be taken over though ranks stopped at different moments. A metric is not among them,
#: since the two ends of an edge must agree on it.
ROBUST = ("coupling", "widths", "x", "dual", "slope", "scales", "variables", "ties", "prices")


def first_stage(stage: Stage, recovery: Recovery) -> Stage:
    """Give a stage of all the nodes its start, and the totals that were spent before it."""
    options = stage.options
    if recovery.news or recovery.latest:
        stage = _recovered(stage, recovery)
    if stage.start is None and options.resume:
        stage = _resumed(stage, Path(str(options.checkpoint)))
    if stage.start is None and options.start is not None:
        from consensus.driver.change.start import read_start

        stage = replace(stage, start=read_start(options.start, stage.placement, stage.inputs))
    for news in recovery.news:
        stage = replace(stage, totals=stage.totals.with_event(news))
    return stage


def _recovered(stage: Stage, recovery: Recovery) -> Stage:
    totals, own = recovery.latest() if recovery.latest else (None, Handover())
    known = [found for found in stage.placement.team.allgather(totals) if found]
    if not known:
        return stage
    from consensus.driver.change.start import brought_here

    start = brought_here(own.only(ROBUST if own.is_finite() else ()), stage.placement)
    return replace(stage, start=start, totals=max(known, key=lambda found: found.iterations), follows=True)


def _resumed(stage: Stage, folder: Path) -> Stage:
    from consensus.driver.change.start import fitted, from_checkpoint
    from consensus.driver.checkpoints.reading import read_manifest, without_parts

    placement = stage.placement
    content = placement.team.from_leader(lambda: without_parts(read_manifest(folder)))
    if content is None or "past" not in content["progress"]:
        return stage
    totals = Totals.from_json(content["progress"]["past"])
    start = from_checkpoint(folder, content, placement)
    if content["problem"]["number of nodes"] + len(totals.absent) != placement.total:
        return stage  # it is of another problem, which loading it will say
    if set(placement.vacant.tolist()) <= set(totals.gone):
        start.shared["resumes"] = True
        return replace(stage, start=start, totals=totals)
    totals = totals.after_checkpoint(content["progress"])
    return replace(stage, start=fitted(start, placement, stage.inputs), totals=totals, follows=True)


def may_change(stage: Stage) -> bool:
    """Tell whether a run that begins with this stage may have others, or has had."""
    schedule = parse_schedule(stage.options.schedule)
    totals = stage.totals
    planned = (parse_faults(stage.options.faults) or Faults()).presence
    may_drop = schedule is not None and callable(schedule.source)
    return bool(
        planned or may_drop or len(stage.placement.vacant) or totals.gone or totals.arcs or totals.iterations
    )
