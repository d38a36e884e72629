"""The angles task: the Hamming distances of fixed pairs of vectors, over many hashers."""

import functools
from collections.abc import Hashable, Sequence

import jax
import numpy as np

from sh_jax.codes import hamming
from sh_jax.data.datasets import Dataset
from sh_jax.errors import InputError
from sh_jax.experiments.cells import Cell, Job, encode
from sh_jax.experiments.runner import Context, Runner, Values
from sh_jax.matrices import FAMILIES

PAIR_KINDS = ("dense", "sparse", "data")
_CANDIDATES = 1000


class AnglesRunner(Runner):
    """Values: the Hamming distance of each pair."""

    cpu_width = 32

    def __init__(self, context: Context, cell: Cell) -> None:
        super().__init__(context, cell)
        dim = self.data.vectors.shape[1]
        self.job_bytes = 64 * dim * cell.bits
        draws_each_entry = cell.matrix in ("random", "bin_perm") or cell.matrix not in FAMILIES
        self.job_cost = 1e7 + 2e3 * dim * cell.bits * draws_each_entry
        self._distances = self.cluster.map(functools.partial(_distances, cell), (0, None))

    @staticmethod
    def program_of(cell: Cell) -> Hashable:
        return cell

    @functools.cached_property
    def _pairs(self) -> jax.Array:
        return self.cluster.replicate(make_pairs(self.data, self.config.angles).astype(np.float32))

    def run(self, jobs: list[Job], width: int) -> list[Values]:
        keys = [job.key_data(self.config.seed, "hash") for job in self.cluster.mine(jobs, width)]
        distances = self.cluster.gather(self._distances(self.cluster.scatter(keys), self._pairs))
        return [tuple(row) for row in distances[: len(jobs)].tolist()]


def _distances(cell: Cell, key_data: jax.Array, pairs: jax.Array) -> jax.Array:
    codes = encode(cell, key_data, pairs)
    return hamming(codes[:, 0], codes[:, 1])


def make_pairs(data: Dataset, angles: Sequence[float]) -> np.ndarray:
    """(kinds x angles, 2, dim) unit vectors, at angles given as fractions of pi.

    Dense pairs lie in a fixed random plane and sparse ones in that of two neighbouring axes. Data
    pairs are those among the first rows whose angle comes closest.
    """
    dim = data.vectors.shape[1]
    if dim < 2:
        raise InputError("The angles task needs vectors of 2 or more dimensions.")
    # NumPy promises a stable stream only for its legacy generator.
    dense = np.linalg.qr(np.random.RandomState(0).randn(dim, 2))[0].T
    pairs = [
        (u, np.cos(np.pi * angle) * u + np.sin(np.pi * angle) * v)
        for u, v in (dense, np.eye(2, dim))
        for angle in angles
    ]
    rows = data.vectors[:_CANDIDATES].astype(np.float64)
    rows = rows[rows.any(axis=1)]
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    first, second = np.triu_indices(len(rows), 1)
    cosines = (rows @ rows.T)[first, second]
    closest = (np.abs(cosines - np.cos(np.pi * angle)).argmin() for angle in angles)
    return np.array(pairs + [(rows[first[i]], rows[second[i]]) for i in closest])


def true_angles(data: Dataset, angles: Sequence[float]) -> list[float]:
    """The angle of each of `make_pairs`, as a fraction of pi."""
    pairs = make_pairs(data, angles)
    return (np.arccos(np.clip((pairs[:, 0] * pairs[:, 1]).sum(axis=1), -1, 1)) / np.pi).tolist()
