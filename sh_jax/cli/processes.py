"""Gives a sweep's process its devices, and joins it to the other processes."""

import contextlib
import os
import re
import signal
import sys
import threading
import warnings
from argparse import Namespace
from collections.abc import Iterator

import jax

from sh_jax import checks, resources
from sh_jax.errors import InputError

_HEARTBEAT_SECONDS = 30  # The silence after which the other processes give one up.
_BIND_VARIABLE = "JAX_COORDINATOR_BIND_ADDRESS"


def use_every_core(devices: int | None) -> None:
    """The steps of a small network are too short to share, so each core runs its own networks."""
    cores = resources.cpu_count()
    if "NPROC" not in os.environ:
        # XLA sizes its thread pool by either variable, and else by the cores, ignoring any quota.
        os.environ.setdefault("PJRT_NPROC", str(cores))
    set_in_jax = jax.config.values["jax_num_cpu_devices"] > 0
    set_in_xla = "device_count" in os.environ.get("XLA_FLAGS", "")
    if devices or not (set_in_jax or set_in_xla):
        with contextlib.suppress(RuntimeError):  # Called from a program that has started JAX.
            jax.config.update("jax_num_cpu_devices", devices or cores)


@contextlib.contextmanager
def joined(arguments: Namespace) -> Iterator[None]:
    """A context in which JAX sees the devices of all processes, if the flags name any others."""
    given = (arguments.coordinator, arguments.num_processes, arguments.process_id)
    if not arguments.distributed and given == (None, None, None):
        yield
        return
    if None in given and not arguments.distributed:
        raise InputError("--coordinator, --num_processes and --process_id go together.")
    _join(*given)
    try:
        yield
    except InputError:
        raise  # All processes have it, and leave together.
    except (Exception, KeyboardInterrupt) as error:
        # An ordinary exit would wait for the others, who may be gone or waiting for this one.
        cause = " ".join(str(error).split())[:300] or "stopped"
        print(f"sh-jax: process {jax.process_index()} ends: {cause}", file=sys.stderr)
        print("sh-jax: the same commands go on from here.", file=sys.stderr, flush=True)
        os._exit(130 if isinstance(error, KeyboardInterrupt) else 1)


def _join(coordinator: str | None, process_count: int | None, process_id: int | None) -> None:
    """JAX works out from the cluster's environment whatever is None."""
    if process_count and process_id is not None:
        checks.as_int("--process_id", process_id, 0, process_count - 1)
    if coordinator and not coordinator.rpartition(":")[2].isdecimal():
        raise InputError(f"--coordinator must be HOST:PORT, got {coordinator!r}.")
    # An address that JAX works out is no safe default: many hosts know their own name as loopback.
    bind_address = os.environ.get(_BIND_VARIABLE) or coordinator
    try:
        with _stoppable():
            jax.distributed.initialize(
                coordinator,
                process_count,
                process_id,
                local_device_ids=slurm_gpus(),
                coordinator_bind_address=bind_address,
                heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
            )
    except (ValueError, RuntimeError) as error:
        raise InputError(f"Cannot join the other processes: {error}") from None
    if not bind_address and jax.process_index() == 0:
        warnings.warn(
            "the coordinator listens on every network interface, without authentication. To "
            f"choose one, pass --coordinator=HOST:PORT or set {_BIND_VARIABLE}.",
            stacklevel=2,
        )


@contextlib.contextmanager
def _stoppable() -> Iterator[None]:
    """Lets signals stop the process during and after `jax.distributed.initialize`.

    That call waits for the others in C++, where Python's handlers do not run. It then gives SIGTERM
    to its preemption service, which only notes the signal, so the handler must be set again.
    """
    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main_thread else ()
    with contextlib.ExitStack() as stack:
        for number in numbers:
            handler = signal.signal(number, signal.SIG_DFL)
            stack.callback(signal.signal, number, handler)
        yield


def slurm_gpus() -> list[int] | None:
    """This task's share of the GPUs that it sees under Slurm, or None to leave the choice to JAX.

    JAX takes only the GPU that is numbered as the task is on its node. That leaves the others idle
    under one task to a node, and does not exist where each task sees its own GPU alone.
    """
    environment = os.environ
    visible = environment.get("CUDA_VISIBLE_DEVICES") or environment.get("ROCR_VISIBLE_DEVICES")
    in_step = {"SLURM_STEP_TASKS_PER_NODE", "SLURM_NODEID", "SLURM_LOCALID"} <= environment.keys()
    if not visible or not in_step or environment.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    gpus = len(visible.split(","))
    tasks_per_node = _expanded(environment["SLURM_STEP_TASKS_PER_NODE"])
    tasks = tasks_per_node[int(environment["SLURM_NODEID"])]
    # Such as "2" or "a100:1,v100:1". A task sees more than that under --gpu-bind=none.
    asked = re.findall(r"(?:^|[:=,])(\d+)(?=,|$)", environment.get("SLURM_GPUS_PER_TASK", ""))
    share = min(sum(map(int, asked)), gpus) or max(gpus // tasks, 1)
    first = int(environment["SLURM_LOCALID"]) * share % gpus
    return [(first + number) % gpus for number in range(share)]


def _expanded(counts: str) -> list[int]:
    """Slurm's "2(x3),1" stands for [2, 2, 2, 1]."""
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", counts)
    return [int(count) for count, repeats in runs for _ in range(int(repeats or 1))]
