"""report.html, and the files of its tables and figures."""

import base64
import io
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jinja2

from sh_jax import files
from sh_jax.experiments.report import angle_tables, comparison, tables
from sh_jax.experiments.report.angle_figures import angle_figures
from sh_jax.experiments.report.comparison import Comparison
from sh_jax.experiments.report.cost_figures import cost_figures
from sh_jax.experiments.report.drawing import Drawing
from sh_jax.experiments.report.loss_figure import loss_figure
from sh_jax.experiments.report.metric_figures import metric_figure
from sh_jax.experiments.report.summary import Summary, describe_data
from sh_jax.experiments.report.theory_figures import theory_figures

_DOTS_PER_INCH = 120


class _Image(NamedTuple):
    """A figure as the page shows it."""

    title: str
    caption: str
    png_base64: str
    comparisons: dict[str, Comparison]  # By pipeline and phi.


def build_report(workdir: files.PathLike) -> Path:
    """Writes report.html, tables/ and figures/ in a sweep's workdir, and returns the first."""
    folder = Path(workdir).expanduser()
    summary = Summary(folder)
    for name in ("tables", "figures"):
        (folder / name).mkdir(exist_ok=True)
    main_tables = [
        *tables.metric_tables(summary),
        *angle_tables.overview_tables(summary),
        *tables.memory_tables(summary),
    ]
    folded_tables = [*tables.rate_tables(summary), *angle_tables.detail_tables(summary)]
    for table in main_tables + folded_tables:
        files.write_text(folder / "tables" / f"{table.name}.md", table.markdown())
        files.write_text(folder / "tables" / f"{table.name}.tex", table.latex())
    loader = jinja2.PackageLoader("sh_jax.experiments.report", ".")
    template = jinja2.Environment(loader=loader, autoescape=True).get_template("report.html.jinja")
    page = template.render(
        name=summary.data["name"],
        data=describe_data(summary.data),
        finished=any(not row.tuning for rows in summary.rows.values() for row in rows),
        result_images=list(_result_images(summary, folder)),
        main_tables=main_tables,
        folded_tables=folded_tables,
        facts=summary.facts(),
        theory_images=[_written(drawing, folder, {}) for drawing in theory_figures()],
    )
    files.write_text(folder / "report.html", page)
    return folder / "report.html"


def _result_images(summary: Summary, folder: Path) -> Iterator[_Image]:
    for measure in summary.measures():
        if drawing := metric_figure(summary, measure):
            comparisons = {
                cells[0].variant: comparison.compare(summary, cells, measure)
                for cells in summary.by_variant(measure.task)
                if measure.is_compared
            }
            yield _written(drawing, folder, comparisons)
    for drawing in (*cost_figures(summary), loss_figure(summary), *angle_figures(summary)):
        if drawing:
            yield _written(drawing, folder, {})


def _written(drawing: Drawing, folder: Path, comparisons: dict[str, Comparison]) -> _Image:
    """Writes a figure's files, and returns it ready for the page."""
    contents = {}
    for suffix in ("pdf", "png"):
        buffer = io.BytesIO()
        drawing.figure.savefig(buffer, format=suffix, dpi=_DOTS_PER_INCH)
        contents[suffix] = buffer.getvalue()
        with files.replacing(folder / "figures" / f"{drawing.name}.{suffix}") as stream:
            stream.write(contents[suffix])
    png_base64 = base64.b64encode(contents["png"]).decode()
    return _Image(drawing.title, drawing.caption, png_base64, comparisons)
