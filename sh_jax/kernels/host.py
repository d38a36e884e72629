"""Feeds vectors that live on the host to a compiled function, with bounded working memory."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from sh_jax import limits
from sh_jax.checks import Array
from sh_jax.kernels import flat


def map_vectors(
    function: Callable[[Array | flat.Flat], jax.Array], x: Array, *, signs_only: bool
) -> jax.Array:
    """`function(x)` for a function of each (..., dim) vector.

    With `signs_only` a vector's length does not matter, so values beyond float32's range can be
    brought inside it.
    """
    if not isinstance(x, np.ndarray):
        return function(x)
    if x.dtype == np.float32 and flat.can_lend(x):
        return jax.block_until_ready(function(flat.lend(x)))
    if x.ndim == 1 or x.size <= limits.CHUNK_VALUES:
        return jax.block_until_ready(function(flat.lend(to_float32(x, signs_only))))
    if x.ndim > 2 and x[0].size > limits.CHUNK_VALUES:
        return jnp.stack([map_vectors(function, part, signs_only=signs_only) for part in x])
    step = limits.chunk_rows(x[0].size)
    starts = range(0, len(x), step)
    return jnp.concatenate(
        [
            jax.block_until_ready(function(flat.lend(to_float32(x[at : at + step], signs_only))))
            for at in starts
        ]
    )


def to_float32(x: np.ndarray, may_rescale: bool) -> np.ndarray:
    """A C-ordered float32 version of `x`; rows are rescaled only if allowed and needed."""
    alarm = "raise" if may_rescale and x.dtype.itemsize > 4 else "ignore"
    try:
        with np.errstate(over=alarm, under=alarm):  # type: ignore[arg-type]
            return np.asarray(x, np.float32, order="C")
    except FloatingPointError:
        _, exponent = np.frexp(np.abs(x).max(axis=-1, keepdims=True))
        return to_float32(np.ldexp(x, -exponent), may_rescale=False)
