"""Matrices whose entries are taken from pools.

A pool is a vector of drawn values that several rows share: the paper's g. When one pool has given
all the distinct rows that it can, the next rows come from another pool, times random column signs.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from sh_jax.matrices.base import draw_signs
from sh_jax.matrices.built_in import BuiltIn


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Pooled(BuiltIn):
    """A matrix that is a stack of pools, each laid out in the same pattern."""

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

    def pool_indices(self, rows: np.ndarray) -> np.ndarray:
        """(rows, n, set size) int64: the values that each entry adds up, padded with -1."""
        operator = self.operator()
        with jax.numpy_rank_promotion("allow"):
            columns = np.asarray(operator.columns(operator.starts[rows]), np.int64)
        pool_starts = rows // operator.rows_per_pool * self._values.shape[1]
        return (pool_starts[:, None] + columns)[..., None]


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def draw_pools(key: jax.Array, pools: int, size: int, n: int) -> tuple[jax.Array, jax.Array | None]:
    """The values and the signs of a `Pooled` with n columns."""
    values_key, signs_key = jax.random.split(key)
    values = jax.random.normal(values_key, (pools, size), jnp.float32)
    return values, draw_signs(signs_key, (pools - 1, n)) if pools > 1 else None
