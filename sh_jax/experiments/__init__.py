"""The paper's experiments. docs/sweeps.md is their manual."""

from sh_jax.experiments.config import default_config
from sh_jax.experiments.report import build_report
from sh_jax.experiments.sweep import run_sweep

__all__ = ["build_report", "default_config", "run_sweep"]
