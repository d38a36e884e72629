"""The loop of every XLA scan: score a tile of rows for a block of queries, and keep the best."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from sh_jax.checks import Array
from sh_jax.kernels.xla import platforms, selection
from sh_jax.kernels.xla.platforms import Platform
from sh_jax.kernels.xla.selection import Found

Queries = TypeVar("Queries")
Rows = TypeVar("Rows")

_QUERY_BLOCK = 256
_TILE_SCORES = 1 << 25
_TILE_STEP = 4096


def scan_tiles(
    score: Callable[[Platform, Queries, Rows], jax.Array],
    queries: Queries,
    rows: Rows,
    *,
    count: Array | int,
    allowed: Array | None = None,
    top: int,
    values_per_row: int,
) -> Found:
    """The `top` rows with the lowest scores for each query, ties to the lowest row.

    Args:
        score: the platform, a block of `queries` and a tile of `rows` -> (block, tile) float32.
            An infinite score leaves that row out for that query. A block may end in zeros.
        queries: a pytree of arrays with one entry for each query along their first axis.
        rows: a pytree of arrays with one entry for each row along their first axis.
        count: how many rows, from the first, take part. It may be traced.
        allowed: a bool for each row, or None to allow all.
        top: the length of each query's list.
        values_per_row: how many numbers `score` unpacks a row to. It bounds the size of a tile.

    Returns:
        float32 scores and int32 rows. A place that stays empty has an infinite score and row -1.
    """
    query_count = len(jax.tree.leaves(queries)[0])
    capacity = len(jax.tree.leaves(rows)[0])
    if 0 in (query_count, capacity, top):
        return selection.nothing_found(jnp.zeros((query_count, 0)), top)
    kept = min(top, capacity)

    def scan_block(platform: Platform, block: Queries) -> Found:
        scores_allow = _TILE_SCORES // len(jax.tree.leaves(block)[0])
        most = min(platform.tile_rows, platform.tile_values // values_per_row, scores_allow)
        tile = max(kept, _even_tile(capacity, max(most, 1)))

        def score_tile(number: jax.Array) -> tuple[jax.Array, jax.Array]:
            start = jnp.minimum(number * tile, capacity - tile)  # The last overlaps its neighbour.
            tile_rows, tile_allowed = jax.tree.map(
                lambda array: jax.lax.dynamic_slice_in_dim(array, start, tile), (rows, allowed)
            )
            numbers = start + jnp.arange(tile, dtype=jnp.int32)
            live = (numbers >= number * tile) & (numbers < count)
            if tile_allowed is not None:
                live &= tile_allowed
            scores = jnp.where(live, score(platform, block, tile_rows), jnp.inf)
            return scores, start.astype(jnp.int32)

        def merge_tile(number: jax.Array, best: Found) -> Found:
            return selection.merge(platform, best, *score_tile(number))

        like, _ = score_tile(jnp.int32(0))  # Only its type is used, so it is never computed.
        tiles = -(-(count if platform.skips_unused_tiles else capacity) // tile)
        return jax.lax.fori_loop(0, tiles, merge_tile, selection.nothing_found(like, kept))

    blocks = jax.tree.map(_in_blocks, queries)
    found = jax.lax.map(lambda block: platforms.specialise(scan_block, block), blocks)
    spare = ((0, 0), (0, top - kept))
    scores = jnp.pad(found.scores.reshape(-1, kept)[:query_count], spare, constant_values=jnp.inf)
    best_rows = jnp.pad(found.rows.reshape(-1, kept)[:query_count], spare)
    return Found(scores, jnp.where(scores < jnp.inf, best_rows, -1))


def _even_tile(capacity: int, most: int) -> int:
    """The rows in each of the fewest tiles of at most `most`, so that the last overlaps little."""
    tiles = -(-capacity // most)
    return min(capacity, most, -(-capacity // (tiles * _TILE_STEP)) * _TILE_STEP)


def _in_blocks(array: jax.Array) -> jax.Array:
    """(queries, ...) -> (blocks, block, ...), in equal blocks, with zeros after the last query."""
    blocks = -(-len(array) // _QUERY_BLOCK)
    block = -(-len(array) // blocks)
    padding = [(0, blocks * block - len(array))] + [(0, 0)] * (array.ndim - 1)
    return jnp.pad(array, padding).reshape(blocks, block, *array.shape[1:])
