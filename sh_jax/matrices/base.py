"""What every matrix can do, and what every family needs."""

import abc
import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sh_jax import checks, limits
from sh_jax.checks import Array
from sh_jax.errors import InputError
from sh_jax.kernels import dispatch, host
from sh_jax.kernels.flat import STATIC, Flat
from sh_jax.kernels.operators import Operator
from sh_jax.kernels.project import project


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Matrix(abc.ABC):
    """A drawn (k, n) matrix: an immutable pytree whose leaves are the drawn values.

    Attributes:
        family: the name of the function that drew it.
        shape: (k, n).
    """

    family: str = dataclasses.field(metadata=STATIC)
    shape: tuple[int, int] = dataclasses.field(metadata=STATIC)
    _values: jax.Array  # (pools, pool size) float32
    _signs: jax.Array  # (pools - 1, n) int8: the first pool has no signs of its own.

    def apply(self, x: Any) -> jax.Array:
        """(..., n) -> (..., k) float32, equal to `x @ dense().T`."""
        vectors = checks.as_vectors("x", x, self.shape[1])
        return host.map_vectors(functools.partial(_apply, self), vectors, signs_only=False)

    def dense(self) -> jax.Array:
        """The (k, n) float32 entries."""
        checks.check_entries(f"The dense form of {self}", self.shape[0] * self.shape[1])
        return _dense(self)

    def __repr__(self) -> str:
        return f"Matrix({self.family}, shape={self.shape})"

    @abc.abstractmethod
    def _operator(self) -> Operator:
        """The form in which the kernels take this matrix."""

    @abc.abstractmethod
    def _check(self) -> None:
        """Raises InputError unless the leaves fit the sizes, as those from a file may not."""

    def _pool_indices(self, rows: np.ndarray) -> np.ndarray:
        """(rows, n, set size) int64: the values that each entry adds up, padded with -1."""
        operator = self._operator()
        columns = np.asarray(operator.columns(operator.starts[rows]), np.int64)
        return (columns + rows[:, None] // operator.rows_per_pool * self._values.shape[1])[
            ..., None
        ]

    def _pool_signs(self) -> jax.Array:
        """(pools, n) float32."""
        return jnp.concatenate([jnp.ones((1, self.shape[1]), jnp.float32), self._signs])

    def _check_pools(self, rows_per_pool: int, pool_size: int) -> None:
        k, n = self.shape
        pools = count_pools(self.shape, checks.as_int("rows per pool", rows_per_pool, high=k))
        checks.check_layout("values", self._values, (pools, pool_size), "float32")
        checks.check_layout("pool signs", self._signs, (pools - 1, n), "int8")


@dispatch.compiled()
def _apply(matrix: Matrix, x: Array | Flat) -> jax.Array:
    return project(x, matrix._operator(), matrix._pool_signs(), None, packed=False)


@jax.jit
def _dense(matrix: Matrix) -> jax.Array:
    return matrix._operator().entries(jnp.arange(matrix.shape[0]), matrix._pool_signs())


def as_shape(shape: Any) -> tuple[int, int]:
    """(k, n), both within the limits."""
    if not isinstance(shape, tuple | list) or len(shape) != 2:
        raise InputError(f"shape must be (bits, dim), got {shape!r}.")
    return (
        checks.as_int("bits", shape[0], high=limits.BITS),
        checks.as_int("dim", shape[1], high=limits.DIMENSION),
    )


def count_pools(shape: tuple[int, int], rows_per_pool: int) -> int:
    """How many pools give a matrix its rows."""
    pools = -(-shape[0] // rows_per_pool)
    checks.check_entries(f"The {pools:,} pools of a {shape} matrix", pools * shape[1])
    return pools


def draw_signs(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Independent int8 signs, the same in JAX's 32-bit and 64-bit modes."""
    return 1 - 2 * (jax.random.bits(key, shape, jnp.uint32) >> 31).astype(jnp.int8)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def draw_pools(key: jax.Array, pools: int, size: int, n: int) -> tuple[jax.Array, jax.Array]:
    """A matrix's `_values` and `_signs`."""
    values_key, signs_key = jax.random.split(key)
    values = jax.random.normal(values_key, (pools, size), jnp.float32)
    return values, draw_signs(signs_key, (pools - 1, n))
