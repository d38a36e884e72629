"""The linear maps from residuals to coordinates."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from sh_jax.kernels.host_hasher import HostHasher
from sh_jax.kernels.host_projection import HostProjection
from sh_jax.kernels.index.dense import DenseMap
from sh_jax.kernels.index.lazy import Immutable, lazy

if TYPE_CHECKING:
    from sh_jax.hashing import Hasher
    from sh_jax.search.coding.function_hasher import FunctionHasher

_MOST_DENSE_ENTRIES = 1 << 24


@dataclasses.dataclass(frozen=True, eq=False)
class Rotation(Immutable):
    """A hasher's projection, which needs no training, and no JAX unless it is a function."""

    map: "HostHasher | FunctionHasher"

    @classmethod
    def of(cls, hasher: "Hasher | HostHasher") -> "Rotation":
        """From a hasher that was drawn, or read from a file."""
        if isinstance(hasher, HostHasher):
            return cls(hasher)
        from sh_jax.hashing import to_host
        from sh_jax.search.coding.function_hasher import FunctionHasher

        return cls(to_host(hasher) or FunctionHasher(hasher))

    @lazy
    def hasher(self) -> "Hasher":
        """The same map for JAX."""
        from sh_jax.hashing import from_host

        return from_host(self.map) if isinstance(self.map, HostHasher) else self.map.hasher

    @property
    def shape(self) -> tuple[int, int]:
        """(coordinates, dim)."""
        return self.map.bits, self.map.dim

    def project(self, x: np.ndarray) -> np.ndarray:
        """(count, dim) float32 -> (count, coordinates) float32."""
        return self.map.project(x)

    def transpose(self, coordinates: np.ndarray) -> np.ndarray:
        """The transposed map: (count, coordinates) -> (count, dim)."""
        is_small = self.map.dim * max(self.shape) <= _MOST_DENSE_ENTRIES
        return self._transposed.apply(coordinates) if is_small else self.map.transpose(coordinates)

    def native_map(self) -> HostProjection | None:
        """What does `project` in the native kernels, if they can."""
        return self.map.native()

    def prepare(self) -> None:
        """Lays the matrix out now, so that forked workers share one copy."""
        self.map.native()

    def same_as(self, other: "Basis") -> bool:
        """Whether both are the same map."""
        if not isinstance(other, Rotation) or type(self.map) is not type(other.map):
            return False
        return self.map.same_map(other.map)  # type: ignore[arg-type]

    @lazy
    def _transposed(self) -> DenseMap:
        return DenseMap(self.project(np.eye(self.map.dim, dtype=np.float32)))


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
