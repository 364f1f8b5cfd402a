"""The combinations of conditions that are refused whatever the method."""

from __future__ import annotations

from consensus.driver.options import Options
from consensus.errors import InputError
from consensus.network.conditions.pace import parse_speeds
from consensus.topology.scheduled import ScheduleFacts


def require_servable(
    options: Options, schedule: ScheduleFacts, nodes: int, ranks: int, connected: bool
) -> None:
    """Refuse the few combinations of conditions that no method can serve."""
    speeds = parse_speeds(options.speeds) if options.asynchronous else None
    by_neighbours = options.stopping != "global"
    unservable = {
        "an asynchronous run needs answers along every edge, which one-way edges cannot carry: leave out "
        "one of --asynchronous and --directed": options.asynchronous and schedule.one_way,
        "ranks that are out of step cannot ask a schedule's function together: give its rounds as a list "
        "or a file, or run in one process": options.asynchronous and schedule.foreseen and ranks > 1,
        "nodes that are out of step have no common iteration at which the neighbours' signal could stop "
        "them: leave out --stopping": options.asynchronous and by_neighbours,
        "under a schedule that does not repeat, no node can know when the neighbours' signal has reached "
        "all: leave out --stopping": by_neighbours and not schedule.period,
        "no signal can pass between the components of this graph: leave out --stopping": by_neighbours
        and not connected,
        "real ranks have their own speeds: leave out --speeds, or run in one process": speeds and ranks > 1,
        f"speeds has {len(speeds or ())} numbers: give one for each of the {nodes} nodes": speeds
        and len(speeds) != nodes,
    }
    for reason in (reason for reason, applies in unservable.items() if applies):
        raise InputError(reason)
