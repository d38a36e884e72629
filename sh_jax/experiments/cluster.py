"""The devices of all processes, as one axis along which jobs are shared out."""

import contextlib
import json
import platform
import re
import socket
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar, cast

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.typing import ArrayLike

from sh_jax import resources
from sh_jax.errors import InputError
from sh_jax.experiments.compiling import guarded_jit

Item = TypeVar("Item")

_JOBS = PartitionSpec("jobs")


class Cluster:
    """Every process makes the same calls in the same order. The first one, the leader, writes."""

    def __init__(self, devices: Sequence[jax.Device] | None = None) -> None:
        self.devices = list(devices or jax.devices())
        self.mesh = Mesh(np.array(self.devices), ("jobs",))
        self.leads = jax.process_index() == 0
        self.on_cpu = self.devices[0].platform == "cpu"

    def map(
        self, function: Callable, in_axes: tuple[int | None, ...], guarded: bool = True
    ) -> jax.stages.Wrapped:
        """`function` of one job, as a program for a chunk: vmap on each device, under shard_map.

        Only a program whose every operation is tested may do without `compiling.guarded_jit`.
        """
        specs = tuple(PartitionSpec() if axis is None else _JOBS for axis in in_axes)
        chunk = jax.shard_map(
            jax.vmap(function, in_axes),
            mesh=self.mesh,
            in_specs=specs,
            out_specs=_JOBS,
            check_vma=False,
        )
        return guarded_jit(chunk, self.on_cpu) if guarded else jax.jit(chunk)

    def mine(self, jobs: Sequence[Item], width: int) -> list[Item]:
        """This process's part of a chunk, in which copies of the last job fill the spare places."""
        local = [i for i, d in enumerate(self.devices) if d.process_index == jax.process_index()]
        return [jobs[min(i * width + j, len(jobs) - 1)] for i in local for j in range(width)]

    def scatter(self, values: ArrayLike) -> jax.Array:
        """The whole chunk's array, from a value for each of `mine`."""
        sharding = NamedSharding(self.mesh, _JOBS)
        return jax.make_array_from_process_local_data(sharding, np.asarray(values))

    def replicate(self, value: np.ndarray) -> jax.Array:
        """What all jobs share, on every device."""
        sharding = NamedSharding(self.mesh, PartitionSpec())
        return jax.make_array_from_callback(value.shape, sharding, lambda _: value)

    def gather(self, values: jax.Array) -> np.ndarray:
        """The whole chunk's results, in every process."""
        if values.is_fully_addressable:
            return np.asarray(values)
        return multihost_utils.process_allgather(values, tiled=True)

    def exchange(self, compute: Callable[[], Item]) -> list[Item]:
        """Every process's `compute()`, as JSON. If it fails in one process, it fails in all."""
        if jax.process_count() == 1:
            return [compute()]
        try:
            message: dict[str, object] = {"value": compute()}
        except (InputError, OSError) as error:
            message = {"error": f"Process {jax.process_index()}: {error}"}
        text = json.dumps(message).encode()
        size = multihost_utils.process_allgather(np.int32(len(text))).max()
        texts = multihost_utils.process_allgather(np.frombuffer(text.ljust(size), np.uint8))
        messages = [json.loads(row.tobytes()) for row in texts]
        errors = [message["error"] for message in messages if "error" in message]
        if errors:
            raise InputError(errors[0])
        return [message["value"] for message in messages]

    def broadcast(self, compute: Callable[[], Item]) -> Item:
        """The leader's `compute()`, in every process."""
        return cast(Item, self.exchange(lambda: compute() if self.leads else None)[0])

    def memory(self) -> int:
        """The bytes that a chunk may take on one device: a quarter of what is free."""
        free = min(self.exchange(_free_memory))
        if self.on_cpu:  # The processes of one host all see the same free memory.
            hosts = self.exchange(socket.gethostname)
            free //= max(map(hosts.count, hosts))
        return free // 4


def hardware() -> str:
    """The model of the processor that JAX computes on."""
    device = jax.local_devices()[0]
    if device.platform != "cpu":
        return device.device_kind
    with contextlib.suppress(OSError, IndexError):
        return re.findall(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text())[0]
    return platform.processor() or platform.machine()


def _free_memory() -> int:
    """For each of this process's devices."""
    stats = jax.local_devices()[0].memory_stats()
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"] - stats["bytes_in_use"]
    return resources.free_memory() // jax.local_device_count()
