"""The commands sweep and report."""

from argparse import Namespace
from pathlib import Path

from sh_jax import experiments
from sh_jax.cli import config_file, processes
from sh_jax.experiments.config import checked


def sweep(arguments: Namespace) -> None:
    """Runs a config, on all devices of all processes."""
    processes.use_every_core(arguments.cpu_devices)  # First, as a config may start JAX.
    path = config_file.find(arguments.config)
    config = checked(config_file.load(path, arguments.overrides))
    with processes.joined(arguments):
        experiments.run_sweep(config, arguments.workdir or Path("runs") / path.stem)


def report(arguments: Namespace) -> None:
    """Builds a report and prints its path."""
    print(experiments.build_report(arguments.workdir))
