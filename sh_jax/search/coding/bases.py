"""The linear maps from residuals to coordinates."""

import dataclasses

import jax
import numpy as np

from sh_jax import limits
from sh_jax.hashing import Hasher
from sh_jax.kernels.host_projection import HostProjection
from sh_jax.kernels.index.dense import DenseMap
from sh_jax.kernels.index.lazy import Immutable, lazy
from sh_jax.kernels.xla import dispatch, host

_MOST_DENSE_ENTRIES = 1 << 24


@dataclasses.dataclass(frozen=True, eq=False)
class Rotation(Immutable):
    """A hasher's projection, which needs no training."""

    hasher: Hasher

    @property
    def shape(self) -> tuple[int, int]:
        """(coordinates, dim)."""
        return self.hasher.bits, self.hasher.dim

    def project(self, x: np.ndarray) -> np.ndarray:
        """(count, dim) float32 -> (count, coordinates) float32."""
        on_host = self.hasher.host_projection()
        if on_host is None:
            return np.ascontiguousarray(self.hasher.project(x))
        return on_host.project(x)

    def transpose(self, coordinates: np.ndarray) -> np.ndarray:
        """The transposed map: (count, coordinates) -> (count, dim)."""
        if self.hasher.dim * max(self.shape) <= _MOST_DENSE_ENTRIES:
            return self._transposed.apply(coordinates)
        dispatch.check_not_forked()
        result = np.empty((len(coordinates), self.hasher.dim), np.float32)
        size = host.block_rows(len(coordinates), limits.chunk_rows(max(self.shape)))
        for start in range(0, len(coordinates), size):
            block = coordinates[start : start + size]
            pulled = _pull_back(self.hasher, host.pad_rows(block, size))
            result[start : start + size] = np.asarray(pulled)[: len(block)]
        return result

    def prepare(self) -> None:
        """Does now what needs JAX, so that a forked worker finds it done."""
        self.hasher.host_projection()

    def native_map(self) -> HostProjection | None:
        """What does `project` in the native kernels, if they can."""
        return self.hasher.host_projection()

    def same_as(self, other: "Basis") -> bool:
        """Whether both are the same map."""
        return isinstance(other, Rotation) and self.hasher.same_map(other.hasher)

    @lazy
    def _transposed(self) -> DenseMap:
        return DenseMap(self.project(np.eye(self.hasher.dim, dtype=np.float32)))


@dataclasses.dataclass(frozen=True, eq=False)
class PCABasis(Immutable):
    """Orthonormal directions that were fitted to the data."""

    directions: np.ndarray  # (coordinates, dim) float32

    @property
    def shape(self) -> tuple[int, int]:
        """(coordinates, dim)."""
        return self.directions.shape[0], self.directions.shape[1]

    def project(self, x: np.ndarray) -> np.ndarray:
        """(count, dim) float32 -> (count, coordinates) float32."""
        return self._forward.apply(x)

    def transpose(self, coordinates: np.ndarray) -> np.ndarray:
        """The transposed map: (count, coordinates) -> (count, dim)."""
        return self._transposed.apply(coordinates)

    def prepare(self) -> None:
        """Lays the directions out now, so that forked workers share one copy."""
        self._forward.prepare()

    def native_map(self) -> DenseMap:
        """What does `project` in the native kernels."""
        return self._forward

    def same_as(self, other: "Basis") -> bool:
        """Whether both are the same map."""
        return isinstance(other, PCABasis) and np.array_equal(self.directions, other.directions)

    @lazy
    def _forward(self) -> DenseMap:
        return DenseMap(self.directions)

    @lazy
    def _transposed(self) -> DenseMap:
        return DenseMap(self.directions.T)


Basis = Rotation | PCABasis


@dispatch.compiled()
def _pull_back(hasher: Hasher, coordinates: np.ndarray) -> jax.Array:
    origin = jax.numpy.zeros((len(coordinates), hasher.dim), np.float32)
    _, transposed = jax.vjp(hasher.project, origin)
    return transposed(coordinates)[0]
