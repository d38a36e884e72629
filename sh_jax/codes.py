"""Distances between packed codes."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from sh_jax import checks
from sh_jax.errors import InputError
from sh_jax.kernels.xla import dispatch


def hamming(a: ArrayLike, b: ArrayLike) -> jax.Array:
    """The number of differing bits: (..., bytes) uint8 twice -> (...) int32, with broadcasting."""
    a, b = checks.as_codes("a", a), checks.as_codes("b", b)
    checks.check_same_width(a=a, b=b)
    try:
        np.broadcast_shapes(a.shape, b.shape)
    except ValueError:
        raise InputError(
            f"Codes of shapes {a.shape} and {b.shape} do not broadcast; "
            "for all pairs, use hamming(a[:, None], b)."
        ) from None
    dispatch.check_not_forked()
    return _hamming(a, b)


@jax.jit
def _hamming(a: jax.Array, b: jax.Array) -> jax.Array:
    return jax.lax.population_count(a ^ b).sum(axis=-1, dtype=jnp.int32)


def estimate_angle(a: ArrayLike, b: ArrayLike, bits: int) -> jax.Array:
    """The angle between two hashed vectors, in radians: `pi * hamming(a, b) / bits`.

    Args:
        a: (..., bytes) uint8 codes.
        b: codes that broadcast against `a`.
        bits: the hasher's size, which the width of a code gives only to within 7.

    Returns:
        (...) float32.
    """
    distances = hamming(a, b)
    width = np.shape(a)[-1]
    if -(-checks.as_int("bits", bits) // 8) != width:
        raise InputError(
            f"bits is {bits}, but codes of {width} bytes hold {8 * width - 7} to {8 * width} bits."
        )
    return distances.astype(jnp.float32) * (math.pi / int(bits))
