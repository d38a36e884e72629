"""The network after the hash layer, and one repetition's training, as pure functions."""

import dataclasses
import math
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

_SHUFFLE_ROUNDS = 48
_EVALUATION_ROWS = 1024
_FEW_OUTPUTS = 16


@jax.custom_vjp
def _product(weights: jax.Array, x: jax.Array) -> jax.Array:
    return weights @ x


def _product_backward(saved: tuple, gradient: jax.Array) -> tuple[Any, Any]:
    weights, x = saved
    if len(weights) > _FEW_OUTPUTS:
        return gradient @ x.T, weights.T @ gradient
    # XLA's CPU kernel for a transposed left factor is slow; this sum fuses with the ReLU's mask.
    return gradient @ x.T, sum(w[:, None] * g for w, g in zip(weights, gradient, strict=True))


_product.defvjp(lambda weights, x: (weights @ x, (weights, x)), _product_backward)


class Dense(nn.Module):
    """(inputs, batch) -> (features, batch).

    With the examples as columns no weight is transposed at any step, and the softmax runs across
    SIMD lanes. On a CPU that is faster than `nn.Dense`.
    """

    features: int
    init_rule: str

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        bound = 1 / math.sqrt(len(x))
        low, high = (-bound, bound) if self.init_rule == "fan_in" else (0, 1)

        def uniform(key: jax.Array, shape: tuple[int, int]) -> jax.Array:
            return jax.random.uniform(key, shape, jnp.float32, low, high)

        weights = self.param("weights", uniform, (self.features, len(x)))
        return _product(weights, x) + self.param("bias", uniform, (self.features, 1))


class Classifier(nn.Module):
    """(batch, inputs) -> (classes, batch) logits, through one layer of ReLU units."""

    hidden_units: int
    classes: int
    init_rule: str

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        hidden = nn.relu(Dense(self.hidden_units, self.init_rule)(x.astype(jnp.float32).T))
        return Dense(self.classes, self.init_rule)(hidden)


@dataclasses.dataclass(frozen=True)
class Trainer:
    """Plain SGD on the cross-entropy. Of `inputs` and `labels`, the first `train_rows` train."""

    model: Classifier
    batch_size: int
    train_rows: int

    def start(self, key: jax.Array, inputs: jax.Array) -> Any:
        """The initial weights."""
        return self.model.init(key, inputs[:1])

    def epoch(
        self, weights: Any, key: jax.Array, rate: jax.Array, inputs: jax.Array, labels: jax.Array
    ) -> Any:
        """The weights after one pass, in a fresh order, over every training row."""
        optimizer = optax.sgd(rate)

        def loss(weights: Any, rows: jax.Array) -> jax.Array:
            logits = self.model.apply(weights, inputs.at[rows].get(mode="promise_in_bounds"))
            targets = jax.nn.one_hot(labels[rows], self.model.classes, axis=0, dtype=jnp.float32)
            return optax.softmax_cross_entropy(logits, targets, axis=0).mean()

        def step(weights: Any, rows: jax.Array) -> tuple[Any, None]:
            updates, _ = optimizer.update(jax.grad(loss)(weights, rows), optimizer.init(weights))
            return optax.apply_updates(weights, updates), None

        order = shuffled(key, self.train_rows)
        whole = self.train_rows - self.train_rows % self.batch_size
        if whole:
            weights, _ = jax.lax.scan(step, weights, order[:whole].reshape(-1, self.batch_size))
        return step(weights, order[whole:])[0] if whole < self.train_rows else weights

    def mistakes(self, weights: Any, inputs: jax.Array, labels: jax.Array) -> jax.Array:
        """(2,): the wrong answers among the training rows and the rest; -1 if the run diverged."""
        size = min(_EVALUATION_ROWS, len(labels))
        blocks = -(-len(labels) // size)
        rows = jnp.minimum(jnp.arange(blocks * size), len(labels) - 1).reshape(blocks, size)

        def judge(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
            logits: Any = self.model.apply(weights, inputs[rows])
            return logits.argmax(axis=0) != labels[rows], jnp.isfinite(logits).all()

        wrong, finite = jax.lax.map(judge, rows)
        parts = jnp.split(wrong.reshape(-1)[: len(labels)], [self.train_rows])
        return jnp.where(finite.all(), jnp.stack([part.sum() for part in parts]), -1)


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
