"""The accelerators, as they are described to their compilers."""

import abc
import dataclasses
import functools
from importlib import metadata
from typing import ClassVar

import jax
from jax.experimental import topologies

from benchmarks.accelerators import isolation


@dataclasses.dataclass(frozen=True)
class Chip(abc.ABC):
    """One model of accelerator."""

    compiler_packages: ClassVar[tuple[str, ...]]

    name: str
    memory_bytes: int
    memory_bytes_per_second: float
    cycles_per_second: float

    @functools.cached_property
    def device(self) -> jax.Device:
        """One chip to compile for. The first call loads the compiler."""
        isolation.prepare()
        return self._topology().devices[0]

    def versions(self) -> str:
        """Those of the packages that make up the compiler."""
        return ", ".join(f"{name} {metadata.version(name)}" for name in self.compiler_packages)

    @abc.abstractmethod
    def _topology(self) -> topologies.TopologyDescription: ...


class Tpu(Chip):
    """A generation of TPU, with its figures from JAX's `pallas.tpu.get_tpu_info`."""

    compiler_packages = ("jax", "libtpu")

    def _topology(self) -> topologies.TopologyDescription:
        return topologies.get_topology_desc(f"{self.name}:2x2", "tpu")


@dataclasses.dataclass(frozen=True)
class Gpu(Chip):
    """An NVIDIA GPU. A core is a streaming multiprocessor."""

    compiler_packages = ("jax", "jax-cuda13-pjrt", "nvidia-cuda-nvcc")

    compute_capability: tuple[int, int]
    cores: int
    fpus_per_core: int
    threads_per_core: int
    shared_kib_per_core: int
    shared_kib_per_block: int
    l2_mib: int

    def _topology(self) -> topologies.TopologyDescription:
        major, minor = self.compute_capability
        config = f"""
            gpu_device_info {{
                cuda_compute_capability {{ major: {major} minor: {minor} }}
                core_count: {self.cores}
                fpus_per_core: {self.fpus_per_core}
                clock_rate_ghz: {self.cycles_per_second / 1e9}
                device_memory_size: {self.memory_bytes}
                memory_bandwidth: {round(self.memory_bytes_per_second)}
                l2_cache_size: {self.l2_mib << 20}
                shared_memory_per_core: {self.shared_kib_per_core << 10}
                shared_memory_per_block: {48 << 10}
                shared_memory_per_block_optin: {self.shared_kib_per_block << 10}
                threads_per_core_limit: {self.threads_per_core}
                threads_per_block_limit: 1024
                threads_per_warp: 32
                registers_per_core_limit: 65536
                registers_per_block_limit: 65536
                block_dim_limit_x: 2147483647
                block_dim_limit_y: 65535
                block_dim_limit_z: 65535
            }}
            platform_name: "CUDA"
            dnn_version_info {{ major: 9 minor: 12 }}
            device_description_str: "{self.name}"
        """
        return topologies.get_topology_desc("", "cuda", target_config=config, topology="1x1x1")


# The TPUs' clocks are those at which the matrix units reach the stated 197 and 920 TFLOP/s.
V5E = Tpu("v5e", 17_200_000_000, 8.2e11, 1.5e9)
V6E = Tpu("v6e", 34_400_000_000, 1.64e12, 1.75e9)
T4 = Gpu(
    "T4", 16_000_000_000, 3.2e11, 1.59e9, compute_capability=(7, 5), cores=40, fpus_per_core=64,
    threads_per_core=1024, shared_kib_per_core=64, shared_kib_per_block=64, l2_mib=4,
)  # fmt: skip
A100 = Gpu(
    "A100", 85_000_000_000, 2.039e12, 1.41e9, compute_capability=(8, 0), cores=108,
    fpus_per_core=64, threads_per_core=2048, shared_kib_per_core=164, shared_kib_per_block=163,
    l2_mib=40,
)  # fmt: skip
H100 = Gpu(
    "H100", 85_000_000_000, 3.35e12, 1.98e9, compute_capability=(9, 0), cores=132,
    fpus_per_core=128, threads_per_core=2048, shared_kib_per_core=228, shared_kib_per_block=227,
    l2_mib=50,
)  # fmt: skip
CHIPS: dict[str, list[Chip]] = {"tpu": [V5E, V6E], "gpu": [T4, A100, H100]}
