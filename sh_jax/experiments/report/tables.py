"""The tables of errors, learning rates and memory."""

import functools
import math
from collections.abc import Callable, Iterator

import jax

from sh_jax.experiments.cells import BASELINE, Cell, options_of
from sh_jax.experiments.config import PAPER_MATRICES, TASKS
from sh_jax.experiments.report import comparison
from sh_jax.experiments.report.summary import MEASURES, Errors, Measure, Summary, matrices_of
from sh_jax.experiments.report.table import Table
from sh_jax.experiments.report.wording import counted, listed
from sh_jax.matrices import FAMILIES

_MISSING = "-"
_MOST_EXCEPTIONS = 2  # Cells with more repetitions that a note names, before it gives a range.


def error_tables(summary: Summary) -> Iterator[Table]:
    """For each measure and pipeline, the errors and then their differences from `random`."""
    for measure in MEASURES:
        for _, cells in summary.by_pipeline(measure.task):
            yield error_table(summary, measure, cells)
            yield from _difference_tables(summary, measure, cells)


def error_table(summary: Summary, measure: Measure, cells: list[Cell]) -> Table:
    """The errors of one pipeline's cells."""
    pipeline = cells[0].pipeline
    return _grid(
        summary,
        name=f"{measure.name}_{pipeline}",
        title=f"{measure.title} (%), {pipeline} pipeline",
        cells=cells,
        show=functools.partial(_error_cell, summary, measure.split),
        note=_error_note(summary, measure, cells),
    )


def rate_tables(summary: Summary) -> Iterator[Table]:
    """The learning rate of each network."""

    def show(cell: Cell) -> str:
        rate = summary.rate(cell)
        return f"{rate:g}" if rate else _MISSING

    note = f"Without hashing: {show(Cell('network', BASELINE))}."
    if summary.rows["tuning"]:
        runs = counted(len(summary.rows["tuning"]), "run")
        note += f" Of the search's {runs}, {summary.diverged_searches()} diverged."
    for pipeline, cells in summary.by_pipeline("network"):
        title = f"Learning rates used, {pipeline} pipeline"
        yield _grid(summary, f"rates_{pipeline}", title, cells, show, note)


def memory_tables(summary: Summary) -> Iterator[Table]:
    """What each matrix holds at the largest size, if there is any cell."""
    cells = summary.cells(*TASKS)
    if not cells:
        return
    k = max(cell.bits for cell in cells)
    n = summary.data["dim"]
    names = matrices_of(cells)
    rows = [
        _built_in_memory(name, k, n) if name in FAMILIES else _recorded_memory(summary, name, k, n)
        for name in names
    ]
    header = ["matrix", "drawn values", "paper", "bytes", "paper"]
    note = "Counted from the arrays of each matrix."
    if "bin_perm" in names:
        note += " The bytes of bin_perm are mostly its block orders."
    title = f"Random values and memory at k = {k}, n = {n}"
    yield Table("memory", title, header, rows, note, key_columns=1)


def _grid(
    summary: Summary,
    name: str,
    title: str,
    cells: list[Cell],
    show: Callable[[Cell], str],
    note: str,
) -> Table:
    """Sizes down and matrices across, as in the paper. The cells have one task and pipeline."""
    matrices = matrices_of(cells)
    rows = []
    for bits in sorted({cell.bits for cell in cells}, reverse=True):
        shown = [show(cells[0]._replace(matrix=matrix, bits=bits)) for matrix in matrices]
        rows.append([str(bits), f"{summary.data['dim'] / bits:.3g}", *shown])
    return Table(name, title, ["k", "n/k", *matrices], rows, note, key_columns=2)


def _spread(errors: Errors) -> str:
    if not errors.runs:
        return "diverged"
    text = f"{errors.mean:.2f}"
    if not math.isnan(errors.std):
        text += f" ± {errors.std:.2f}"
    if errors.diverged:
        text += f" [{errors.diverged} diverged]"
    return text


def _error_cell(summary: Summary, split: str, cell: Cell) -> str:
    errors = summary.errors(cell, split)
    absent = "diverged" if not errors and summary.hopeless(cell) else _MISSING
    text = _spread(errors) if errors else absent
    paper = summary.paper_value(cell, split)
    return f"{text}\n({paper.mean:.2f} ± {paper.std:.2f})" if paper else text


def _error_note(summary: Summary, measure: Measure, cells: list[Cell]) -> str:
    sentences = [_repetitions_note(summary, measure.split, cells)]
    baseline = summary.baseline(measure)
    if baseline:
        text = f"Without hashing: {_spread(baseline)}"
        if measure.task == "network":
            text += f" over {counted(baseline.runs, 'repetition')}"
        if summary.on_mnist:
            text += f" ({summary.paper_baseline(measure):g})"
        sentences.append(f"{text}.")
    if summary.on_mnist:
        sentences.append("In brackets: the paper, on all of MNIST.")
    return " ".join(sentences)


def _repetitions_note(summary: Summary, split: str, cells: list[Cell]) -> str:
    counts = {}
    for cell in cells:
        errors = summary.errors(cell, split)
        if errors:
            counts[cell] = errors.runs + errors.diverged
    fewest = min(counts.values(), default=0)
    exceptions = [
        f"{cell.matrix} at k = {cell.bits} has {count:,}"
        for cell, count in counts.items()
        if count > fewest
    ]
    if len(exceptions) > _MOST_EXCEPTIONS:
        return f"Mean ± std over {fewest:,} to {max(counts.values()):,} repetitions."
    note = f"Mean ± std over {counted(fewest, 'repetition')}"
    return f"{note}; {listed(exceptions)}." if exceptions else f"{note}."


def _difference_tables(summary: Summary, measure: Measure, cells: list[Cell]) -> Iterator[Table]:
    differences = comparison.differences(summary, cells, measure.split)
    if not differences:
        return
    digits = 3 if any(0 < one.standard_error < 0.02 for one in differences) else 2
    texts = {
        one.cell: f"{one.value:+.{digits}f} ± {one.standard_error:.{digits}f}{one.stars}"
        for one in differences
    }
    pipeline = cells[0].pipeline
    reference = comparison.REFERENCE
    note = f"The difference of the means ± its standard error. {comparison.STARS_NOTE}"
    if measure.task == "network" and summary.rows["tuning"]:
        note += " The standard error leaves out the luck of each cell's learning-rate search."
    yield _grid(
        summary,
        name=f"{measure.name}_{pipeline}_minus_{reference}",
        title=f"{measure.title} minus that of {reference} (points), {pipeline} pipeline",
        cells=list(texts),
        show=lambda cell: texts.get(cell, _MISSING),
        note=note,
    )


def _built_in_memory(name: str, k: int, n: int) -> list[str]:
    draw = functools.partial(FAMILIES[name], shape=(k, n), **options_of(name))
    matrix = jax.eval_shape(draw, jax.random.key(0))
    paper_values = paper_bytes = _MISSING
    if name in PAPER_MATRICES:
        paper_values = "O(nk)" if name == "random" else "O(n)"
        paper_bytes = "O(nk)" if name in ("random", "bin_perm") else "O(n)"
    return [name, f"{matrix.value_count:,}", paper_values, f"{matrix.nbytes:,}", paper_bytes]


def _recorded_memory(summary: Summary, name: str, k: int, n: int) -> list[str]:
    """A registered family's row, at (k, n) or else at the largest size that it ran at."""
    specimens = summary.manifest["families"].get(name)
    if not specimens:
        return [name, *[_MISSING] * 4]
    specimen = max(specimens, key=lambda one: (one["shape"] == [k, n], one["shape"]))
    if specimen["shape"] != [k, n]:
        name += " at k = {}, n = {}".format(*specimen["shape"])
    return [name, f"{specimen['values']:,}", _MISSING, f"{specimen['bytes']:,}", _MISSING]
