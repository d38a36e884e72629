"""Matrices whose entries are taken from pools, which the kernels can multiply by.

A pool is a vector of drawn values that several rows share: the paper's g. When one pool has given
all the distinct rows that it can, the next rows come from another pool, times random column signs.
"""

import abc
import dataclasses
import functools
from types import ModuleType
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from sh_jax import checks
from sh_jax.checks import Array
from sh_jax.kernels.host_projection import HostProjection
from sh_jax.kernels.xla.operators import Operator
from sh_jax.kernels.xla.project import project
from sh_jax.matrices.base import Matrix, Parts, as_shape, draw_signs


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Pooled(Matrix):
    """A matrix that is a stack of pools, each laid out in the same pattern."""

    _values: jax.Array  # (pools, pool size) float32
    # (pools - 1, n) int8, since the first pool has no signs of its own. With one pool it is None,
    # because Orbax cannot save an empty array.
    _signs: jax.Array | None

    @property
    def pools(self) -> jax.Array:
        """(pools, pool size) float32: the drawn values."""
        return self._values

    @property
    def value_count(self) -> int:
        return self._values.size

    @property
    def is_batch(self) -> bool:
        return self._values.ndim != 2

    @abc.abstractmethod
    def operator(self) -> Operator:
        """The form in which the kernels take this matrix. NumPy leaves give NumPy leaves."""

    def pool_signs(self, signs: Array | None = None) -> jax.Array:
        """(pools, n) float32: each pool's column signs, times the (n,) `signs` if given."""
        xp = self._namespace()
        rows = xp.ones((1, self.shape[1]), np.float32)
        if self._signs is not None:
            rows = xp.concatenate([rows, self._signs])
        return rows if signs is None else rows * signs

    def pool_indices(self, rows: np.ndarray) -> np.ndarray:
        """(rows, n, set size) int64: the values that each entry adds up, padded with -1."""
        operator = self.operator()
        columns = np.asarray(operator.columns(operator.starts[rows]), np.int64)
        pool_starts = rows // operator.rows_per_pool * self._values.shape[1]
        return (pool_starts[:, None] + columns)[..., None]

    def multiply(self, x: Array, signs: Array | None, mix: Array | None, packed: bool) -> jax.Array:
        float_mix = None if mix is None else jnp.asarray(mix, jnp.float32)
        return project(x, self.operator(), self.pool_signs(signs), float_mix, packed)

    def prepare_on_host(self, signs: Array | None, mix: Array | None) -> HostProjection:
        matrix, signs, mix = jax.tree.map(np.asarray, (self, signs, mix))
        dim = self.shape[1] if mix is None else len(mix)
        return HostProjection(matrix.operator(), matrix.pool_signs(signs), mix, dim)

    def to_parts(self) -> Parts:
        fields, arrays = {}, {}
        for field in dataclasses.fields(self):
            name, value = field.name.lstrip("_"), getattr(self, field.name)
            if field.metadata.get("static"):
                fields[name] = value
            elif value is None:
                arrays[name] = np.zeros((0, self.shape[1]), np.int8)
            else:
                arrays[name] = np.asarray(value)
        return Parts(fields, arrays)

    @classmethod
    def from_parts(cls, parts: Parts) -> Self:
        """What `to_parts` was called on, with NumPy leaves; InputError if the parts do not fit."""
        fields = {**parts.fields, "shape": as_shape(parts.fields["shape"])}
        arguments: dict[str, Any] = {}
        for field in dataclasses.fields(cls):
            source = fields if field.metadata.get("static") else parts.arrays
            arguments[field.name] = source[field.name.lstrip("_")]
        matrix = cls(**arguments)
        matrix._check()
        return matrix if len(matrix.pools) > 1 else dataclasses.replace(matrix, _signs=None)

    @abc.abstractmethod
    def _check(self) -> None:
        """Raises InputError unless the leaves fit the sizes, as those from a file may not."""

    def _check_pools(self, rows_per_pool: int, pool_size: int) -> None:
        k, n = self.shape
        pools = count_pools(self.shape, checks.as_int("rows per pool", rows_per_pool, high=k))
        checks.check_layout("values", self._values, (pools, pool_size), "float32")
        checks.check_layout("pool signs", self._signs, (pools - 1, n), "int8")

    def _entries(self) -> jax.Array:
        return self.operator().dense(self.pool_signs())

    def _namespace(self) -> ModuleType:
        """NumPy if the leaves are NumPy's, so that work on the host compiles no XLA program."""
        return np if isinstance(self._values, np.ndarray) else jnp


def count_pools(shape: tuple[int, int], rows_per_pool: int) -> int:
    """How many pools give a matrix its rows."""
    pools = -(-shape[0] // rows_per_pool)
    checks.check_entries(f"The {pools:,} pools of a {shape} matrix", pools * shape[1])
    return pools


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def draw_pools(key: jax.Array, pools: int, size: int, n: int) -> tuple[jax.Array, jax.Array | None]:
    """The values and the signs of a `Pooled` with n columns."""
    values_key, signs_key = jax.random.split(key)
    values = jax.random.normal(values_key, (pools, size), jnp.float32)
    return values, draw_signs(signs_key, (pools - 1, n)) if pools > 1 else None
