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
from sh_jax.kernels import dispatch
from sh_jax.kernels.flat import Flat

Found = tuple[jax.Array, jax.Array]

_QUERY_TILE = 256
_CODE_TILE = 4096
_TILE_BITS = 1 << 24
_GROUP = 32  # Weights whose magnitudes share one byte in the native kernel.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Corpus:
    """What a scan runs over."""

    codes: Array | Flat  # (capacity, bytes) uint8
    count: Array | int
    allowed: Array | None = None  # (capacity,) bool
    factors: Array | None = None  # (capacity, 2) float32: offset and scale


def hamming_scan(queries: jax.Array, corpus: Corpus, top: int) -> Found:
    """Scores (queries, bytes) codes by int32 Hamming distance."""

    def native(queries: jax.Array, corpus: Corpus) -> Found:
        return _native(queries, jnp.zeros(0, jnp.float32), corpus, top, jnp.int32)

    def xla(queries: jax.Array, corpus: Corpus) -> Found:
        scores, rows = _xla(_hamming_tile, (queries,), corpus, top)
        return jnp.where(rows < 0, jnp.iinfo(jnp.int32).max, scores.astype(jnp.int32)), rows

    return dispatch.choose(queries, corpus, native=native, xla=xla)


def asymmetric_scan(projections: jax.Array, corpus: Corpus, top: int) -> Found:
    """Scores (queries, bits) floats by `offset - scale * <projection, signs>`, after `quantise`."""

    def native(weights: jax.Array, steps: jax.Array, corpus: Corpus) -> Found:
        return _native(weights, steps, corpus, top, jnp.float32)

    def xla(weights: jax.Array, steps: jax.Array, corpus: Corpus) -> Found:
        return _xla(_asymmetric_tile, (weights, steps), corpus, top)

    return dispatch.choose(*quantise(projections), corpus, native=native, xla=xla)


def quantise(projections: jax.Array) -> tuple[jax.Array, jax.Array]:
    """(queries, bits) floats -> int8 weights, padded to whole bytes, and each query's step.

    The step is the finest at which every 32 magnitudes, each rounded up by as much as a half,
    add up to less than 256. For Gaussian values it is about an eighth of their deviation.
    """
    count, bits = projections.shape
    padded = jnp.pad(projections, ((0, 0), (0, -bits % _GROUP)))
    magnitudes = jnp.abs(padded).reshape(count, padded.shape[1] // _GROUP, _GROUP)
    steps = jnp.maximum(
        magnitudes.sum(-1).max(-1) / (255 - _GROUP / 2), magnitudes.max((1, 2)) / 127
    )
    weights = jnp.round(padded / jnp.where(steps > 0, steps, 1)[:, None])
    return weights[:, : bits + -bits % 8].astype(jnp.int8), steps


def _native(queries: jax.Array, steps: jax.Array, corpus: Corpus, top: int, dtype: type) -> Found:
    codes, shape = Flat.of(corpus.codes), (len(queries), top)
    scores, rows = dispatch.call_native(
        "sh_jax_scan",
        (jax.ShapeDtypeStruct(shape, dtype), jax.ShapeDtypeStruct(shape, jnp.int32)),
        queries,
        steps,
        jnp.asarray(codes.values),
        jnp.zeros((0, 2), jnp.float32) if corpus.factors is None else jnp.asarray(corpus.factors),
        jnp.zeros(0, bool) if corpus.allowed is None else jnp.asarray(corpus.allowed),
        jnp.asarray(corpus.count, jnp.int32),
        skip=codes.skip,
        width=codes.shape[-1],
    )
    return scores, rows


def signs_of(codes: jax.Array) -> jax.Array:
    """(..., bytes) uint8 -> (..., 8 * bytes) int8 signs. unpackbits fails if it is empty."""
    bits = codes[..., None] >> jnp.arange(7, -1, -1, dtype=jnp.uint8) & 1
    return 2 * bits.reshape(*codes.shape[:-1], 8 * codes.shape[-1]).astype(jnp.int8) - 1


def _dots(weights: jax.Array, codes: jax.Array) -> jax.Array:
    """Exact <weights, signs> as a matmul: 8-bit integers lose nothing in bfloat16."""

    def product(dtype: type) -> Callable[[jax.Array, jax.Array], jax.Array]:
        return lambda a, b: jnp.matmul(
            a.astype(dtype), b.astype(dtype).T, preferred_element_type=jnp.float32
        )

    return jax.lax.platform_dependent(
        weights, signs_of(codes), cpu=product(jnp.float32), default=product(jnp.bfloat16)
    )


def _hamming_tile(codes: jax.Array, _: None, queries: jax.Array) -> jax.Array:
    def by_matmul(queries: jax.Array, codes: jax.Array) -> jax.Array:
        return (8 * codes.shape[1] - _dots(signs_of(queries), codes)) / 2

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
    codes: jax.Array, factors: jax.Array, weights: jax.Array, steps: jax.Array
) -> jax.Array:
    return factors[:, 0] - factors[:, 1] * (_dots(weights, codes) * steps[:, None])


def _xla(score: Callable[..., jax.Array], queries: tuple, corpus: Corpus, top: int) -> Found:
    """Merges tile after tile of float32 scores into the best so far."""
    codes = Flat.of(corpus.codes).rows()
    capacity, count = len(codes), len(queries[0])
    if 0 in (capacity, count, top):
        return jnp.full((count, top), jnp.inf, jnp.float32), jnp.full((count, top), -1, jnp.int32)
    tile = min(capacity, max(top, min(_CODE_TILE, _TILE_BITS // (8 * codes.shape[1]))))
    tiles = -(-corpus.count // tile)

    def best_in_tile(number: jax.Array | int, block: tuple) -> Found:
        start = jnp.minimum(number * tile, capacity - tile)  # The last tile overlaps its neighbour.
        part, factors, allowed = jax.tree.map(
            lambda a: jax.lax.dynamic_slice_in_dim(a, start, tile),
            (codes, corpus.factors, corpus.allowed),
        )
        rows = (start + jnp.arange(tile)).astype(jnp.int32)
        live = (rows >= number * tile) & (rows < corpus.count)
        live = live if allowed is None else live & allowed
        scores = jnp.where(live, score(part, factors, *block), jnp.inf)
        return best_of(scores, jnp.broadcast_to(rows, scores.shape), min(top, tile))

    def search(block: tuple) -> Found:
        def merge(number: jax.Array, best: Found) -> Found:
            both = zip(best, best_in_tile(number, block), strict=True)
            scores, rows = (jnp.concatenate(pair, axis=1) for pair in both)
            return best_of(scores, rows, best[0].shape[1])

        return jax.lax.fori_loop(1, tiles, merge, best_in_tile(0, block))

    blocks = -(-count // _QUERY_TILE)
    picks = jnp.minimum(jnp.arange(blocks * -(-count // blocks)), count - 1).reshape(blocks, -1)
    found = jax.lax.map(search, tuple(part[picks] for part in queries))
    scores, rows = (part.reshape(-1, part.shape[-1])[:count] for part in found)
    spare = ((0, 0), (0, top - scores.shape[1]))
    scores = jnp.pad(scores, spare, constant_values=jnp.inf)
    return scores, jnp.where(scores < jnp.inf, jnp.pad(rows, spare), -1)


def best_of(scores: jax.Array, rows: jax.Array, top: int) -> Found:
    """The `top` lowest of (queries, candidates) scores and their rows; ties to the leftmost."""
    # XLA's CPU top_k is fast for float32 only, and tells -0 from +0.
    negated = -scores.astype(jnp.float32)
    _, places = jax.lax.top_k(jnp.where(negated == 0, 0, negated), top)
    return jnp.take_along_axis(scores, places, axis=1), jnp.take_along_axis(rows, places, axis=1)
