"""Linear and quadratic programs in MPS and LP files, read by HiGHS."""

from __future__ import annotations

import re
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from consensus.arrays import Array, Sparse
from consensus.errors import import_extra
from consensus.formats.text import Source

#: HiGHS drops smaller coefficients, and allows no lower threshold.
SMALLEST = 1e-12
#: A row whose size is further than this factor from 1 is rescaled, or its slack would be in other units than
#: x.
ROW_RANGE = 1e4
_LP = re.compile(r"(?i)(?>(?:\s|\\[^\n]*+)*)(?:max|min)(?:imi[sz]e|imum)?\b")
#: In these warnings HiGHS says that it has left something out.
_LOSSY = re.compile(r"(?i)ignor|not defined|undefined|duplicate|same name|treated as")


@dataclass(frozen=True)
class Program:
    """Minimize ½ xᵀ square x + cost·x with A x = b between the bounds. Slacks follow the variables.

    The file's objective is `sign` times that, plus `offset`.
    """

    A: Sparse
    b: Array
    cost: Array
    lower: Array
    upper: Array
    names: list[str]
    sign: float
    offset: float
    square: Sparse


def is_program(source: Source) -> bool:
    head = "" if source.holds_arrays else source.text[: 2**16]
    return bool(
        re.search(r"(?mi)^ROWS\s*$", head) or (_LP.match(head) and re.search(r"(?mi)^\s*end\s*$", head))
    )


def _setting(text: str, section: str) -> tuple[str, str | None]:
    """The text without this section, and the section's value. That may stand on its line or the next."""
    found = re.search(rf"(?mi)^{section}(?:[ \t]*\n(?:\*.*\n)*|[ \t])\s*(\S+).*\n", text)
    return (text, None) if found is None else (text[: found.start()] + text[found.end() :], found[1])


def _as_highs_reads(source: Source) -> tuple[str, bool]:
    """An MPS file with its objective as the first free row; and whether that is maximized."""
    if not re.search(r"(?mi)^ENDATA", source.text):
        if not re.search(r"(?mi)^(ROWS|NAME)\b", source.text):
            raise source.error(
                "this is neither an MPS file nor an LP file. Export the program as one of them"
            )
        raise source.error("the MPS file has no ENDATA, so it is cut short. Fetch it again")
    text, sense = _setting(source.text, "OBJSENSE?")
    sense = sense or "".join(re.findall(r"(?mi)^\*\s*SENSE:\s*(\w+)", text)[:1]) or "min"  # as PuLP writes it
    if sense.lower()[:3] not in ("min", "max"):
        raise source.error(f"the objective's sense is {sense!r}. Write MAX or MIN")
    text, name = _setting(text, "OBJNAME")
    if name is not None:
        if (row := re.search(rf"(?m)^[ \t]+[Nn][ \t]+{re.escape(name)}[ \t]*\n", text)) is None:
            raise source.error(f"OBJNAME is {name}, which is no N row. Mend one of them")
        text = re.sub(r"(?mi)^ROWS.*\n", lambda line: line[0] + row[0], text.replace(row[0], "", 1), count=1)
    return text, sense.lower().startswith("max")


def _loaded(source: Source, text: str, kind: str) -> Any:
    """The model, unless HiGHS has left a part of it out."""
    highspy = import_extra("highspy", "mps", f"reading an {kind} file")
    highs = highspy.Highs()
    with tempfile.TemporaryDirectory() as folder:  # HiGHS goes by a file's name, and knows few encodings
        path, log = Path(folder) / f"program.{kind.lower()}", Path(folder) / "log"
        path.write_text(text, encoding="utf-8")
        settings = {"log_to_console": False, "log_file": str(log), "small_matrix_value": SMALLEST}
        for name, value in settings.items():
            highs.setOptionValue(name, value)
        failed = highs.readModel(str(path)) == highspy.HighsStatus.kError or not highs.getNumCol()
        highs.setOptionValue("log_file", "")
        said = re.findall(r"(?m)^(?:WARNING|ERROR):\s*(.*\S)", log.read_text(errors="replace"))
    said = [" ".join(line.replace(str(path), "the file").split()) for line in said]
    if lossy := [line for line in said if failed or _LOSSY.search(line)]:
        raise source.error(f"cannot be read whole as {kind}. HiGHS says: {lossy[0]}. Mend the file")
    if failed:
        raise source.error(f"cannot be read as {kind}. Mend the file")
    source.warnings += [f"HiGHS says: {line}" for line in said[:3]]
    model = highs.getModel()
    if any(own != highspy.HighsVarType.kContinuous for own in model.lp_.integrality_):
        raise source.error("the program has integer variables, so it is not convex. Remove their markers")
    return model


def read_program(source: Source) -> Program:
    from scipy import sparse

    kind = "LP" if _LP.match(source.text) else "MPS"
    if kind == "LP" and not re.search(r"(?mi)^\s*end\b", source.text):
        raise source.error(
            "the LP file has no End, so it is cut short or in another dialect. Export it again"
        )
    text, maximizes = (source.text, False) if kind == "LP" else _as_highs_reads(source)
    model = _loaded(source, text, kind)
    program, hessian = model.lp_, model.hessian_
    entries, shape, names = program.a_matrix_, (program.num_row_, program.num_col_), list(program.col_names_)
    for i in np.flatnonzero(np.greater(program.col_lower_, program.col_upper_))[:1]:
        bounds = f"{program.col_lower_[i]:g} and {program.col_upper_[i]:g}"
        raise source.error(f"no value of {names[i]} lies between its bounds, {bounds}. Mend them")
    A = sparse.csc_array((entries.value_, entries.index_, entries.start_), shape=shape)
    sizes = np.ravel(abs(A).max(axis=1).toarray()) if shape[0] else np.zeros(0)
    sizes[(sizes == 0) | ((sizes > 1 / ROW_RANGE) & (sizes < ROW_RANGE))] = 1
    A.data /= sizes[A.indices]
    low, high = program.row_lower_ / sizes, program.row_upper_ / sizes
    ranged, sign = low != high, -1.0 if maximizes or program.sense_.name == "kMaximize" else 1.0
    slacks = -sparse.eye_array(shape[0], format="csc")[:, np.flatnonzero(ranged)]
    starts = np.pad(hessian.start_ or [0], (0, shape[1] + ranged.sum() - hessian.dim_), "edge")
    half = sparse.csc_array((hessian.value_, hessian.index_, starts), shape=(len(starts) - 1,) * 2)
    objective = (
        f"a {'quadratic' if half.nnz else 'linear'} objective, {'maximized' if sign < 0 else 'minimized'}"
    )
    source.facts.append(f"{kind}, {shape[0]:,} constraints on {shape[1]:,} variables, with {objective}")
    source.report()
    return Program(
        A=sparse.hstack([A, slacks], format="csr") if shape[0] else sparse.csr_array((1, shape[1])),
        b=np.where(ranged, 0, low) if shape[0] else np.zeros(1),
        cost=np.r_[sign * np.array(program.col_cost_), np.zeros(ranged.sum())],
        lower=np.r_[program.col_lower_, low[ranged]],
        upper=np.r_[program.col_upper_, high[ranged]],
        names=names,
        sign=sign,
        offset=program.offset_,
        square=sign * (half + sparse.tril(half, -1).T),
    )
