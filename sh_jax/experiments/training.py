"""The network after the hash layer, and one repetition's training, as pure functions."""

import dataclasses
import functools
import math
from typing import cast

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from flax.typing import VariableDict

from sh_jax.experiments.batches import PlainRows

Pair = tuple[jax.Array, jax.Array]

_SHUFFLE_ROUNDS = 48
_EVALUATION_ROWS = 1024
_FEW_OUTPUTS = 16
_MATRIX_UNIT = 128  # The side of a TPU's.


def _matmul(a: jax.Array, b: jax.Array, precision: str) -> jax.Array:
    """`a @ b` with float32 sums, and factors of the given precision on every platform."""
    if precision == "bfloat16":
        a, b = a.astype(jnp.bfloat16), b.astype(jnp.bfloat16)
        return jnp.matmul(a, b, preferred_element_type=jnp.float32)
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


class Classifier(nn.Module):
    """(batch, inputs) -> (classes, batch) logits, through one layer of ReLU units.

    `precision` is "float32", or "bfloat16" to round both factors of every product to that.
    """

    hidden_units: int
    classes: int
    init_rule: str
    precision: str

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        columns = (x if x.dtype == jnp.bfloat16 else x.astype(jnp.float32)).T
        hidden = nn.relu(Dense(self.hidden_units, self.init_rule, self.precision)(columns))
        return Dense(self.classes, self.init_rule, self.precision)(hidden)


@dataclasses.dataclass(frozen=True)
class Trainer:
    """Plain SGD on the cross-entropy. Of `table` and `labels`, the first `train_rows` train."""

    model: Classifier
    layout: PlainRows
    batch_size: int
    train_rows: int

    def start(self, key: jax.Array, table: jax.Array) -> VariableDict:
        """The initial weights."""
        return self.model.init(key, self.layout.inputs(table[:1]))

    def epoch(
        self,
        weights: VariableDict,
        key: jax.Array,
        rate: jax.Array,
        table: jax.Array,
        labels: jax.Array,
    ) -> VariableDict:
        """The weights after one pass, in a fresh order, over every training row."""
        optimizer = optax.sgd(rate)

        def loss(weights: VariableDict, batch: jax.Array) -> jax.Array:
            rows = table.at[batch].get(mode="promise_in_bounds", wrap_negative_indices=False)
            targets = self.layout.targets(rows, labels[batch])
            return optax.softmax_cross_entropy(self._logits(weights, rows), targets, axis=0).mean()

        def step(weights: VariableDict, batch: jax.Array) -> tuple[VariableDict, None]:
            updates, _ = optimizer.update(jax.grad(loss)(weights, batch), optimizer.init(weights))
            return optax.apply_updates(weights, updates), None

        order = shuffled(key, self.train_rows)
        whole = self.train_rows - self.train_rows % self.batch_size
        if whole:
            weights, _ = jax.lax.scan(step, weights, order[:whole].reshape(-1, self.batch_size))
        return step(weights, order[whole:])[0] if whole < self.train_rows else weights

    def mistakes(self, weights: VariableDict, table: jax.Array, labels: jax.Array) -> jax.Array:
        """(2,): the wrong answers among the training rows and the rest; -1 if the run diverged."""
        count = len(labels)
        size = min(_EVALUATION_ROWS, count)

        def judge(first_new: jax.Array) -> Pair:
            start = jnp.minimum(first_new, count - size)  # The last block overlaps its neighbour.
            logits = self._logits(weights, jax.lax.dynamic_slice_in_dim(table, start, size))
            wrong = logits.argmax(axis=0) != jax.lax.dynamic_slice_in_dim(labels, start, size)
            numbers = start + jnp.arange(size)
            wrong &= numbers >= first_new
            trained = numbers < self.train_rows
            counts = jnp.stack([(wrong & trained).sum(), (wrong & ~trained).sum()])
            return counts, jnp.isfinite(logits).all()

        counts, finite = jax.lax.map(judge, jnp.arange(0, count, size))
        return jnp.where(finite.all(), counts.sum(axis=0), -1)

    def _logits(self, weights: VariableDict, rows: jax.Array) -> jax.Array:
        return cast(jax.Array, self.model.apply(weights, self.layout.inputs(rows)))


def shuffled(key: jax.Array, count: int) -> jax.Array:
    """A random order of range(count), by swap-or-not (Hoang, Morris and Rogaway, 2012).

    `jax.random.permutation` sorts, which on a CPU takes as long as a small network's epoch.
    """

    def swap_or_not(x: jax.Array, words: jax.Array) -> tuple[jax.Array, None]:
        pivot = words[0] % count
        partner = jnp.where(x > pivot, pivot + count - x, pivot - x)
        coin = (jnp.maximum(x, partner) ^ words[1]) * jnp.uint32(0x9E3779B1)
        coin = (coin ^ coin >> 15) * (words[2] | 1)
        return jnp.where(coin >> 31, partner, x), None

    words = jax.random.bits(key, (_SHUFFLE_ROUNDS, 3), jnp.uint32)
    order, _ = jax.lax.scan(swap_or_not, jnp.arange(count, dtype=jnp.uint32), words)
    return order.astype(jnp.int32)
