"""Lets an index use a hasher whose matrix is a function, which only JAX can run."""

import dataclasses

import jax
import numpy as np

from sh_jax import limits
from sh_jax.hashing import Hasher
from sh_jax.kernels.xla import dispatch, host


@dataclasses.dataclass(frozen=True, eq=False)
class FunctionHasher:
    """A `Hasher` with the methods of a `HostHasher`."""

    hasher: Hasher

    @property
    def bits(self) -> int:
        """The number of outputs."""
        return self.hasher.bits

    @property
    def dim(self) -> int:
        """The length of an input vector."""
        return self.hasher.dim

    def native(self) -> None:
        """The native kernels cannot apply it."""

    def project(self, x: np.ndarray) -> np.ndarray:
        """(count, dim) -> (count, bits) float32."""
        return np.ascontiguousarray(self.hasher.project(x))

    def transpose(self, y: np.ndarray) -> np.ndarray:
        """The transposed map: (count, bits) -> (count, dim) float32."""
        result = np.empty((len(y), self.dim), np.float32)
        size = host.block_rows(len(y), limits.chunk_rows(max(self.bits, self.dim)))
        for start in range(0, len(y), size):
            block = y[start : start + size]
            pulled = _pull_back(self.hasher, host.pad_rows(block, size))
            result[start : start + size] = np.asarray(pulled)[: len(block)]
        return result

    def same_map(self, other: "FunctionHasher") -> bool:
        """Whether both have the same settings and drawn values."""
        return self.hasher.same_map(other.hasher)


@dispatch.compiled()
def _pull_back(hasher: Hasher, y: np.ndarray) -> jax.Array:
    origin = jax.numpy.zeros((len(y), hasher.dim), np.float32)
    _, transposed = jax.vjp(hasher.project, origin)
    return transposed(y)[0]
