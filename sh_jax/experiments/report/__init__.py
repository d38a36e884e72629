"""A workdir's tables and figures, which can be built at any time from what is there."""

import base64
import io
from pathlib import Path

import jinja2

from sh_jax import files
from sh_jax.experiments.report import figures, tables
from sh_jax.experiments.report.summary import Summary


def build_report(workdir: files.PathLike) -> Path:
    """Writes report.html, tables/ and figures/ in a sweep's workdir, and returns the first."""
    folder = Path(workdir).expanduser()
    summary = Summary(folder)
    listed = tables.all_tables(summary)
    for name in ("tables", "figures"):
        (folder / name).mkdir(exist_ok=True)
    for table in listed:
        files.write_text(folder / "tables" / f"{table.name}.md", table.markdown())
        files.write_text(folder / "tables" / f"{table.name}.tex", table.latex())
    images = []
    for name, caption, figure in figures.all_figures(summary):
        for suffix in ("pdf", "png"):
            figure.savefig(buffer := io.BytesIO(), format=suffix, dpi=120)
            with files.replacing(folder / "figures" / f"{name}.{suffix}") as stream:
                stream.write(buffer.getvalue())
        images.append((caption, base64.b64encode(buffer.getvalue()).decode()))
    environment = jinja2.Environment(loader=jinja2.PackageLoader(__name__, "."), autoescape=True)
    page = environment.get_template("report.html.jinja").render(
        name=summary.data["name"], facts=summary.facts(), tables=listed, images=images
    )
    files.write_text(folder / "report.html", page)
    return folder / "report.html"


def console_tables(workdir: Path) -> str:
    """The main tables, as plain text."""
    return "\n".join(table.text() for table in tables.main_tables(Summary(workdir)))
