"""Families that are products of diagonals and Hadamard transforms: O(n log n) for each n rows."""

import dataclasses
import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from sh_jax import checks
from sh_jax.kernels.layouts import as_shape
from sh_jax.kernels.xla.fourier import power_of_two
from sh_jax.matrices.base import Matrix, draw_signs
from sh_jax.matrices.built_in import BuiltIn

_SORF_ROUNDS = 3
# Signs and Hadamard transforms of size 2 or 4 reach only a few directions, however many rounds.
_DEGENERATE_SIZE = 4
_SAFE_SIZE = 64


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class HadamardProduct(BuiltIn):
    """Each d rows are `sqrt(d) · scales · H·D ··· H·D`, for (pools, rounds, d) diagonals."""

    layout: ClassVar[str] = "hadamard"

    _row_scales: jax.Array | None  # (k,) float32
    _orders: jax.Array | None  # (pools, d): the permutation before the second diagonal

    @property
    def is_batch(self) -> bool:
        return self._values.ndim != 3

    @property
    def value_count(self) -> int:
        return self._values.size + (0 if self._row_scales is None else self._row_scales.size)


def sorf(key: jax.Array, shape: tuple[int, int], *, repeat_rows: bool = False) -> Matrix:
    """Structured orthogonal random features (Yu et al., 2016): blocks of `sqrt(d)·H·D₁·H·D₂·H·D₃`.

    The D are random signs, and d is n rounded up to a power of two (64, if n is at most 4). A block
    has d orthogonal rows, of which the first n columns are used. Entries have unit variance and
    are only nearly Gaussian. It never runs out of rows.
    """
    k, n = as_shape(shape)
    size = _SAFE_SIZE if n <= _DEGENERATE_SIZE else power_of_two(n)
    pools = _count_blocks("sorf", (k, n), size, _SORF_ROUNDS)
    signs = draw_signs(checks.as_key(key), (pools, _SORF_ROUNDS, size))
    return HadamardProduct("sorf", (k, n), signs.astype(jnp.float32), None, None)


def fastfood(key: jax.Array, shape: tuple[int, int], *, repeat_rows: bool = False) -> Matrix:
    """Fastfood (Le et al., 2013): blocks of `sqrt(d)·S·H·G·Π·H·B`.

    B is random signs, Π a random permutation and G Gaussian, and d is n rounded up to a power of
    two. S gives each row the length of a Gaussian vector, so every row is exactly Gaussian. It
    never runs out of rows.
    """
    k, n = as_shape(shape)
    size = power_of_two(n)
    pools = _count_blocks("fastfood", (k, n), size, rounds=2)
    return HadamardProduct("fastfood", (k, n), *_draw_fastfood(checks.as_key(key), k, pools, size))


def _count_blocks(family: str, shape: tuple[int, int], size: int, rounds: int) -> int:
    blocks = -(-shape[0] // size)
    checks.check_entries(f"The diagonals of a {shape} {family} matrix", blocks * rounds * size)
    return blocks


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _draw_fastfood(
    key: jax.Array, k: int, pools: int, size: int
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The diagonals B and G, the diagonal S, and Π."""
    signs_key, gaussian_key, lengths_key, orders_key = jax.random.split(key, 4)
    signs = draw_signs(signs_key, (pools, size)).astype(jnp.float32)
    gaussian = jax.random.normal(gaussian_key, (pools, size), jnp.float32)
    norms = jnp.linalg.norm(gaussian, axis=1)  # Of a block's rows, before S.
    lengths = jnp.sqrt(jax.random.chisquare(lengths_key, np.float32(size), (k,), jnp.float32))
    scales = lengths / jnp.repeat(norms, size)[:k]
    identity = jnp.arange(size, dtype=np.min_scalar_type(size - 1))
    permute = jax.vmap(jax.random.permutation, in_axes=(0, None))
    orders = permute(jax.random.split(orders_key, pools), identity)
    return jnp.stack([signs, gaussian], axis=1), scales, orders
