"""The paper's network, written for speed.

It computes what `nn.Sequential([nn.Dense(hidden_units), nn.relu, nn.Dense(classes)])` does. The
rest of this file chooses how the matrix products of so small a batch are laid out and rounded.
"""

import functools
import math

import flax.linen as nn
import jax
import jax.numpy as jnp

Pair = tuple[jax.Array, jax.Array]

_FEW_OUTPUTS = 16
_MATRIX_UNIT = 128  # The side of a TPU's.


def _matmul(a: jax.Array, b: jax.Array, precision: str) -> jax.Array:
    """`a @ b` with float32 sums, and factors of the given precision on every platform."""
    if precision == "bfloat16":
        a, b = a.astype(jnp.bfloat16), b.astype(jnp.bfloat16)
        return jnp.matmul(a, b, precision="default", preferred_element_type=jnp.float32)
    lossless = (_lossless_precision(a), _lossless_precision(b))
    return jnp.matmul(a.astype(jnp.float32), b.astype(jnp.float32), precision=lossless)


def _lossless_precision(factor: jax.Array) -> str:
    """By default a TPU rounds a factor to bfloat16, and a recent GPU to TensorFloat-32."""
    return "default" if factor.dtype == jnp.bfloat16 else "highest"


_product = jax.custom_vjp(_matmul, nondiff_argnums=(2,))


def _product_forward(weights: jax.Array, x: jax.Array, precision: str) -> tuple[jax.Array, Pair]:
    return _matmul(weights, x, precision), (weights, x)


def _product_backward(precision: str, saved: Pair, gradient: jax.Array) -> Pair:
    weights, x = saved

    def by_matmul(weights: jax.Array, gradient: jax.Array) -> jax.Array:
        return _matmul(weights.T, gradient, precision)

    def by_sum(weights: jax.Array, gradient: jax.Array) -> jax.Array:
        # XLA's CPU kernel for a transposed left factor is slow; this fuses with the ReLU's mask.
        terms = [row[:, None] * slopes for row, slopes in zip(weights, gradient, strict=True)]
        return functools.reduce(jnp.add, terms)

    on_cpu = by_sum if len(weights) <= _FEW_OUTPUTS and precision == "float32" else by_matmul
    x_gradient = jax.lax.platform_dependent(weights, gradient, cpu=on_cpu, default=by_matmul)
    if precision == "float32" and x.dtype == jnp.bfloat16 and len(x) > _MATRIX_UNIT:
        # A batch leaves most of a matrix unit idle, so the gradient's parts fit side by side.
        parts = jnp.concatenate(_bfloat16_parts(gradient), axis=1)
        weights_gradient = _matmul(parts, jnp.concatenate([x.T] * 3), "bfloat16")
    else:
        weights_gradient = _matmul(gradient, x.T, precision)
    return weights_gradient, x_gradient.astype(x.dtype)


def _bfloat16_parts(values: jax.Array) -> list[jax.Array]:
    """Three arrays that bfloat16 holds exactly, and that add up to the float32 values."""
    high = jax.lax.reduce_precision(values, exponent_bits=8, mantissa_bits=7)
    middle = jax.lax.reduce_precision(values - high, exponent_bits=8, mantissa_bits=7)
    return [high, middle, values - high - middle]


_product.defvjp(_product_forward, _product_backward)


class Dense(nn.Module):
    """(inputs, batch) -> (features, batch).

    With the examples as columns no weight is transposed at any step, and the softmax runs across
    SIMD lanes. On a CPU that is faster than `nn.Dense`.
    """

    features: int
    init_rule: str
    precision: str

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        bound = 1 / math.sqrt(len(x))
        low, high = (-bound, bound) if self.init_rule == "fan_in" else (0, 1)

        def uniform(key: jax.Array, shape: tuple[int, int]) -> jax.Array:
            return jax.random.uniform(key, shape, jnp.float32, low, high)

        weights = self.param("weights", uniform, (self.features, len(x)))
        return _product(weights, x, self.precision) + self.param(
            "bias", uniform, (self.features, 1)
        )


class PaperModel(nn.Module):
    """(batch, inputs) -> (batch, classes) logits, through one layer of ReLU units.

    `precision` is "float32", or "bfloat16" to round both factors of every product to that.
    """

    classes: int
    hidden_units: int
    init_rule: str
    precision: str

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        hidden = nn.relu(Dense(self.hidden_units, self.init_rule, self.precision)(x.T))
        return Dense(self.classes, self.init_rule, self.precision)(hidden).T
