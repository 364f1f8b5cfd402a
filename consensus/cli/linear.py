"""`consensus linear`"""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace

import numpy as np

from consensus.arrays import Array, Matrix
from consensus.cli import output
from consensus.driver.options import Options
from consensus.driver.result import Status
from consensus.errors import InputError
from consensus.experiments import records
from consensus.formats.matrices import read_matrix, read_vector
from consensus.formats.programs import is_program, read_program
from consensus.formats.text import Source
from consensus.functions import L1, Box, Function, Linear, Quadratic, SquaredL2
from consensus.limits import check_limit
from consensus.linear import LinearResult, solve_linear
from consensus.linear.verdict import LinearRecord
from consensus.mpi.team import Team, join
from consensus.options import rows

INFINITE = 1e308
FIELDS = (
    "x",
    "average",
    "residual",
    "optimality",
    "status",
    "iterations",
    "objective",
    "seconds",
    "parameters",
    "history",
)


def _vector(arguments: Namespace, flag: str, columns: int, absent: float) -> Array:
    text = getattr(arguments, flag)
    try:
        values = np.full(columns, absent if text is None else float(text))
    except ValueError:
        values = read_vector(text)
    if len(values) != columns:
        raise InputError(f"the matrix has {columns} columns, but --{flag} {text} has {len(values)} entries")
    return np.where(np.abs(values) >= INFINITE, np.copysign(np.inf, values), values)


def _objective(arguments: Namespace, columns: int) -> Function:
    terms: list[Function] = [
        kind(weight) for kind, weight in ((L1, arguments.l1), (SquaredL2, arguments.l2)) if weight is not None
    ]
    if arguments.cost is not None:
        terms.append(Linear(_vector(arguments, "cost", columns, 0.0)))
    terms = terms or [SquaredL2()]
    if arguments.lower is not None or arguments.upper is not None:
        terms.append(
            Box(_vector(arguments, "lower", columns, -np.inf), _vector(arguments, "upper", columns, np.inf))
        )
    return sum(terms[1:], terms[0])


def main(arguments: Namespace) -> int:
    with join() as team:
        arguments.blocks = arguments.blocks or arguments.ranks
        if arguments.blocks is None:
            return team.from_leader(lambda: _report(arguments, _solve(arguments, team)))
        result = _solve(arguments, team)
        return team.from_leader(lambda: _report(arguments, result))


def _run(arguments: Namespace, team: Team, g: Function, A: Matrix, b: Array) -> LinearResult:
    options = {name: getattr(arguments, name) for name, row in rows(Options, "linear").items() if row.flag}
    return solve_linear(
        g, A, b, None, arguments.method, form=arguments.form, blocks=arguments.blocks, comm=team, **options
    )


def _run_program(arguments: Namespace, team: Team, source: Source) -> LinearResult:
    for flag in ("rhs", "l1", "l2", "cost", "lower", "upper"):
        if getattr(arguments, flag) is not None:
            raise InputError(f"{source} holds a whole program: leave --{flag} out")
    program = read_program(source)
    g, diagonal = Linear(program.cost) + Box(program.lower, program.upper), program.square.diagonal()
    if program.square.count_nonzero() > np.count_nonzero(diagonal) or (diagonal < 0).any():
        check_limit("matrix entries", len(diagonal) ** 2, f"{source}'s objective, which is held dense")
        try:
            g += Quadratic(program.square)
        except InputError:
            shape = "concave, and is maximized" if program.sign < 0 else "convex"
            raise source.error(f"the objective is not {shape}. Check its signs and its sense") from None
    elif diagonal.any():
        g += SquaredL2(diagonal)
    result, count = _run(arguments, team, g, program.A, program.b), len(program.names)
    return replace(
        result,
        x=result.x[:count],
        average=None if result.average is None else result.average[:count],
        objective=program.sign * result.objective + program.offset,
        status=Status.INFEASIBLE if result.status is Status.LEAST_SQUARES else result.status,
    )


def _solve(arguments: Namespace, team: Team) -> LinearResult:
    output.check_destinations(arguments)
    if (arguments.program is None) == (arguments.matrix is None):
        raise InputError("give either an MPS or LP file, or --matrix and --rhs")
    source = Source(arguments.program or arguments.matrix)
    if arguments.program or is_program(source):
        return _run_program(arguments, team, source)
    if arguments.rhs is None:
        raise InputError("--matrix needs its right-hand side: add --rhs")
    A, b = read_matrix(arguments.matrix), read_vector(arguments.rhs)
    if A.ndim != 2:
        raise InputError(f"{arguments.matrix} has shape {A.shape}: give --matrix a matrix")
    return _run(arguments, team, _objective(arguments, A.shape[1]), A, b)


def _report(arguments: Namespace, result: LinearResult) -> int:
    answer, sent = {name: getattr(result, name) for name in FIELDS}, result.communication
    answer |= {"communication": output.counts(sent)} if sent else {}
    if arguments.json:
        print(records.to_json(answer))
    else:
        form = f", {result.parameters['form']} form" if result.parameters["form"] else ""
        output.print_facts(
            {
                "status": result.status,
                "method": f"{result.parameters['method']}{form}",
                "objective": f"{result.objective:.10g}",
                "residual": f"{result.residual:.10g}",
                "iterations": f"{result.iterations:,} in {result.seconds:.3g} s",
                "x": f"{len(result.x):,} entries, of norm {np.linalg.norm(result.x):.10g} (see --out)",
                **(output.bill(sent) if sent else {}),
            }
        )
    if arguments.out is not None:
        records.write_csv(arguments.out / "solution.csv", ["index", "x"], enumerate(result.x.tolist()))
        output.save_history(arguments.out, LinearRecord, result.history)
        output.save_result(arguments, answer)
    return output.exit_status(result.status, arguments.tol)
