"""The whole linear map of a hasher, as floats or as packed signs."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sh_jax.checks import Array
from sh_jax.kernels.xla import dispatch
from sh_jax.kernels.xla.hadamard import hadamard_xla
from sh_jax.kernels.xla.linear import transposable
from sh_jax.kernels.xla.operators import Operator


class _Operands(NamedTuple):
    rows: jax.Array  # (count, dim) float32
    operator: Operator
    signs: jax.Array
    mix: jax.Array | None


def project(
    x: Array, operator: Operator, signs: jax.Array, mix: jax.Array | None, packed: bool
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
    leading = x.shape[:-1]
    rows = jnp.asarray(x).reshape(math.prod(leading), x.shape[-1])
    if packed and rows.dtype == jnp.float64:
        rows = rescale(rows)
    operands = _Operands(rows.astype(jnp.float32), operator, signs, mix)
    y = _either(jax.lax.stop_gradient(operands), packed=True) if packed else _floats(operands)
    return y.reshape(*leading, y.shape[-1])


def rescale(x: jax.Array) -> jax.Array:
    """Brings each row near 1 by an exact power of two, so that no sum overflows or vanishes."""
    info = jnp.finfo(x.dtype)
    _, exponent = jnp.frexp(jnp.abs(x).max(axis=-1, keepdims=True))
    biased = jnp.clip(-exponent, info.minexp, info.maxexp - 1) + info.maxexp - 1
    bits = biased.astype(f"int{info.bits}") << info.nmant
    return x * jax.lax.bitcast_convert_type(bits, x.dtype)


def _either(operands: _Operands, packed: bool) -> jax.Array:
    native = functools.partial(_native, packed=packed)
    xla = functools.partial(_xla, packed=packed)
    either = functools.partial(dispatch.choose, native=native, xla=xla)
    # The XLA backend needs the wrapper too: JAX 0.7 cannot transpose its loop directly.
    return either(operands) if packed else transposable(either, xla)(operands)


@jax.custom_jvp
def _floats(operands: _Operands) -> jax.Array:
    return _either(operands, packed=False)


@_floats.defjvp
def _floats_jvp(
    primals: tuple[_Operands], tangents: tuple[_Operands]
) -> tuple[jax.Array, jax.Array]:
    """The native backend has no derivative, so tangents always take the XLA backend."""
    _, tangent = jax.jvp(functools.partial(_xla, packed=False), primals, tangents)
    return _floats(*primals), tangent


def _xla(operands: _Operands, packed: bool) -> jax.Array:
    rows = rescale(operands.rows) if packed else operands.rows
    if operands.mix is not None:
        padding = operands.operator.width - len(operands.mix)
        rows = hadamard_xla(jnp.pad(rows * operands.mix[None], ((0, 0), (0, padding))))
    with jax.numpy_rank_promotion("allow"):
        y = operands.operator.multiply(rows, operands.signs)
    return jnp.packbits(y >= 0, axis=-1) if packed else y


def _native(operands: _Operands, packed: bool) -> jax.Array:
    operator = operands.operator
    count, bits = len(operands.rows), len(operator.starts)
    if packed:
        result = jax.ShapeDtypeStruct((count, -(-bits // 8)), jnp.uint8)
    else:
        result = jax.ShapeDtypeStruct((count, bits), jnp.float32)
    return dispatch.call_native(
        "sh_jax_project",
        result,
        operands.rows,
        jnp.zeros(0, jnp.float32) if operands.mix is None else operands.mix,
        operands.signs,
        operator.values,
        operator.starts,
        rows_per_pool=operator.rows_per_pool,
        block=getattr(operator, "block", 0),
        method=operator.method.value,
    )
