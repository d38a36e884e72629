"""A workdir's tables and figures, which can be built at any time from what is there."""

from sh_jax.experiments.report.console import console_tables
from sh_jax.experiments.report.page import build_report

__all__ = ["build_report", "console_tables"]
