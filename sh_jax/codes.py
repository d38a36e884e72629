"""Distances and angles between hashes, and a sign that can be trained through."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from sh_jax import checks, limits
from sh_jax.checks import Array
from sh_jax.errors import InputError, InputTypeError
from sh_jax.kernels.flat import aligned_zeros
from sh_jax.kernels.xla import dispatch, host
from sh_jax.matrices.base import is_traced


def hamming(a: ArrayLike, b: ArrayLike) -> jax.Array:
    """The number of differing bits: (..., bytes) uint8 twice -> (...) int32, with broadcasting."""
    a, b = _as_codes(a, b)
    return _on_host(a, b, np.int32(1)) if _avoids_xla(a, b) else _hamming(a, b)


def estimate_angle(a: ArrayLike, b: ArrayLike, bits: int | None = None) -> jax.Array:
    """The angle between two hashed vectors, in radians.

    For packed codes it is `pi * hamming(a, b) / bits`. For float hashes of size k it is the paper's
    `pi * |a - b|₁ / 2k`, which is the same number if they are signs. With another phi it comes near
    the angle only as far as phi comes near the sign.

    Args:
        a: (..., bytes) uint8 codes from `hasher.encode`, or (..., k) floats from `hasher(x, phi)`.
        b: hashes of the same kind, which broadcast against `a`.
        bits: the hasher's size. Codes need it, since their width gives it only to within 7.

    Returns:
        (...) float32.

    Examples:
        >>> round(float(estimate_angle([1.0, 1.0, -1.0, 1.0], [1.0, -1.0, 1.0, 1.0])), 4)
        1.5708
    """
    if _is_float(checks.as_array("a", a)) and _is_float(checks.as_array("b", b)):
        a, b = _as_float_hashes(a, b, bits)
        measure, unit = _l1, math.pi / (2 * a.shape[-1])
    else:
        a, b = _as_codes(a, b)
        measure, unit = _hamming, math.pi / _checked_bits(bits, a.shape[-1])
    if _avoids_xla(a, b):
        return _on_host(a, b, np.float32(unit))
    return measure(a, b).astype(jnp.float32) * unit


def straight_through_sign(y: ArrayLike) -> jax.Array:
    """+1 where `y >= 0`, else -1, with the gradient of the identity: a phi to train through.

    The gradient is not clipped, since a projection grows with its input's length. To stop it where
    `|y| > c`, use `straight_through_sign(jnp.clip(y, -c, c))`.

    Examples:
        >>> [float(v) for v in jax.value_and_grad(straight_through_sign)(-0.3)]
        [-1.0, 1.0]
    """
    values = jnp.asarray(y)
    return _sign(values if _is_float(values) else values.astype(jnp.float32))


@jax.custom_jvp
def _sign(y: jax.Array) -> jax.Array:
    return jnp.where(y >= 0, 1, -1).astype(y.dtype)


_sign.defjvps(lambda tangent, *_: tangent)


def _is_float(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def _as_codes(a: ArrayLike, b: ArrayLike) -> tuple[Array, Array]:
    a, b = checks.as_codes("a", a), checks.as_codes("b", b)
    checks.check_same_width(a=a, b=b)
    _check_broadcast(a, b)
    return a, b


def _as_float_hashes(a: ArrayLike, b: ArrayLike, bits: int | None) -> tuple[Array, Array]:
    a = checks.as_vectors("a", a)
    size = checks.as_int("The size of the hashes in a", a.shape[-1])
    b = checks.as_vectors("b", b, size)
    if bits is not None and checks.as_int("bits", bits) != size:
        raise InputError(
            f"bits is {bits}, but these float hashes have {size} values. Packed codes must be "
            "uint8."
        )
    _check_broadcast(a, b)
    a, b = (host.to_float32(x, False) if isinstance(x, np.ndarray) else x for x in (a, b))
    return a, b


def _checked_bits(bits: int | None, width: int) -> int:
    held = f"codes of {width} bytes hold {8 * width - 7} to {8 * width} bits"
    if bits is None:
        raise InputTypeError(f"Packed codes need bits=hasher.bits, since {held}.")
    if -(-checks.as_int("bits", bits) // 8) != width:
        raise InputError(f"bits is {bits}, but {held}.")
    return int(bits)


def _check_broadcast(a: Array, b: Array) -> None:
    try:
        np.broadcast_shapes(a.shape, b.shape)
    except ValueError:
        raise InputError(
            f"Hashes of shapes {a.shape} and {b.shape} do not broadcast; "
            "for all pairs, pass a[:, None] and b."
        ) from None


@jax.jit
def _hamming(a: jax.Array, b: jax.Array) -> jax.Array:
    a, b = jnp.broadcast_arrays(a, b)
    return jax.lax.population_count(a ^ b).sum(axis=-1, dtype=jnp.int32)


@jax.jit
def _l1(a: jax.Array, b: jax.Array) -> jax.Array:
    a, b = jnp.broadcast_arrays(a.astype(jnp.float32), b.astype(jnp.float32))
    return jnp.abs(a - b).sum(axis=-1)


def _avoids_xla(a: Array, b: Array) -> bool:
    """XLA may hang in a forked worker."""
    return dispatch.is_forked() and not is_traced((a, b))


def _on_host(a: Array, b: Array, unit: np.int32 | np.float32) -> jax.Array:
    """`unit` times `_hamming` of codes or `_l1` of floats, in NumPy and a few columns at a time."""
    a, b, dtype = np.asarray(a), np.asarray(b), unit.dtype
    # JAX would copy unaligned memory on the threads that the fork has left behind.
    total = aligned_zeros(np.broadcast_shapes(a.shape, b.shape)[:-1], dtype)
    step = limits.chunk_rows(total.size)
    for start in range(0, a.shape[-1], step):
        x, y = a[..., start : start + step], b[..., start : start + step]
        terms = np.bitwise_count(x ^ y) if x.dtype == np.uint8 else np.abs(x.astype(dtype) - y)
        total += terms.sum(axis=-1, dtype=dtype)
    total *= unit
    return host.to_jax(total)
