"""The conic form of each kind of term. Kinks and norms get variables of their own, which bound them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from consensus.arrays import Array, is_sparse
from consensus.problem.composite import Composite
from consensus.problem.conic.program import Entries, Priced, Program, Smooth, as_matrix
from consensus.problem.foreign import Foreign
from consensus.problem.row_loss import Equalities, Formula, Inequalities, KinkedLoss, RowData, RowLoss
from consensus.problem.terms import QuadraticTerm, SeparableTerm, Term

#: Adds a term of some nodes to a program. The array has a row of variables for each node.
Form = Callable[[Program, Term, Array], None]


def add_function(program: Program, f: Composite, index: Array) -> None:
    """Add the functions of some nodes, whose variables are the rows of `index`."""
    for term in f.terms:
        if form := _form_of(term):
            form(program, term, index)
    smooth = [
        term.by_gradient() if isinstance(term, Foreign) else term for term in f.terms if not _form_of(term)
    ]
    if smooth:
        program.smooth.append(Smooth(index, Composite(smooth, f.count, f.dim)))


def misfit(f: Composite) -> Term | None:
    """Return a term that has neither a conic form nor a gradient."""
    return next((term for term in f.terms if not (term.smooth or _form_of(term))), None)


def is_modelled(f: Composite) -> bool:
    """Tell whether a function is a CVXPY model and nothing else."""
    return all(isinstance(term, Foreign) and is_priced(term) for term in f.terms) and bool(f.terms)


def is_conic(term: Term) -> bool:
    return _form_of(term) is not None


def is_priced(term: Term) -> bool:
    """Tell whether a user may ask for the multipliers of a term's constraints."""
    if isinstance(term, Foreign):
        return hasattr(term.objects[0], "leave_duals")
    return _form_of(term) in (_constraints, _half_space, _affine_set)


def _form_of(term: Term) -> Form | None:
    if isinstance(term, Foreign):
        return _given if all(getattr(own, "conic_form", None) for own in term.objects) else None
    if isinstance(term, QuadraticTerm):
        return _quadratic
    if isinstance(term, SeparableTerm):
        return _separable
    if isinstance(term, Inequalities):
        return _constraints
    if isinstance(term, KinkedLoss):
        return _kinked
    if isinstance(term, RowLoss):
        return {Formula.SQUARES: _squares, Formula.HUBER: _huber}.get(term.formula)
    return BY_NAME.get(getattr(term, "stored_as", ""))


def _each(field: Array | float, index: Array) -> Array:
    """Return a parameter with one entry for each variable."""
    return np.broadcast_to(field, index.shape)


def _nodes(program: Program, index: Array) -> Array:
    return np.asarray(program.owners[index[:, 0]])


def _dense(stack: Array, index: Array) -> Entries:
    """Return the entries of one matrix for each node, or of one for all, with the nodes' rows in turn."""
    stack = np.broadcast_to(stack, (len(index), stack.shape[1], index.shape[1]))
    node, row, column = stack.nonzero()
    return Entries(node * stack.shape[1] + row, index[node, column], stack[node, row, column])


def _data(term: Term, index: Array) -> tuple[Entries, Array, Array]:
    """Return a term's rows, their targets, and the place of each row's node in `index`."""
    assert isinstance(term, RowData)
    places = np.repeat(np.arange(len(index)), term.counts)
    if is_sparse(term.matrix):
        listed = term.matrix.tocoo()
        rows, columns, values = listed.row, listed.col, listed.data
    else:
        rows, columns = term.matrix.nonzero()
        values = term.matrix[rows, columns]
    return Entries(rows, index[places[rows], columns], values), term.targets, places


def _by_row(term: Term, name: str, places: Array) -> Array:
    field = term.fields.get(name, np.ones((1, 1)))
    return np.asarray(field[places * (len(field) > 1), 0])


def _quadratic(program: Program, term: Term, index: Array) -> None:
    assert isinstance(term, QuadraticTerm)
    square, linear = term.coefficients()
    if linear is not None:
        program.add_cost(index, linear)
    if square is not None and square.ndim == 2:
        program.add_square(Entries(index.ravel(), index.ravel(), _each(square, index).ravel()))
    elif square is not None:
        entries = _dense(square, index)
        program.add_square(entries._replace(rows=index.ravel()[entries.rows]))
    program.constants.append((_nodes(program, index), term.values(np.zeros(index.shape))))


def _squares(program: Program, term: Term, index: Array) -> None:
    entries, targets, places = _data(term, index)
    matrix = as_matrix(entries, (len(targets), len(program.owners)))
    gram = (matrix.T @ matrix).tocoo()
    program.add_square(Entries(gram.row, gram.col, gram.data))
    program.add_cost(index, -(matrix.T @ targets)[index])
    program.constants.append((_nodes(program, index), np.bincount(places, targets**2 / 2, len(index))))


def _bound_both_ways(
    program: Program,
    entries: Entries,
    targets: Array,
    slopes: tuple[Array | float, Array | float],
    owners: Array,
    costs: Array,
) -> None:
    """Add the cost of a variable t ≥ slope · (entries − targets), for both slopes."""
    bounds = program.variables(owners)
    program.add_cost(bounds, costs)
    for slope in slopes:
        program.inequalities.add(entries.times(slope).plus(Entries.of(bounds, -1.0)), slope * targets, owners)


def _kinked(program: Program, term: Term, index: Array) -> None:
    assert isinstance(term, KinkedLoss)
    entries, targets, places = _data(term, index)
    owners = _nodes(program, index)[places]
    _bound_both_ways(
        program, entries, targets, term.slope_range(targets), owners, _by_row(term, "factor", places)
    )


def _huber(program: Program, term: Term, index: Array) -> None:
    """Huber's loss of r is the least value of u²/2 + delta |r − u|."""
    entries, targets, places = _data(term, index)
    owners, factors = _nodes(program, index)[places], _by_row(term, "factor", places)
    inner = program.variables(owners)
    program.add_square(Entries(inner, inner, factors))
    costs = factors * _by_row(term, "delta", places)
    _bound_both_ways(program, entries.plus(Entries.of(inner, -1.0)), targets, (-1.0, 1.0), owners, costs)


def _add_priced(
    program: Program, is_equation: bool, entries: Entries, targets: Array, owners: Array, index: Array
) -> None:
    constraints = program.equations if is_equation else program.inequalities
    program.priced.append(
        Priced(constraints, constraints.add(entries, targets, owners), owners, _nodes(program, index))
    )


def _constraints(program: Program, term: Term, index: Array) -> None:
    entries, targets, places = _data(term, index)
    _add_priced(
        program, isinstance(term, Equalities), entries, targets, _nodes(program, index)[places], index
    )


def _stacked_rows(program: Program, is_equation: bool, stack: Array, targets: Array, index: Array) -> None:
    flat = np.broadcast_to(targets, (len(index), stack.shape[1])).ravel()
    _add_priced(
        program,
        is_equation,
        _dense(stack, index),
        flat,
        np.repeat(_nodes(program, index), stack.shape[1]),
        index,
    )


def _half_space(program: Program, term: Term, index: Array) -> None:
    _stacked_rows(program, False, term.fields["a"][:, None], term.fields["b"], index)


def _affine_set(program: Program, term: Term, index: Array) -> None:
    _stacked_rows(program, True, term.fields["equations"], term.fields["targets"], index)


def _separable(program: Program, term: Term, index: Array) -> None:
    if "weight" in term.fields:
        weights = _each(term.fields["weight"], index)
        chosen = index[weights > 0]
        zeros = np.zeros(len(chosen))
        _bound_both_ways(
            program, Entries.of(chosen), zeros, (-1.0, 1.0), program.owners[chosen], weights[weights > 0]
        )
    if "lower" in term.fields:
        lower, upper = _each(term.fields["lower"], index), _each(term.fields["upper"], index)
        fixed = lower == upper
        program.equations.add(Entries.of(index[fixed]), lower[fixed], program.owners[index[fixed]])
        for sign, bounds in ((-1.0, lower), (1.0, upper)):
            held = np.isfinite(bounds) & ~fixed
            program.inequalities.add(
                Entries.of(index[held], sign), sign * bounds[held], program.owners[index[held]]
            )


def _simplex(program: Program, term: Term, index: Array) -> None:
    program.inequalities.add(Entries.of(index, -1.0), np.zeros(index.size), program.owners[index.ravel()])
    sums = _dense(np.ones((1, 1, 1)), index)
    program.equations.add(sums, term.fields["total"][:, 0], _nodes(program, index))


def _bound_norms(
    program: Program, variables: Array, centres: Array, sizes: Array, heads: Entries, radii: Array | float
) -> None:
    """Add ‖variables − centres‖ ≤ radii − heads, for runs of variables of these sizes."""
    starts = np.cumsum(sizes + 1) - sizes - 1
    tails = np.setdiff1d(np.arange(len(variables) + len(sizes)), starts, assume_unique=True)
    targets = np.empty(len(tails) + len(starts))
    targets[starts], targets[tails] = radii, centres
    entries = Entries(tails, variables, np.ones(len(tails))).plus(heads._replace(rows=starts[heads.rows]))
    program.add_cones(entries, targets, sizes + 1, program.owners[variables[np.cumsum(sizes) - 1]])


def _add_norms(program: Program, variables: Array, centres: Array, sizes: Array, weights: Array) -> None:
    """Add the weighted norms of runs of variables. A weight of 0 would leave its bound without a limit."""
    kept = np.repeat(weights > 0, sizes)
    variables, centres, sizes = variables[kept], centres[kept], sizes[weights > 0]
    bounds = program.variables(program.owners[variables[np.cumsum(sizes) - 1]])
    program.add_cost(bounds, weights[weights > 0])
    _bound_norms(program, variables, centres, sizes, Entries.of(bounds, -1.0), 0.0)


def _ball(program: Program, term: Term, index: Array) -> None:
    radii, centres = _each(term.fields["radius"], index[:, :1])[:, 0], _each(term.fields["center"], index)
    points, balls = index[radii == 0].ravel(), index[radii > 0]
    program.equations.add(Entries.of(points), centres[radii == 0].ravel(), program.owners[points])
    sizes = np.full(len(balls), index.shape[1])
    _bound_norms(
        program, balls.ravel(), centres[radii > 0].ravel(), sizes, Entries.of(points[:0]), radii[radii > 0]
    )


def _distance(program: Program, term: Term, index: Array) -> None:
    weights = _each(term.fields["weight"], index[:, :1])[:, 0]
    _add_norms(
        program,
        index.ravel(),
        _each(term.fields["point"], index).ravel(),
        np.full(len(index), index.shape[1]),
        weights,
    )


def _groups(program: Program, term: Term, index: Array) -> None:
    members, sizes = term.groups  # type: ignore[attr-defined]
    weights = np.repeat(_each(term.fields["weight"], index[:, :1])[:, 0], len(sizes))
    variables = index[:, members].ravel()
    _add_norms(program, variables, np.zeros(len(variables)), np.tile(sizes, len(index)), weights)


def _given(program: Program, term: Term, index: Array) -> None:
    """Add objects that bring their own conic form."""
    assert isinstance(term, Foreign)
    for own, variables, weight in zip(
        term.objects, index, _each(term.fields["weight"], index[:, :1])[:, 0], strict=True
    ):
        own.conic_form.add_to(program, variables, weight)


BY_NAME: dict[str, Form] = {
    "HalfSpace": _half_space,
    "AffineSet": _affine_set,
    "Simplex": _simplex,
    "Ball": _ball,
    "Distance": _distance,
    "GroupL1": _groups,
}
