"""The report's tables."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator

import jax
import numpy as np
from tabulate import tabulate

from sh_jax import theory
from sh_jax.experiments.cells import BASELINE, Cell
from sh_jax.experiments.report.summary import (
    ERROR_TABLES,
    MATRIX_ORDER,
    PAPER_BASELINES,
    Errors,
    Estimates,
    Summary,
    matrices_of,
    paper_values,
)
from sh_jax.hashing import PIPELINES
from sh_jax.matrices import FAMILIES


@dataclasses.dataclass(frozen=True)
class Table:
    """Cells of text, in which a second line holds the paper's value. None of it is the user's."""

    name: str
    title: str
    header: list[str]
    rows: list[list[str]]
    note: str

    def text(self) -> str:
        """For a terminal."""
        return f"{self.title}\n{self._format('simple', chr(10))}\n{self.note}\n"

    def markdown(self) -> str:
        """As a Markdown section."""
        return f"**{self.title}**\n\n{self._format('github', ' ')}\n\n{self.note}\n"

    def latex(self) -> str:
        """As a LaTeX tabular, which needs booktabs."""
        body = self._format("latex_booktabs", " ").replace("±", r"$\pm$")
        return f"% {self.title}\n% {self.note}\n{body}\n"

    def _format(self, style: str, line_break: str) -> str:
        rows = [[cell.replace("\n", line_break) for cell in row] for row in self.rows]
        return tabulate(rows, self.header, style, disable_numparse=True)


def main_tables(summary: Summary) -> list[Table]:
    """The test errors, and the angle estimates."""
    errors = [table for table in _error_tables(summary) if "train" not in table.name]
    return errors + list(_angle_overview(summary))


def all_tables(summary: Summary) -> list[Table]:
    """Every table that has something to show."""
    makers = (_error_tables, _memory, _rates, _angle_overview, _angle_details)
    return [table for make in makers for table in make(summary)]


def _grid(summary: Summary, cells: list[Cell], show: Callable[[Cell], str]) -> tuple[list, list]:
    """Sizes down and matrices across, as in the paper."""
    matrices, dim = matrices_of(cells), summary.data["dim"]
    rows = [
        [
            str(bits),
            f"{dim / bits:.3g}",
            *(show(cells[0]._replace(matrix=m, bits=bits)) for m in matrices),
        ]
        for bits in sorted({cell.bits for cell in cells}, reverse=True)
    ]
    return ["k", "n/k", *matrices], rows


def _by_pipeline(summary: Summary, task: str) -> Iterator[tuple[str, list[Cell]]]:
    for pipeline in PIPELINES:
        if cells := [cell for cell in summary.cells(task) if cell.pipeline == pipeline]:
            yield pipeline, cells


def _spread(errors: Errors) -> str:
    if not errors.runs:
        return "diverged"
    text = f"{errors.mean:.2f}" + ("" if math.isnan(errors.std) else f" ± {errors.std:.2f}")
    return text + (f" [{errors.diverged} diverged]" if errors.diverged else "")


def _error_tables(summary: Summary) -> Iterator[Table]:
    for task, split, title in ERROR_TABLES:
        for pipeline, cells in _by_pipeline(summary, task):
            show = functools.partial(_error_cell, summary, split, paper_values())
            note = _error_note(summary, cells, split)
            name, title_ = f"{task}_{split}_{pipeline}", f"{title} (%), {pipeline} pipeline"
            yield Table(name, title_, *_grid(summary, cells, show), note)


def _error_cell(summary: Summary, split: str, paper: dict, cell: Cell) -> str:
    errors = summary.errors(cell, split)
    text = _spread(errors) if errors else "diverged" if summary.hopeless(cell) else "-"
    theirs = paper.get((cell.task, split, cell.matrix, cell.bits))
    return text + ("\n({:.2f} ± {:.2f})".format(*theirs) if theirs and summary.on_mnist else "")


def _error_note(summary: Summary, cells: list[Cell], split: str) -> str:
    task = cells[0].task
    counts = {cell: e.runs + e.diverged for cell in cells if (e := summary.errors(cell, split))}
    low, high = min(counts.values(), default=0), max(counts.values(), default=0)
    more = [f"{c.matrix} at k = {c.bits} has {n}" for c, n in counts.items() if n > low]
    repetitions = f"{low} to {high}" if len(more) > 2 else f"{low}"
    note = f"Mean ± std over {repetitions} repetition(s)"
    note += f"; {' and '.join(more)}." if 0 < len(more) <= 2 else "."
    if baseline := summary.baseline(task, split):
        note += f" Without hashing: {_spread(baseline)}"
        note += f" over {baseline.runs} repetition(s)" * (task == "network")
        note += f" ({PAPER_BASELINES[task, split]:g})." if summary.on_mnist else "."
    return note + " In brackets: the paper, on all of MNIST." * summary.on_mnist


def _rates(summary: Summary) -> Iterator[Table]:
    def show(cell: Cell) -> str:
        return f"{rate:g}" if (rate := summary.rate(cell)) else "-"

    runs = summary.rows["tuning"]
    diverged = sum(math.isnan(row.values[2] or 0) for row in runs)
    note = (
        f"Without hashing: {show(Cell('network', BASELINE))}. "
        f"Of the search's {len(runs)} runs, {diverged} diverged."
    )
    for pipeline, cells in _by_pipeline(summary, "network"):
        title = f"Learning rates used, {pipeline} pipeline"
        yield Table(f"rates_{pipeline}", title, *_grid(summary, cells, show), note)


def _memory(summary: Summary) -> Iterator[Table]:
    if not (cells := summary.cells("network", "knn", "angles")):
        return
    k, n = max(cell.bits for cell in cells), summary.data["dim"]
    rows = []
    for name in matrices_of(cells):
        draw = functools.partial(FAMILIES[name], shape=(k, n), repeat_rows=True)
        matrix = jax.eval_shape(draw, jax.random.key(0))
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(matrix))
        paper = [
            "O(nk)" if name in large else "O(n)" for large in (["random"], ["random", "bin_perm"])
        ]
        paper = ["-", "-"] if name == "orthogonal_circulant" else paper
        rows.append([name, f"{matrix.value_count:,}", paper[0], f"{size:,}", paper[1]])
    header = ["matrix", "Gaussian values", "paper", "bytes", "paper"]
    note = (
        "Counted from the arrays of each matrix. The bytes of bin_perm are mostly its block orders."
    )
    yield Table("memory", f"Random values and memory at k = {k}, n = {n}", header, rows, note)


def _statistics(found: Estimates) -> tuple[float, float, float, float]:
    """The bias, its standard error, the variance over that of independent rows, and a tail."""
    plain = theory.independent_variance(found.cell.bits, math.pi * found.angle) or math.nan
    variance = found.errors.var(ddof=1) if len(found.errors) > 1 else math.nan
    tail = np.mean(np.abs(found.errors) > 3 * math.sqrt(plain))
    return found.errors.mean(), math.sqrt(variance / len(found.errors)), variance / plain, tail


def _angle_overview(summary: Summary) -> Iterator[Table]:
    if not (estimates := summary.estimates()):
        return

    def place(found: Estimates) -> tuple:
        return (
            MATRIX_ORDER.index(found.cell.matrix),
            PIPELINES.index(found.cell.pipeline),
            found.kind,
        )

    rows = []
    for _, members in itertools.groupby(sorted(estimates, key=place), place):
        group = list(members)
        bias, error, ratio, tail = np.array([_statistics(found) for found in group]).T
        worst, (cell, kind, *_) = np.abs(bias).argmax(), group[0]
        rows.append([
            cell.matrix, cell.pipeline, kind, f"{bias[worst]:+.4f} ± {error[worst]:.4f}",
            f"{ratio.min():.2f} to {ratio.max():.2f}", f"{100 * tail.max():.1f}",
        ])  # fmt: skip
    header = ["matrix", "pipeline", "pairs", "largest bias", "variance ratio", "largest tail (%)"]
    counts = sorted({len(found.errors) for found in estimates})
    note = (
        f"Over all sizes and angles, with {' or '.join(map(str, counts))} repetitions. Bias is "
        "a share of pi, ± its standard error. The variance ratio is to independent rows. The tail "
        "is the share of estimates more than 3 of their deviations off; for them it is about 0.3."
    )
    yield Table("angles", "Angle estimates", header, rows, note)


def _angle_details(summary: Summary) -> Iterator[Table]:
    rows = []
    for found in summary.estimates():
        (bias, error, ratio, tail), cell = _statistics(found), found.cell
        bound = theory.variance_bound(cell.bits, math.pi * found.angle)
        variance = error**2 * len(found.errors)
        far = np.mean(np.abs(found.errors) >= cell.bits ** (-1 / 3))
        rows.append([
            cell.matrix, cell.pipeline, found.kind, str(cell.bits), f"{found.angle:.3f}",
            f"{bias:+.4f} ± {error:.4f}", f"{variance:.2e}", f"{ratio:.2f}",
            f"{bound:.2e}" + "*" * bound.vacuous, f"{100 * tail:.1f}", f"{100 * far:.1f}",
            f"{100 * (1 - theory.corollary_factor(cell.bits)):.1f}",
        ])  # fmt: skip
    header = [
        "matrix", "pipeline", "pairs", "k", "angle/pi", "bias", "variance", "ratio", "Theorem 4.2",
        "tail (%)", "far (%)", "corollary (%)",
    ]  # fmt: skip
    note = (
        "Theorem 4.2 bounds the variance for Toeplitz and the short pipeline; * is vacuous. "
        "Far estimates are k^(-1/3) or more off; the corollary's factor bounds their share "
        "for Toeplitz and the extended pipeline. Both bounds hide constants."
    )
    if rows:
        yield Table("angles_all", "Angle estimates, one by one", header, rows, note)
