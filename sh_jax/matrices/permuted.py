"""The family whose rows are random orders of a pool's blocks."""

import dataclasses
import functools
import itertools
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from sh_jax import checks
from sh_jax.kernels.flat import STATIC
from sh_jax.kernels.layouts import as_shape, count_pools
from sh_jax.matrices.base import Matrix
from sh_jax.matrices.pooled import Pooled, draw_pools

# With more blocks than this, two random orders are the same too seldom to matter.
_FEW_BLOCKS = 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Permuted(Pooled):
    """Row i is the blocks of its pool in the order `_orders[i]`."""

    layout: ClassVar[str] = "permuted"

    _orders: jax.Array  # (k, blocks), in the smallest unsigned type that fits
    _rows_per_pool: int = dataclasses.field(metadata=STATIC)
    _block: int = dataclasses.field(metadata=STATIC)


def bin_perm(
    key: jax.Array, shape: tuple[int, int], *, block: int = 4, repeat_rows: bool = False
) -> Matrix:
    """A (k, n) matrix whose first row is `g`, and every other a random order of `g`'s blocks.

    If `block` does not divide n, the last block is shorter and moves like the others.
    """
    k, n = as_shape(shape)
    block = min(checks.as_int("block", block), n)
    blocks = -(-n // block)
    checks.check_entries(f"The block orders of a {(k, n)} bin_perm matrix", k * blocks)
    pools_key, orders_key = jax.random.split(checks.as_key(key))
    distinct = blocks <= _FEW_BLOCKS and not repeat_rows
    rows = min(k, math.factorial(blocks)) if distinct else k
    pools = count_pools((k, n), rows)
    if distinct:
        orders = _distinct_orders(orders_key, pools, rows, blocks)[:k]
    else:
        orders = _independent_orders(orders_key, k, blocks)
    values, signs = draw_pools(pools_key, pools, n, n)
    return Permuted("bin_perm", (k, n), values, signs, orders, rows, block)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _independent_orders(key: jax.Array, rows: int, blocks: int) -> jax.Array:
    identity = jnp.arange(blocks, dtype=np.min_scalar_type(blocks - 1))

    def draw(key: jax.Array) -> jax.Array:
        return jax.random.permutation(key, identity)

    # In batches, because sorting takes several times the memory of its result.
    batch = min(rows, max(1, (1 << 20) // blocks))
    return jax.lax.map(draw, jax.random.split(key, rows), batch_size=batch).at[0].set(identity)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _distinct_orders(key: jax.Array, pools: int, rows: int, blocks: int) -> jax.Array:
    table = jnp.asarray(np.array(list(itertools.permutations(range(blocks))), np.uint8))

    def draw(key: jax.Array) -> jax.Array:
        others = jax.random.permutation(key, jnp.arange(1, len(table), dtype=jnp.int32))
        return table[jnp.pad(others[: rows - 1], (1, 0))]

    return jax.vmap(draw)(jax.random.split(key, pools)).reshape(-1, blocks)
