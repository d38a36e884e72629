"""The figures of errors against the hash size."""

import itertools

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from sh_jax.experiments.cells import Cell
from sh_jax.experiments.report import comparison
from sh_jax.experiments.report.comparison import Difference
from sh_jax.experiments.report.drawing import Drawing, size_axis, style_of
from sh_jax.experiments.report.summary import Measure, Summary, matrices_of
from sh_jax.hashing import PIPELINES

_DASHES = dict(zip(PIPELINES, ("-", "--", ":"), strict=True))
_PAPER_OPACITY = 0.45


def error_figure(summary: Summary, measure: Measure) -> Drawing | None:
    """A measure against k and n/k, over its differences from `random`. None if it has no value."""
    cells = [cell for cell in summary.cells(measure.task) if summary.errors(cell, measure.split)]
    if not cells:
        return None
    differences = comparison.differences(summary, cells, measure.split)
    figure = Figure((11, 6.4 if differences else 4), layout="constrained")
    heights = [5, 3] if differences else [1]
    grid = figure.add_gridspec(len(heights), 2, height_ratios=heights)
    by_size = figure.add_subplot(grid[0, 0])
    by_reduction = figure.add_subplot(grid[0, 1])

    _draw_errors(by_size, summary, measure, cells, reduction=False)
    _draw_errors(by_reduction, summary, measure, cells, reduction=True)
    size_axis(by_size, (cell.bits for cell in cells))
    _error_axis(by_size)
    by_size.set_ylabel(f"{measure.title} (%)")
    by_reduction.set(xlabel="reduction n/k", ylim=(0, None))
    caption = "Against k and n/k; bars are standard deviations."
    if any(summary.paper_value(cell, measure.split) for cell in cells):
        caption += " Hollow markers on faint lines are the paper's means, on all of MNIST."
    if differences:
        _draw_differences(figure.add_subplot(grid[1, :]), summary, differences)
        caption += (
            f" Below: each mean minus that of {comparison.REFERENCE}, with its standard error;"
            " those within it are faint."
        )
    handles = _legend(summary, measure, cells)
    figure.legend(handles=handles, loc="outside right upper", frameon=False)
    return Drawing(measure.name, measure.title, caption, figure)


def _draw_errors(
    axes: Axes, summary: Summary, measure: Measure, cells: list[Cell], reduction: bool
) -> None:
    def places(sizes: list[int]) -> list[float]:
        return [summary.data["dim"] / bits if reduction else bits for bits in sizes]

    for matrix in matrices_of(cells):
        style = style_of(summary, matrix)
        own = [cell for cell in cells if cell.matrix == matrix]
        for pipeline, line in itertools.groupby(own, lambda cell: cell.pipeline):
            found = {cell.bits: summary.errors(cell, measure.split) for cell in line}
            means = [errors.mean for errors in found.values() if errors]
            deviations = np.nan_to_num([errors.std for errors in found.values() if errors])
            axes.errorbar(places([*found]), means, deviations, ls=_DASHES[pipeline], **style)
        reported = {cell.bits: summary.paper_value(cell, measure.split) for cell in own}
        paper = {bits: value.mean for bits, value in sorted(reported.items()) if value}
        if paper:
            (faint,) = axes.plot(places([*paper]), [*paper.values()], **style)
            faint.set(markerfacecolor="white", alpha=_PAPER_OPACITY, zorder=1)
    baseline = summary.baseline(measure)
    if baseline and baseline.runs:
        axes.axhline(baseline.mean, color="black", ls="-.", linewidth=1)
        paper_baseline = summary.paper_baseline(measure)
        if paper_baseline is not None:
            axes.axhline(paper_baseline, color="black", ls="-.", linewidth=1, alpha=0.3)


def _error_axis(axes: Axes) -> None:
    """Logarithmic where the errors span a wide range, since the small ones matter most."""
    lowest, highest = axes.dataLim.intervaly
    if lowest > 0 and highest > 5 * lowest:
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(ticker.NullFormatter())
    else:
        axes.set_ylim(0, None)


def _draw_differences(axes: Axes, summary: Summary, differences: list[Difference]) -> None:
    """A group of points for each size, side by side so that their bars can be told apart."""
    sizes = sorted({found.cell.bits for found in differences})
    matrices = matrices_of(found.cell for found in differences)
    series = sorted(
        {(found.cell.matrix, found.cell.pipeline) for found in differences},
        key=lambda pair: (PIPELINES.index(pair[1]), matrices.index(pair[0])),
    )
    for found in differences:
        cell = found.cell
        within_group = (series.index((cell.matrix, cell.pipeline)) + 0.5) / len(series) - 0.5
        drawn = axes.errorbar(
            sizes.index(cell.bits) + 0.7 * within_group,
            found.value,
            found.standard_error,
            alpha=1 if found.exceeds() else 0.35,
            **style_of(summary, cell.matrix),
        )
        *_, (bar,) = drawn.lines
        bar.set(linestyle=_DASHES[cell.pipeline])
    axes.axhline(0, color=style_of(summary, comparison.REFERENCE)["color"], linewidth=1, zorder=0)
    for number in range(1, len(sizes)):
        axes.axvline(number - 0.5, color="#e0e0e0", linewidth=1, zorder=0)
    axes.set_xticks(range(len(sizes)), [str(size) for size in sizes])
    axes.set(xlim=(-0.5, len(sizes) - 0.5), xlabel="hash size k")
    axes.set_ylabel(f"minus {comparison.REFERENCE} (points)")


def _legend(summary: Summary, measure: Measure, cells: list[Cell]) -> list[Line2D]:
    handles = [Line2D([], [], label=name, **style_of(summary, name)) for name in matrices_of(cells)]
    pipelines = [name for name in PIPELINES if any(cell.pipeline == name for cell in cells)]
    if pipelines != ["short"]:
        for name in pipelines:
            handles.append(Line2D([], [], ls=_DASHES[name], color="grey", label=f"{name} pipeline"))
    if any(summary.paper_value(cell, measure.split) for cell in cells):
        hollow = Line2D([], [], color="black", marker="o", markersize=4, markerfacecolor="white")
        hollow.set(linewidth=1, alpha=_PAPER_OPACITY, label="the paper (hollow)")
        handles.append(hollow)
    baseline = summary.baseline(measure)
    if baseline and baseline.runs:
        handles.append(Line2D([], [], color="black", ls="-.", linewidth=1, label="no hashing"))
        if summary.on_mnist:
            faint = Line2D([], [], color="black", ls="-.", linewidth=1, alpha=0.3)
            faint.set_label("no hashing, the paper")
            handles.append(faint)
    return handles
