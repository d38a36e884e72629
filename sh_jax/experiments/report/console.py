"""What a sweep prints when it ends."""

import shutil
from pathlib import Path

from sh_jax.experiments.report import angle_tables, comparison, tables
from sh_jax.experiments.report.summary import MEASURES, Summary
from sh_jax.experiments.report.table import wrapped


def console_tables(workdir: Path) -> str:
    """The test errors and the angle estimates, as text that fits the terminal, or 80 columns."""
    summary = Summary(workdir)
    width = shutil.get_terminal_size().columns
    sections = []
    for measure in MEASURES:
        if measure.split != "test":
            continue
        for _, cells in summary.by_pipeline(measure.task):
            sections.append(tables.error_table(summary, measure, cells).text(width))
            headline, findings = comparison.compare(summary, cells, measure.split)
            if findings:
                lines = [wrapped(finding, width, indent="  ") for finding in findings]
                sections.append("\n".join([wrapped(headline, width), *lines]) + "\n")
    sections += [table.text(width) for table in angle_tables.overview_tables(summary)]
    return "\n".join(sections)
