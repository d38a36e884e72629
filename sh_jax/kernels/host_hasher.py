"""A hasher with a built-in matrix as NumPy arrays, which an index can use without JAX."""

import dataclasses
from collections.abc import Callable

import numpy as np

from sh_jax import limits
from sh_jax.errors import unknown
from sh_jax.kernels import forms, loader
from sh_jax.kernels.host_projection import HostProjection
from sh_jax.kernels.index.lazy import Immutable, lazy
from sh_jax.kernels.layouts import Layout

DEFAULT_MATRIX = "orthogonal_circulant"
PIPELINES = ("short", "extended", "bare")


def width_of(dim: int, pipeline: str) -> int:
    """The columns of P: the extended pipeline pads its input to a power of two."""
    if pipeline not in PIPELINES:
        raise unknown("pipeline", pipeline, PIPELINES)
    return 1 << (dim - 1).bit_length() if pipeline == "extended" else dim


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class HostHasher(Immutable):
    """The linear map P·D·H·R of a `Hasher`. `hashing.to_host` and `hashing.from_host` convert."""

    matrix: Layout
    dim: int
    pipeline: str
    column_signs: np.ndarray | None  # D: (width,) int8
    mix_signs: np.ndarray | None  # R: (dim,) int8

    @property
    def bits(self) -> int:
        """The number of outputs."""
        return self.matrix.shape[0]

    def native(self) -> HostProjection | None:
        """The map on the native kernels, prepared once. None if they are not available."""
        return self._native if loader.native_available() else None

    def project(self, x: np.ndarray) -> np.ndarray:
        """(count, dim) C-ordered float32 -> (count, bits) float32, natively if possible."""
        native = self.native()
        return self.project_numpy(x) if native is None else native.project(x)

    def project_numpy(self, x: np.ndarray) -> np.ndarray:
        """(count, dim) -> (count, bits) float32, in plain NumPy."""
        return self._by_chunks(self._forward, x, self.bits)

    def transpose(self, y: np.ndarray) -> np.ndarray:
        """The transposed map, (count, bits) -> (count, dim) float32, in plain NumPy."""
        return self._by_chunks(self._backward, y, self.dim)

    def same_map(self, other: "HostHasher") -> bool:
        """Whether both have the same settings and drawn values."""
        return (
            (self.dim, self.pipeline) == (other.dim, other.pipeline)
            and self.matrix.same_as(other.matrix)
            and np.array_equal(self.column_signs, other.column_signs)  # type: ignore[arg-type]
            and np.array_equal(self.mix_signs, other.mix_signs)  # type: ignore[arg-type]
        )

    def _forward(self, x: np.ndarray) -> np.ndarray:
        if self.mix_signs is not None:
            padding = self._form.width - self.dim
            x = forms.hadamard(np.pad(x * self.mix_signs, ((0, 0), (0, padding))))
        return forms.multiply(self._form, self._pool_signs, x)

    def _backward(self, y: np.ndarray) -> np.ndarray:
        x = forms.multiply_transposed(self._form, self._pool_signs, y)
        return x if self.mix_signs is None else forms.hadamard(x)[:, : self.dim] * self.mix_signs

    def _by_chunks(
        self, function: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, outputs: int
    ) -> np.ndarray:
        result = np.empty((len(rows), outputs), np.float32)
        step = limits.chunk_rows(4 * max(self.matrix.shape))  # A transform keeps several copies.
        with np.errstate(over="ignore", invalid="ignore"):  # As in the kernels.
            for start in range(0, len(rows), step):
                chunk = slice(start, start + step)
                result[chunk] = function(rows[chunk].astype(np.float64))
        return result

    @lazy
    def _form(self) -> forms.Form:
        return self.matrix.form()

    @lazy
    def _pool_signs(self) -> np.ndarray:
        return self.matrix.pool_signs(self.column_signs)

    @lazy
    def _native(self) -> HostProjection:
        return prepare(self.matrix, self.column_signs, self.mix_signs)


def prepare(matrix: Layout, signs: np.ndarray | None, mix: np.ndarray | None) -> HostProjection:
    """P·D·H·R on the native kernels, given the diagonals of D and R or None for either."""
    dim = matrix.shape[1] if mix is None else len(mix)
    return HostProjection(matrix.form(), matrix.pool_signs(signs), mix, dim)
