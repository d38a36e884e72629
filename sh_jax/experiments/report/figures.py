"""The report's figures."""

import math
from collections.abc import Iterator

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sh_jax import matrices, theory
from sh_jax.experiments.angles import PAIR_KINDS
from sh_jax.experiments.report.summary import ERROR_TABLES, MATRIX_ORDER, Summary, matrices_of
from sh_jax.hashing import PIPELINES

Captioned = tuple[str, str, Figure]  # A file name, a caption and the figure.

_DASHES = dict(zip(PIPELINES, ("-", "--", ":"), strict=True))


def all_figures(summary: Summary) -> Iterator[Captioned]:
    """Every figure that has something to show."""
    for task, split, title in ERROR_TABLES:
        if any(summary.errors(cell, split) for cell in summary.cells(task)):
            yield _errors(summary, task, split, title)
    for pipeline in PIPELINES:
        if any(cell.pipeline == pipeline for cell in summary.cells("angles")):
            yield _angles(summary, pipeline)
    yield _variance_bound()
    yield _row_graph()


def _style(matrix: str) -> dict:
    number = MATRIX_ORDER.index(matrix)
    return {
        "color": f"C{number}",
        "marker": "osD^vP*X"[number % 8],
        "markersize": 4,
        "linewidth": 1,
    }


def _size_axis(axes: Axes, sizes: set[int]) -> None:
    axes.set_xscale("log", base=2)
    axes.set_xticks(sorted(sizes), [str(size) for size in sorted(sizes)])
    axes.set_xlabel("hash size k")


def _errors(summary: Summary, task: str, split: str, title: str) -> Captioned:
    figure = Figure((11, 4), layout="constrained")
    by_size, by_reduction = figure.subplots(1, 2, sharey=True)
    cells = summary.cells(task)
    pipelines = [name for name in PIPELINES if any(cell.pipeline == name for cell in cells)]
    for matrix in matrices_of(cells):
        for pipeline in pipelines:
            line = (cell for cell in cells if (cell.matrix, cell.pipeline) == (matrix, pipeline))
            points = [(cell.bits, *e[:2]) for cell in line if (e := summary.errors(cell, split))]
            if not points:
                continue
            sizes, means, deviations = np.array(points).T
            label = matrix if pipeline == pipelines[0] else None
            for axes, x in ((by_size, sizes), (by_reduction, summary.data["dim"] / sizes)):
                style = {**_style(matrix), "linestyle": _DASHES[pipeline]}
                axes.errorbar(x, means, np.nan_to_num(deviations), label=label, **style)
    for pipeline in pipelines if len(pipelines) > 1 else ():
        by_size.plot([], [], _DASHES[pipeline], color="grey", label=f"{pipeline} pipeline")
    if (baseline := summary.baseline(task, split)) and baseline.runs:
        for axes in (by_size, by_reduction):
            axes.axhline(
                baseline.mean, color="black", linestyle="-.", linewidth=1, label="no hashing"
            )
    _size_axis(by_size, {cell.bits for cell in cells})
    by_size.set(ylabel=f"{title} (%)", ylim=(0, None))
    by_reduction.set_xlabel("reduction n/k")
    figure.legend(*by_size.get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return f"{task}_{split}", f"{title} against k and n/k. Bars are standard deviations.", figure


def _angles(summary: Summary, pipeline: str) -> Captioned:
    figure = Figure((12, 9), layout="constrained")
    grid = figure.subplots(3, len(PAIR_KINDS), sharey="row")
    chosen = [found for found in summary.estimates() if found.cell.pipeline == pipeline]
    sizes = sorted({found.cell.bits for found in chosen})
    for kind, (by_size, by_angle, bias) in zip(PAIR_KINDS, grid.T, strict=True):
        of_kind = sorted((found for found in chosen if found.kind == kind), key=lambda f: f.angle)
        angles = sorted({found.angle for found in of_kind})
        for matrix in matrices_of([found.cell for found in chosen]):
            own, style = [found for found in of_kind if found.cell.matrix == matrix], _style(matrix)
            wide = [(f.cell.bits, f.errors.var()) for f in own if f.angle == angles[-1]]
            by_size.plot(*zip(*wide, strict=True), label=matrix, **style)
            long = [found for found in own if found.cell.bits == sizes[-1]]
            by_angle.plot([f.angle for f in long], [f.errors.var() for f in long], **style)
            bias.plot([f.angle for f in long], [f.errors.mean() for f in long], **style)
        for curve, dashes, label in (
            (theory.independent_variance, "k--", "independent rows"),
            (theory.variance_bound, "k:", "Theorem 4.2"),
        ):
            by_size.plot(
                sizes, [curve(k, math.pi * angles[-1]) for k in sizes], dashes, label=label
            )
            by_angle.plot(angles, [curve(sizes[-1], math.pi * angle) for angle in angles], dashes)
        _size_axis(by_size, set(sizes))
        by_size.set(yscale="log", title=f"{kind} pairs, angle {angles[-1]:.2f}π")
        by_angle.set(yscale="log", title=f"k = {sizes[-1]}", xlabel="angle / π")
        bias.set(title=f"k = {sizes[-1]}", xlabel="angle / π")
    for axes, label in zip(grid[:, 0], ("variance", "variance", "bias"), strict=True):
        axes.set_ylabel(label)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return f"angles_{pipeline}", f"The estimate of angle / π, {pipeline} pipeline.", figure


def _variance_bound() -> Captioned:
    figure = Figure((11, 3.5), layout="constrained")
    by_size, by_angle = figure.subplots(1, 2)
    sizes, shares = [1 << power for power in range(2, 13)], np.linspace(0, 1, 41)
    for curve, dashes, label in (
        (theory.variance_bound, "-", "Theorem 4.2"),
        (theory.independent_variance, "--", "independent rows"),
    ):
        by_size.plot(sizes, [curve(k, math.pi / 2) for k in sizes], dashes, label=label)
    by_angle.plot(shares, [theory.variance_bound(64, math.pi * share) for share in shares])
    _size_axis(by_size, set(sizes[::2]))
    by_size.set(yscale="log", ylabel="variance", title="angle π/2")
    by_size.legend(frameon=False)
    by_angle.set(xlabel="angle / π", ylabel="variance bound", title="k = 64")
    return (
        "variance_bound",
        "The variance bound of Theorem 4.2, with its hidden constant as 1.",
        figure,
    )


def _row_graph() -> Captioned:
    size, rows = 8, (1, 3)
    matrix = matrices.circulant(jax.random.key(0), (size - 2, size))
    graph, pattern = (
        theory.row_graph(matrix, *rows),
        matrix.pool_indices(np.arange(size - 2))[..., 0],
    )
    figure = Figure((9, 3.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.imshow(np.isin(np.indices(pattern.shape)[0], rows), cmap="Oranges", vmax=4)
    for (i, j), index in np.ndenumerate(pattern):
        left.text(j, i, f"$g_{index}$", ha="center", va="center")
    left.set(xlabel="column", ylabel="row")
    # Rows two apart give a cycle on the even columns and one on the odd columns.
    steps = {(a, b): (a if b - a == 2 else b) // 2 for a, b in graph.vertices}
    places = {v: 3.4 * (v[0] % 2) + 1j**step for v, step in steps.items()}
    for edge in graph.edges:
        right.plot(
            *zip(*((places[v].real, places[v].imag) for v in edge), strict=True), color="grey"
        )
    for vertex, place in places.items():
        shape = {"boxstyle": "circle", "facecolor": ("#9ecae1", "#fdd0a2")[steps[vertex] % 2]}
        right.text(
            place.real, place.imag, "{},{}".format(*vertex), ha="center", va="center", bbox=shape
        )
    right.set(aspect="equal", xlim=(-1.5, 4.9), ylim=(-1.5, 1.5))
    right.set_axis_off()
    return (
        "row_graph",
        "Two rows of a circulant, and their graph: two even cycles, so 2 colours.",
        figure,
    )
