"""Runs a method through the checks that a fair measurement rests on."""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from consensus.checking.problems import GRAPH, NODES, SOLUTION, Trial, trials
from consensus.checking.thread_ranks import Tape, on_threads
from consensus.driver.options import Options
from consensus.driver.placed import VerdictSolver, solve_placed
from consensus.driver.result import Result
from consensus.driver.setup.placement import Placement
from consensus.driver.setup.shared import prepare
from consensus.driver.stage import Stage
from consensus.errors import ConsensusError, muted, users_traceback
from consensus.experiments.compare import run_all
from consensus.experiments.reference import References
from consensus.methods.spec import MethodSpec
from consensus.mpi.team import Team

#: The slowest built-in needs a third of these sweeps to reach this accuracy.
SWEEPS, ACCURACY = 20_000, 1e-5
#: A method that is not exact stops at a distance proportional to its step, which is cut by this factor.
SHORTER_STEP, NEIGHBOURHOOD = 30, 0.1
#: Long enough for state to matter, and short enough that rounding has not grown past `ROUNDING`.
ITERATIONS, INTERRUPTION, ROUNDING = 30, 13, 1e-7


@dataclass(frozen=True)
class Finding:
    question: str
    passed: bool
    detail: str


@dataclass(frozen=True)
class Report:
    """True if every check passed."""

    method: str
    findings: list[Finding]

    @property
    def passed(self) -> bool:
        return all(finding.passed for finding in self.findings)

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        lines = [f"  {'yes' if f.passed else 'NO '}  {f.question}: {f.detail}" for f in self.findings]
        return "\n".join([f"{self.method} {'passes' if self else 'FAILS'}", *lines])


class Failure(ConsensusError):
    """A check's answer is no."""


def check_method(method: MethodSpec, *, quiet: bool = False) -> Report:
    """Test a method on a few small problems, in this process, and print what was found, unless `quiet`.

    `method` is a subclass of `Method`, or a string as in `solve`. The report that comes back is true if
    the method reaches the solution, is independent of the partition, resumes exactly, leaves its inputs
    alone, and talks only through the network.

    >>> bool(consensus.check_method("primal", quiet=True))
    True
    """
    options = Options(progress=False, tol=0).with_method(method)
    findings = []
    for question, check in CHECKS.items():
        try:
            with muted():
                findings.append(Finding(question, True, check(options)))
        except ConsensusError as error:
            findings.append(Finding(question, False, str(error)))
        except Exception as error:
            detail = f"it raised {type(error).__name__}: {error}{users_traceback(error)}"
            findings.append(Finding(question, False, detail))
    report = Report(options.method_class.name, findings)
    if not quiet:
        print(report)
    return report


def _run(trial: Trial, options: Options, team: Team | None = None, iterations: int = ITERATIONS) -> Result:
    placement = Placement(team or Team(), GRAPH, options)
    inputs = prepare(placement, *trial.functions(), x0=trial.x0)
    return solve_placed(placement, inputs, replace(options, max_iter=iterations))


def _reaches_the_solution(options: Options) -> str:
    method, refused, missed = options.method_class, [], []
    cap = SWEEPS * (1 if method.synchronous else NODES)
    goal = replace(options, accuracy=ACCURACY if method.exact else NEIGHBOURHOOD, max_iter=cap)
    for trial in trials():
        placement = Placement(Team(), GRAPH)
        inputs = prepare(placement, *trial.functions(), x0=trial.x0)
        try:
            (first,) = run_all([replace(goal, max_iter=0)], placement, inputs, References(whole=SOLUTION))
            tau = goal.tau if method.exact or first.tau is None else first.tau / SHORTER_STEP
            (outcome,) = run_all([replace(goal, tau=tau)], placement, inputs, References(whole=SOLUTION))
        except ConsensusError as error:
            if not error.shared_by or trial.title == "least squares":
                raise
            refused.append(trial.title)
            continue
        if not outcome.reached:
            fate = "it diverges" if outcome.status == "diverged" else f"it stays {outcome.error:.1e} away"
            missed.append(f"on {trial.title} {fate}")
    if missed:
        raise Failure(
            f"{'; '.join(missed)}. Check its steps, and that it uses self.smooth and self.nonsmooth once "
            "each; or declare what it cannot take, as in needs = ('smooth', 'no h')"
        )
    reached = f"within {goal.accuracy:g}" + (
        "" if method.exact else " at a short step, but never exactly, as it declares"
    )
    return reached + (f"; it refuses {', '.join(refused)}" if refused else "")


def _ignores_the_partition(options: Options) -> str:
    trial = trials()[1]
    whole = _run(trial, options)
    for owners in ([0, 0, 0, 1, 1, 1, 1], [2, 0, 1, 0, 2, 2, 1], list(range(NODES))):
        split = replace(options, partition=owners)
        for part in on_threads(max(owners) + 1, lambda team, split=split: _run(trial, split, team)):  # type: ignore[misc]
            if not np.allclose(part.local, whole.local[part.nodes], ROUNDING, ROUNDING, equal_nan=True):
                raise Failure(
                    f"its iterates on {max(owners) + 1} processes differ from those on one. Compute each row "
                    "from that node's own rows and messages, and seed random draws by node and iteration"
                )
            if part.communication != whole.communication:
                raise Failure(f"its counts on {max(owners) + 1} processes differ from those on one")
    return f"the same iterates and counts on 1, 2, 3 and {NODES} processes"


def _resumes_exactly(options: Options) -> str:
    trial = trials()[1]
    whole = _run(trial, options)
    if not np.array_equal(_run(trial, options).local, whole.local, equal_nan=True):
        raise Failure("two unbroken runs differ already. Seed its random draws, from self.problem.seed")
    with tempfile.TemporaryDirectory() as folder:
        saved = replace(options, checkpoint=folder, resume=True)
        _run(trial, saved, iterations=INTERRUPTION)
        resumed = _run(trial, saved)
    if not np.array_equal(resumed.local, whole.local, equal_nan=True):
        raise Failure(
            "a resumed run differs from an unbroken one. Keep all that changes in attributes, and list them "
            "in node_state, edge_state or shared_state"
        )
    return "bit for bit"


def _leaves_its_inputs_alone(options: Options) -> str:
    trial, placement = trials()[0], Placement(Team(), GRAPH)
    before, inputs = trial.arrays(), prepare(placement, *trial.functions(), x0=trial.x0)
    values = inputs.g.values(trial.x0)
    solve_placed(placement, inputs, replace(options, max_iter=ITERATIONS))
    same = np.array_equal(inputs.x0, before[-1]) and np.array_equal(inputs.g.values(before[-1]), values)
    if not same or not all(map(np.array_equal, before, trial.arrays())):
        raise Failure("it changes the data or the starting point, which its rivals share. Work on copies")
    return "the data and the starting point are unchanged"


def _talks_only_through_the_network(options: Options) -> str:
    """A node that hears the same messages must do the same, whatever the other nodes hold."""
    trial, tape = trials()[0], Tape()
    original = _run(trial, options, tape)
    for node in (0, NODES // 2, NODES - 1):
        replayed = _run(trial.changed_but_for(node), options, Tape(tape.heard))
        if not np.allclose(replayed.local[node], original.local[node], ROUNDING, ROUNDING, equal_nan=True):
            raise Failure(
                "a node's iterates depend on other nodes' rows that no message brought, so the counts miss "
                "part of the cost. Combine rows only through self.network"
            )
    made, billed = _reductions_in_steps(trial, options)
    if made > 2 * billed:  # one reduction may hold both a sum and a maximum
        raise Failure(
            f"it made {made} global reductions, of which the ledger has {billed}. "
            "Reduce only through self.network.sum and self.network.max"
        )
    return "and it makes global reductions as it iterates" if billed > 1 else "by neighbours' messages alone"


def _reductions_in_steps(trial: Trial, options: Options) -> tuple[int, int]:
    """Return how many reductions reach the transport while the method steps, and how many are billed."""
    tape = Tape()
    placement = Placement(tape, GRAPH, options)
    solver = VerdictSolver(Stage(placement, prepare(placement, *trial.functions(), x0=trial.x0), options))
    billed, made = solver.communication().reductions, tape.reductions
    solver.step(ITERATIONS)
    made = tape.reductions - made
    return made, solver.communication().reductions - billed


CHECKS: dict[str, Callable[[Options], str]] = {
    "reaches the solution": _reaches_the_solution,
    "is independent of the partition": _ignores_the_partition,
    "resumes exactly": _resumes_exactly,
    "leaves its inputs alone": _leaves_its_inputs_alone,
    "talks only through the network": _talks_only_through_the_network,
}
