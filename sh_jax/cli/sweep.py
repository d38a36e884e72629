"""The commands sweep and report."""

import contextlib
import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from absl import flags
from ml_collections import ConfigDict, config_flags

from sh_jax import checks, experiments
from sh_jax.errors import InputError, unknown
from sh_jax.experiments.config import checked

_CONFIGS = Path(__file__).parents[1] / "configs"
_HEARTBEAT_SECONDS = 30  # The silence after which the other processes give one up.


def sweep(arguments: Namespace) -> None:
    """Runs a config, on all devices of all processes."""
    path = _config_file(arguments.config)
    config = checked(_load_config(path, arguments.overrides))
    _use_every_core(arguments.cpu_devices)
    with _joined(arguments):
        experiments.run_sweep(config, arguments.workdir or Path("runs") / path.stem)


def report(arguments: Namespace) -> None:
    """Builds a report and prints its path."""
    print(experiments.build_report(arguments.workdir))


def _config_file(name: str) -> Path:
    if name.endswith(".py"):
        Path(name).expanduser().open().close()
        return Path(name).expanduser()
    known = sorted(path.stem for path in _CONFIGS.glob("[a-z]*.py"))
    if name not in known:
        raise unknown("config", name, [*known, "a .py file"])
    return _CONFIGS / f"{name}.py"


def _load_config(path: Path, overrides: list[str]) -> Any:
    fields = list(_fields(experiments.default_config()))
    for flag in overrides:
        name = flag.partition("=")[0].partition("config.")[2]
        if flag.startswith(("--config.", "--noconfig.")) and name.partition("[")[0] not in fields:
            raise unknown("config field", name, fields)
    values, argv = flags.FlagValues(), ["sweep", f"--config={path}", *overrides]
    holder = config_flags.DEFINE_config_file("config", flag_values=values, sys_argv=argv)
    try:
        _, *rest = values(argv)
    except Exception as error:  # The config is the user's own program.
        raise InputError(f"{path.name}: {' '.join(str(error).split())[:300]}") from None
    if rest:
        raise InputError(f"Unrecognized arguments: {' '.join(rest)}. Quote values with spaces.")
    return holder.value


def _fields(config: ConfigDict) -> Iterator[str]:
    for name, value in config.items():
        nested = isinstance(value, ConfigDict)
        yield from (f"{name}.{field}" for field in _fields(value)) if nested else [name]


def _use_every_core(devices: int | None) -> None:
    """The steps of a small network are too short to share, so each core runs its own networks."""
    told = jax.config.values["jax_num_cpu_devices"] > 0 or "device_count" in os.environ.get(
        "XLA_FLAGS", ""
    )
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if devices or not told:
        with contextlib.suppress(RuntimeError):  # Called from a program that has started JAX.
            jax.config.update("jax_num_cpu_devices", devices or cores or 1)


@contextlib.contextmanager
def _joined(arguments: Namespace) -> Iterator[None]:
    address, count, number = given = (
        arguments.coordinator,
        arguments.num_processes,
        arguments.process_id,
    )
    if not arguments.distributed and given == (None, None, None):
        yield
        return
    if None in given and not arguments.distributed:
        raise InputError("--coordinator, --num_processes and --process_id go together.")
    if count and number is not None:
        checks.as_int("--process_id", number, 0, count - 1)
    if address and not address.rpartition(":")[2].isdecimal():
        raise InputError(f"--coordinator must be HOST:PORT, got {address!r}.")
    try:
        # Left alone, the coordinator would listen on every interface.
        jax.distributed.initialize(
            *given, coordinator_bind_address=address, heartbeat_timeout_seconds=_HEARTBEAT_SECONDS
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(f"Cannot join the other processes: {error}") from None
    try:
        yield
    except InputError:
        raise  # All processes have it, and leave together.
    except (Exception, KeyboardInterrupt) as error:
        # An ordinary exit would wait for the others, who may be gone or waiting for this one.
        cause = " ".join(str(error).split())[:300] or "stopped"
        print(f"sh-jax: process {jax.process_index()} ends: {cause}", file=sys.stderr)
        print("sh-jax: the same commands go on from here.", file=sys.stderr, flush=True)
        os._exit(1)
