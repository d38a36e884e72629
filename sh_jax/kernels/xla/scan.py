"""Exact top-k scans over packed codes. Neither body holds the queries x codes matrix.

Both scans return (scores, rows), each (queries, top), best first and ties to the lowest row. They
look at the first `count` codes, and of those only the `allowed` ones. A place that stays empty has
row -1.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from sh_jax.checks import Array
from sh_jax.kernels.xla import dispatch
from sh_jax.kernels.xla.selection import Found
from sh_jax.kernels.xla.tiles import scan_tiles


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Corpus:
    """What a scan runs over."""

    codes: Array  # (capacity, bytes) uint8
    count: Array | int
    allowed: Array | None = None  # (capacity,) bool
    factors: Array | None = None  # (capacity, 2) float32: offset and scale


def hamming_scan(queries: jax.Array, corpus: Corpus, top: int) -> Found:
    """Scores (queries, bytes) codes by int32 Hamming distance."""

    def native(queries: jax.Array, corpus: Corpus) -> Found:
        return _native(queries, jnp.zeros(0, jnp.float32), corpus, top, jnp.int32)

    def xla(queries: jax.Array, corpus: Corpus) -> Found:
        scores, rows = scan_tiles(
            _hamming_tile,
            queries,
            corpus.codes,
            count=corpus.count,
            allowed=corpus.allowed,
            top=top,
            values_per_row=8 * corpus.codes.shape[1],
        )
        return Found(jnp.where(rows < 0, jnp.iinfo(jnp.int32).max, scores.astype(jnp.int32)), rows)

    return dispatch.choose(queries, corpus, native=native, xla=xla)


def weighted_scan(weights: Array, steps: Array, corpus: Corpus, top: int) -> Found:
    """Scores by `offset - scale * step * <weights, signs>`.

    `weights` is (queries, 8 * bytes) int8, and `steps` is (queries,) float32.
    """

    def native(weights: jax.Array, steps: jax.Array, corpus: Corpus) -> Found:
        return _native(weights, steps, corpus, top, jnp.float32)

    def xla(weights: jax.Array, steps: jax.Array, corpus: Corpus) -> Found:
        return scan_tiles(
            _asymmetric_tile,
            (weights, steps),
            (corpus.codes, corpus.factors),
            count=corpus.count,
            allowed=corpus.allowed,
            top=top,
            values_per_row=8 * corpus.codes.shape[1],
        )

    return dispatch.choose(weights, steps, corpus, native=native, xla=xla)


def _native(queries: jax.Array, steps: jax.Array, corpus: Corpus, top: int, dtype: type) -> Found:
    shape = (len(queries), top)
    scores, rows = dispatch.call_native(
        "sh_jax_scan",
        (jax.ShapeDtypeStruct(shape, dtype), jax.ShapeDtypeStruct(shape, jnp.int32)),
        queries,
        steps,
        jnp.asarray(corpus.codes),
        jnp.zeros((0, 2), jnp.float32) if corpus.factors is None else jnp.asarray(corpus.factors),
        jnp.zeros(0, bool) if corpus.allowed is None else jnp.asarray(corpus.allowed),
        jnp.asarray(corpus.count, jnp.int32),
    )
    return Found(scores, rows)


def signs_of(codes: Array) -> jax.Array:
    """(..., bytes) uint8 -> (..., 8 * bytes) int8 signs. unpackbits fails if it is empty."""
    bits = jnp.asarray(codes)[..., None] >> jnp.arange(7, -1, -1, dtype=jnp.uint8) & 1
    return 2 * bits.reshape(*codes.shape[:-1], 8 * codes.shape[-1]).astype(jnp.int8) - 1


def exact_dots(weights: jax.Array, levels: jax.Array) -> jax.Array:
    """(queries, n) and (rows, n) integers of up to 8 bits -> (queries, rows) float32 products.

    Such integers lose nothing in bfloat16, so the sums are exact up to 2^24.
    """

    def product(dtype: type) -> Callable[[jax.Array, jax.Array], jax.Array]:
        return lambda a, b: jnp.matmul(
            a.astype(dtype), b.astype(dtype).T, preferred_element_type=jnp.float32
        )

    return jax.lax.platform_dependent(
        weights, levels, cpu=product(jnp.float32), default=product(jnp.bfloat16)
    )


def _hamming_tile(queries: jax.Array, codes: Array) -> jax.Array:
    def by_matmul(queries: jax.Array, codes: Array) -> jax.Array:
        return (8 * codes.shape[1] - exact_dots(signs_of(queries), signs_of(codes))) / 2

    def by_popcount(queries: jax.Array, codes: jax.Array) -> jax.Array:
        differing = jax.lax.population_count(
            _words(queries).T[..., None] ^ _words(codes).T[:, None]
        )
        return sum(differing[1:], differing[0]).astype(jnp.float32)

    if codes.shape[1] > 256:  # The sum above is unrolled, because XLA's CPU reductions are slow.
        return by_matmul(queries, codes)
    return jax.lax.platform_dependent(queries, codes, tpu=by_matmul, default=by_popcount)


def _words(codes: jax.Array) -> jax.Array:
    padded = jnp.pad(codes, ((0, 0), (0, -codes.shape[1] % 4)))
    return jax.lax.bitcast_convert_type(padded.reshape(len(codes), -1, 4), jnp.uint32)


def _asymmetric_tile(
    queries: tuple[jax.Array, jax.Array], tile: tuple[Array, Array | None]
) -> jax.Array:
    weights, steps = queries
    codes, factors = tile
    offsets, scales = jnp.asarray(factors).T
    return offsets - scales * (exact_dots(weights, signs_of(codes)) * steps[:, None])
