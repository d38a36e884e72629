"""What a sweep prints when it ends."""

import shutil
from pathlib import Path

from sh_jax.experiments.report import angle_tables, comparison, tables
from sh_jax.experiments.report.summary import Summary
from sh_jax.experiments.report.table import wrapped


def console_tables(workdir: Path) -> str:
    """The main tables, as text that fits the terminal, or 80 columns."""
    summary = Summary(workdir)
    width = shutil.get_terminal_size().columns
    sections = []
    for measure in summary.measures():
        if measure.style.secondary:
            continue
        sections += [table.text(width) for table in tables.baseline_tables(summary, measure)]
        for cells in summary.by_variant(measure.task):
            sections.append(tables.metric_table(summary, measure, cells).text(width))
            headline, findings = comparison.compare(summary, cells, measure)
            if findings:
                lines = [wrapped(finding, width, indent="  ") for finding in findings]
                sections.append("\n".join([wrapped(headline, width), *lines]) + "\n")
    sections += [table.text(width) for table in angle_tables.overview_tables(summary)]
    return "\n".join(sections)
