"""The whole linear map of a hasher, as floats or as packed signs."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp

from sh_jax.checks import Array
from sh_jax.kernels import dispatch
from sh_jax.kernels.flat import Flat
from sh_jax.kernels.hadamard import hadamard_xla
from sh_jax.kernels.operators import Blocks, Convolution, Operator, Table, Windows

_METHODS = {Windows: 0, Table: 0, Convolution: 1, Blocks: 2}  # Method in native/kernels.h


def project(
    x: Array | Flat, operator: Operator, signs: jax.Array, mix: jax.Array | None, packed: bool
) -> jax.Array:
    """`operator · signs · (H · mix) · x`.

    Args:
        x: (..., dim) real vectors.
        operator: a (bits, width) matrix.
        signs: (pools, width) float32, the column signs of each pool.
        mix: (dim,) float32 signs that go before a Hadamard transform of size `width`, or None.
        packed: whether to return the signs' bits in place of the values.

    Returns:
        (..., bits) float32, or (..., ceil(bits / 8)) uint8.
    """
    flat = Flat.of(x)
    if flat.values.dtype != jnp.float32:
        rows = flat.rows()
        rows = rescale(rows) if packed and rows.dtype == jnp.float64 else rows
        flat = Flat.of(rows.astype(jnp.float32).reshape(flat.shape))
    arguments = (flat, operator, signs, mix)
    y = _either(True, *jax.lax.stop_gradient(arguments)) if packed else _floats(*arguments)
    return y.reshape(*flat.shape[:-1], y.shape[-1])


def rescale(x: Any) -> jax.Array:
    """Brings each row near 1 by an exact power of two, so that no sum overflows or vanishes."""
    info = jnp.finfo(x.dtype)
    _, exponent = jnp.frexp(jnp.abs(x).max(axis=-1, keepdims=True))
    biased = jnp.clip(-exponent, info.minexp, info.maxexp - 1) + info.maxexp - 1
    bits = biased.astype(f"int{info.bits}") << info.nmant
    return x * jax.lax.bitcast_convert_type(bits, x.dtype)


def _either(packed: bool, *arguments: object) -> jax.Array:
    return dispatch.choose(
        *arguments, native=functools.partial(_native, packed), xla=functools.partial(_xla, packed)
    )


@jax.custom_jvp
def _floats(x: Flat, operator: Operator, signs: jax.Array, mix: jax.Array | None) -> jax.Array:
    return _either(False, x, operator, signs, mix)


@_floats.defjvp
def _floats_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    return _floats(*primals), jax.jvp(functools.partial(_xla, False), primals, tangents)[1]


def _xla(
    packed: bool, x: Flat, operator: Operator, signs: jax.Array, mix: jax.Array | None
) -> jax.Array:
    rows = rescale(x.rows()) if packed else jnp.asarray(x.rows())
    if mix is not None:
        rows = hadamard_xla(jnp.pad(rows * mix, ((0, 0), (0, operator.width - len(mix)))))
    y = operator.multiply(rows, signs)
    return jnp.packbits(y >= 0, axis=-1) if packed else y


def _native(
    packed: bool, x: Flat, operator: Operator, signs: jax.Array, mix: jax.Array | None
) -> jax.Array:
    rows, bits = math.prod(x.shape[:-1]), len(operator.starts)
    shape, dtype = ((rows, -(-bits // 8)), jnp.uint8) if packed else ((rows, bits), jnp.float32)
    return dispatch.call_native(
        "sh_jax_project",
        jax.ShapeDtypeStruct(shape, dtype),
        jnp.asarray(x.values),
        jnp.zeros(0, jnp.float32) if mix is None else mix,
        signs,
        operator.values,
        operator.starts,
        skip=4 * x.skip,
        dim=x.shape[-1],
        **native_attributes(operator),
    )


def native_attributes(operator: Operator) -> dict[str, int]:
    """What the native kernel must know of an operator besides its arrays."""
    return {
        "rows_per_pool": operator.rows_per_pool,
        "block": operator.block if isinstance(operator, Blocks) else 0,
        "method": _METHODS[type(operator)],
    }
