"""What the figures share: a colour and a marker for each matrix, and the axis of hash sizes."""

from collections.abc import Iterable
from typing import NamedTuple, TypedDict

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sh_jax.experiments.config import TASKS
from sh_jax.experiments.report.summary import BUILT_IN_ORDER, Summary, matrices_of

_MARKERS = "osD^vP*X"
# Unlike Matplotlib's first eight, which the built-in families have in every report.
_OWN_COLOURS = ("#17becf", "#1a1a6e", "#bcbd22", "#c51b8a", "#00563f", "#e6ab02")
_OWN_MARKERS = "p<>hd"


class Drawing(NamedTuple):
    """A figure of the report. `name` is that of its files."""

    name: str
    title: str
    caption: str
    figure: Figure


class Style(TypedDict):
    """Arguments for `Axes.plot`."""

    color: str
    marker: str
    markersize: float
    linewidth: float


def style_of(summary: Summary, matrix: str) -> Style:
    """How a matrix is drawn, the same in all of a report's figures."""
    if matrix in BUILT_IN_ORDER:
        number = BUILT_IN_ORDER.index(matrix)
        colour = f"C{number}"
        marker = _MARKERS[number % len(_MARKERS)]
    else:
        own = [name for name in matrices_of(summary.cells(*TASKS)) if name not in BUILT_IN_ORDER]
        colour = _OWN_COLOURS[own.index(matrix) % len(_OWN_COLOURS)]
        marker = _OWN_MARKERS[own.index(matrix) % len(_OWN_MARKERS)]
    return Style(color=colour, marker=marker, markersize=4, linewidth=1)


def size_axis(axes: Axes, sizes: Iterable[int]) -> None:
    """Makes the x axis a logarithmic one with a tick at each hash size."""
    ticks = sorted(set(sizes))
    axes.set_xscale("log", base=2)
    axes.set_xticks(ticks, [str(size) for size in ticks])
    axes.set_xticks([], minor=True)
    axes.set_xlabel("hash size k")
