"""Drawing with matplotlib, in one style. Labels are never parsed as mathematics."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from consensus.drawing.fonts import make_legible
from consensus.errors import InputError, import_extra
from consensus.files import atomically, require_writable

#: matplotlib is an extra, and its types admit less than it does.
Figure: TypeAlias = Any
Axes: TypeAlias = Any

FILE_TYPES = (".png", ".pdf", ".svg")
SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def check_target(path: Path) -> None:
    """Find out before a run whether its figure could be saved."""
    import_extra("matplotlib", "plot", "--plot")
    if path.suffix.lower() not in FILE_TYPES:
        raise InputError(
            f"cannot tell the figure's type from {path}: end its name in {', '.join(FILE_TYPES)}"
        )
    require_writable(path.parent, "--plot")


@contextmanager
def style() -> Iterator[None]:
    import matplotlib

    settings: Any = {
        "text.parse_math": False,
        "font.size": 9,
        "axes.titlesize": 10,
        "figure.constrained_layout.hspace": 0.06,
        "figure.constrained_layout.wspace": 0.05,
        "pdf.fonttype": 42,
        "axes.spines.top": False,
        "axes.spines.right": False,
    }
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of axes with nothing to show
        yield


def new_figure(width: float, height: float) -> Figure:
    from matplotlib import figure

    return figure.Figure((width, height), layout="constrained")


@contextmanager
def users_axes(axes: Axes) -> Iterator[Axes]:
    """The given axes, or new ones from pyplot, so that a notebook shows them."""
    pyplot = import_extra("matplotlib.pyplot", "plot", "plot()") if axes is None else None
    with style():
        axes = pyplot.subplots(layout="constrained")[1] if pyplot else axes
        yield axes
        make_legible(axes)


def scale_for(values: Iterable[float]) -> str:
    """Logarithmic where the values differ by an order of magnitude or more."""
    positive = [value for value in values if value > 0]
    return "log" if positive and max(positive) >= 10 * min(positive) else "linear"


def save(figure: Figure, path: Path) -> None:
    make_legible(figure)
    with atomically(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)


def _tick(value: float, position: int | None) -> str:
    power = round(math.log10(value)) if value > 0 else 0
    if math.isclose(value, 10.0**power) and not 0 <= power <= 2:
        return "10" + str(power).translate(SUPERSCRIPTS)
    return f"{value:g}"


def tidy(axes: Axes) -> None:
    from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter, ScalarFormatter

    axes.grid(color="#e5e5e5", linewidth=0.6)
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() == "log":
            least, most = axis.get_view_interval()
            if most < 30 * least:
                axis.set_major_locator(LogLocator(subs=(1, 2, 5)) if most > 5 * least else MaxNLocator(5))
            axis.set_major_formatter(_tick)
            axis.set_minor_formatter(NullFormatter())
        elif isinstance(axis.get_major_formatter(), ScalarFormatter) and axis.get_view_interval()[1] > 1e4:
            axis.set_major_formatter(EngFormatter(sep=""))


def add_legend(figure: Figure) -> None:
    entries = {
        label: line
        for axes in figure.axes
        for line, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        fitting = int(figure.get_figwidth() / (0.75 + 0.07 * max(map(len, entries))))
        figure.legend(
            entries.values(),
            entries,
            loc="outside lower center",
            ncols=max(1, min(len(entries), fitting)),
            frameon=False,
            handlelength=3,
        )


def legend_name(name: str) -> str:
    """matplotlib hides a label that starts with an underscore."""
    return f" {name}" if name.startswith("_") else name
