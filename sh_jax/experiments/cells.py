"""The units of a sweep, and the randomness of each."""

import functools
import hashlib
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from ml_collections import ConfigDict

from sh_jax.matrices import registry
from sh_jax.nn import HashLayer

BASELINE = "baseline"


class Cell(NamedTuple):
    """One entry of a table. A baseline has no pipeline and no bits."""

    task: str
    matrix: str
    pipeline: str = ""
    bits: int = 0

    def layer(self) -> HashLayer:
        """The hash layer of this cell."""
        return HashLayer(self.bits, self.matrix, self.pipeline, options=options_of(self.matrix))


def options_of(family: str) -> dict[str, object]:
    """The options that make a family follow the paper's formulas to the letter, if it has them."""
    return registry.accepted_options(family, {"repeat_rows": True})


class Job(NamedTuple):
    """One repetition of a cell."""

    cell: Cell
    repetition: int
    tuning: bool = False
    rate: float | None = None

    def key_data(self, seed: int, purpose: str) -> np.ndarray:
        """The two words of a key. Rates share it, so that the search compares like with like."""
        name = "/".join(map(str, (seed, *self.cell, self.repetition, self.tuning, purpose)))
        return np.frombuffer(hashlib.sha256(name.encode()).digest()[:8], "<u4")


def as_key(key_data: jax.Array) -> jax.Array:
    """The key for `Job.key_data`, whichever generator is JAX's default."""
    return jax.random.wrap_key_data(key_data, impl="threefry2x32")


def cells_of(config: ConfigDict, task: str) -> Iterator[Cell]:
    """The cells that a config asks of a task, the cheapest first."""
    for bits in sorted(config.hash_sizes):
        for pipeline in config.pipelines:
            yield from (Cell(task, matrix, pipeline, bits) for matrix in config.matrices)
    if config.baselines and task != "angles":
        yield Cell(task, BASELINE)


def encode(cell: Cell, key_data: jax.Array, vectors: jax.Array) -> jax.Array:
    """(rows, dim) -> (rows, bytes), through a hash layer drawn from the key."""
    return cell.layer().init_with_output(as_key(key_data), vectors, method="encode")[0]


encode_compiled = jax.jit(encode, static_argnums=0)


def encode_jobs(jobs: list[Job], seed: int, vectors: jax.Array) -> np.ndarray:
    """(jobs, rows, bytes) codes.

    The layer is frozen, so a repetition hashes its data once. Doing so job by job lets one chunk
    mix the matrices, and keeps the codes the same however the jobs are shared out.
    """

    @functools.cache
    def codes(job: Job) -> jax.Array:
        return encode_compiled(job.cell._replace(task=""), job.key_data(seed, "hash"), vectors)

    return np.stack([codes(job._replace(rate=None)) for job in jobs])
