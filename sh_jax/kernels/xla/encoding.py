"""The heavy steps of coding vectors, as XLA programs."""

from typing import TypeVar

import jax
import jax.numpy as jnp

from sh_jax.checks import Array

Bits = TypeVar("Bits", int, jax.Array)

_STATES = 8


@jax.jit
def multiply(x: jax.Array, rows: jax.Array, biases: jax.Array) -> jax.Array:
    """As `DenseMap.apply`."""
    return jnp.matmul(x, rows.T, precision="highest") + biases


@jax.jit
def viterbi(x: Array, depths: Array, steps: Array) -> jax.Array:
    """The XLA body: (count, length) rows in the order of the trellis -> their int32 levels.

    States lie along a leading axis and rows along the last, so nothing is gathered.
    """
    rounds = (1 << (depths - 1)).astype(jnp.float32)[:, None]
    positions = x.T / steps[:, None] + (2 * rounds - 0.5)

    def advance(totals: jax.Array, step: tuple[Array, ...]) -> tuple[jax.Array, jax.Array]:
        position, count_of_rounds, size = step
        errors = [
            jnp.square((position - _nearest_level(position, subset, count_of_rounds)) * size)
            for subset in range(4)
        ]
        by_zero, by_one = (
            jnp.stack(
                [
                    totals[state >> 1 | oldest << 2] + errors[_subset(state, oldest)]
                    for state in range(_STATES)
                ]
            )
            for oldest in (0, 1)
        )
        flags = (by_one < by_zero).astype(jnp.int32)
        decisions = sum(flags[state] << state for state in range(_STATES))
        totals = jnp.minimum(by_zero, by_one)
        return totals - totals[0], jnp.asarray(decisions)

    def retreat(state: jax.Array, step: tuple[Array, ...]) -> tuple[jax.Array, jax.Array]:
        position, count_of_rounds, decisions = step
        oldest = jnp.asarray(decisions) >> state & 1
        level = _nearest_level(position, _subset(state, oldest), count_of_rounds)
        return state >> 1 | oldest << 2, level.astype(jnp.int32)

    start = jnp.full((_STATES, len(x)), jnp.inf, jnp.float32).at[0].set(0)
    totals, decisions = jax.lax.scan(advance, start, (positions, rounds, steps))
    end = jnp.argmin(totals, axis=0).astype(jnp.int32)
    _, levels = jax.lax.scan(retreat, end, (positions, rounds, decisions), reverse=True)
    return levels.T


def _subset(state: Bits, oldest: Bits) -> Bits:
    """The subset on the way into `state`, when the bit that left it was `oldest`."""
    return ((state ^ state >> 1 ^ oldest) & 1) << 1 | state >> 2


def _nearest_level(position: Array, subset: int | jax.Array, rounds: Array) -> jax.Array:
    """The levels of a subset are `subset + 4 * round`, for each of `rounds` rounds."""
    return 4 * jnp.round(jnp.clip((position - subset) / 4, 0, rounds - 1)) + subset
