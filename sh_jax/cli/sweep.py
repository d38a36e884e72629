"""The commands sweep and report."""

from argparse import Namespace
from pathlib import Path
from urllib.parse import quote

from sh_jax import experiments
from sh_jax.cli import config_file, processes
from sh_jax.experiments.config import checked


def sweep(arguments: Namespace) -> None:
    """Runs a config, on all devices of all processes."""
    processes.use_every_core(arguments.cpu_devices)  # First, as a config may start JAX.
    name, argument = config_file.split(arguments.config)
    path = config_file.find(name)
    config = checked(config_file.load(path, arguments.overrides, argument))
    stem = path.stem if argument is None else f"{path.stem}_{quote(argument, safe='=,+')}"
    workdir = arguments.workdir or Path("runs") / stem
    with processes.joined(arguments):
        experiments.run_sweep(config, workdir, dry_run=arguments.dry_run)


def report(arguments: Namespace) -> None:
    """Builds a report and prints its path."""
    print(experiments.build_report(arguments.workdir))
