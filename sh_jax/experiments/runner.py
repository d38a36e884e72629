"""What the tasks have in common: running a chunk of jobs that share one compiled program."""

import abc
import dataclasses
import functools
from collections.abc import Hashable

import jax
import jax.numpy as jnp
from ml_collections import ConfigDict

from sh_jax.data.datasets import Dataset
from sh_jax.experiments.cells import Cell, Job
from sh_jax.experiments.cluster import Cluster

Values = tuple[float | None, ...]


@dataclasses.dataclass
class Context:
    """What all runners of a sweep share."""

    config: ConfigDict
    data: Dataset
    cluster: Cluster

    @functools.cached_property
    def vectors(self) -> jax.Array:
        """The data on this process's first device, where it is hashed."""
        return jnp.asarray(self.data.vectors)

    @functools.cached_property
    def labels(self) -> jax.Array:
        """The labels on every device."""
        return self.cluster.replicate(self.data.labels)


class Runner(abc.ABC):
    """Runs the cells that have the same `program_of` as `cell`."""

    job_bytes: int  # The memory that a job takes on its device.
    job_cost: float  # Its time, roughly, in the FLOP of a large matmul.
    cpu_width: int  # The jobs to a device past which a CPU gets no faster.

    def __init__(self, context: Context, cell: Cell) -> None:
        self.context = context
        self.cell = cell
        self.config = context.config
        self.data = context.data
        self.cluster = context.cluster

    @staticmethod
    def program_of(cell: Cell) -> Hashable:
        """What cells must have in common to share a chunk."""
        return cell.bits

    @abc.abstractmethod
    def run(self, jobs: list[Job], width: int) -> list[Values]:
        """Each job's values, computed `width` to a device."""


def percent(count: int, total: int) -> float:
    """An error rate as it is recorded. A negative count, from a diverged run, gives NaN."""
    return round(100 * int(count) / total, 6) if count >= 0 else float("nan")
