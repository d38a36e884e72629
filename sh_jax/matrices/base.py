"""What every matrix can do, and the helpers that every family needs."""

import abc
import dataclasses
import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from sh_jax import checks
from sh_jax.checks import Array
from sh_jax.errors import InputError
from sh_jax.kernels.flat import STATIC
from sh_jax.kernels.host_projection import HostProjection
from sh_jax.kernels.layouts import Parts
from sh_jax.kernels.xla import dispatch, host


class LinearMap(abc.ABC):
    """What matrices and hashers share: each is a pytree that the host can also apply by itself."""

    @property
    @abc.abstractmethod
    def is_batch(self) -> bool:
        """Whether this is a stack of them, as `jax.vmap` over keys returns."""

    def host_projection(self) -> HostProjection | None:
        """The same map from NumPy to NumPy, which calls no JAX. It is prepared once.

        None without the native kernels, for a matrix given by a function, for a batch, and for
        values that are being traced.
        """
        return self._host_projection if dispatch.use_native() else None

    # Not a field, so it is no part of the pytree, and a copy with other leaves starts without it.
    @functools.cached_property
    def _host_projection(self) -> HostProjection | None:
        return None if self.is_batch or is_traced(self) else self._prepare()

    @abc.abstractmethod
    def _prepare(self) -> HostProjection | None:
        """The body of `host_projection`."""

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_host_projection"}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Matrix(LinearMap):
    """A drawn (k, n) matrix: an immutable pytree whose leaves are the drawn values.

    The families in `sh_jax.matrices` make one, and so does `from_function`.

    Attributes:
        family: the name of the family that drew it.
        shape: (k, n).
        layout: the name of the way in which it is stored, as in docs/reference/formats.md.
    """

    layout: ClassVar[str]

    family: str = dataclasses.field(metadata=STATIC)
    shape: tuple[int, int] = dataclasses.field(metadata=STATIC)

    def apply(self, x: ArrayLike) -> jax.Array:
        """(..., n) -> (..., k) float32, equal to `x @ dense().T`."""
        vectors = checks.as_vectors("x", x, self.shape[1])
        on_device = functools.partial(_apply, self)
        return host.map_vectors(on_device, vectors, signs_only=False, on_host=self.host_projection)

    def dense(self) -> jax.Array:
        """The (k, n) float32 entries."""
        checks.check_entries(f"The dense form of {self}", self.shape[0] * self.shape[1])
        return _dense(self)

    @property
    def nbytes(self) -> int:
        """The memory that its arrays take."""
        return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(self))

    @property
    def value_count(self) -> int:
        """How many drawn numbers it holds, apart from any that only put them in order."""
        return sum(leaf.size for leaf in jax.tree.leaves(self))

    @abc.abstractmethod
    def multiply(self, x: Array, signs: Array | None, mix: Array | None, packed: bool) -> jax.Array:
        """A whole pipeline P·D·H·R·x with this matrix as P, unchecked and for use under jit.

        Args:
            x: (..., dim) real vectors.
            signs: (n,), the diagonal of D; None leaves D out.
            mix: (dim,), the diagonal of R; None leaves H·R out.
            packed: whether to return the signs' bits in place of the values.
        """

    def prepare_on_host(self, signs: Array | None, mix: Array | None) -> HostProjection | None:
        """The pipeline of `multiply` on the native kernels, if they can do it. Compiles nothing."""
        return None

    @abc.abstractmethod
    def to_parts(self) -> Parts:
        """Everything that it holds. The names are part of the saved format."""

    @abc.abstractmethod
    def _entries(self) -> jax.Array:
        """The body of `dense`."""

    def _prepare(self) -> HostProjection | None:
        return self.prepare_on_host(signs=None, mix=None)

    def __repr__(self) -> str:
        return f"Matrix({self.family}, shape={self.shape})"


@dispatch.compiled()
def _apply(matrix: Matrix, x: Array) -> jax.Array:
    _check_single(matrix)
    return matrix.multiply(x, signs=None, mix=None, packed=False)


@dispatch.compiled()
def _dense(matrix: Matrix) -> jax.Array:
    _check_single(matrix)
    return matrix._entries()


def _check_single(matrix: Matrix) -> None:
    if matrix.is_batch:
        raise InputError("This is a batch of matrices; use it under jax.vmap.")


def is_traced(tree: object) -> bool:
    """Whether a pytree's values are unknown, as they are under jit, vmap and grad."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def draw_signs(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Independent int8 signs, the same in JAX's 32-bit and 64-bit modes."""
    # A select, since jaxlib 0.10.2 miscompiles int8 arithmetic that it fuses into a sum of floats.
    is_negative = jax.random.bits(key, shape, jnp.uint32) >> 31 == 1
    return jnp.where(is_negative, jnp.int8(-1), jnp.int8(1))
