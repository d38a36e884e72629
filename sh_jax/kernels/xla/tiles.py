"""The loop of every XLA scan: score a tile of rows for a block of queries, and keep the best."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from sh_jax.checks import Array
from sh_jax.kernels.xla import selection
from sh_jax.kernels.xla.selection import Found

Queries = TypeVar("Queries")
Rows = TypeVar("Rows")

_QUERY_BLOCK = 256
_TILE_ROWS = 4096
_TILE_VALUES = 1 << 24


def scan_tiles(
    score: Callable[[Queries, Rows], jax.Array],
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
        score: a block of `queries` and a tile of `rows` -> (block, tile) float32. An infinite score
            leaves that row out for that query. A block may end in queries of zeros.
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
    tile = min(capacity, max(top, min(_TILE_ROWS, _TILE_VALUES // values_per_row)))

    def score_tile(block: Queries, number: jax.Array) -> tuple[jax.Array, jax.Array]:
        start = jnp.minimum(number * tile, capacity - tile)  # The last tile overlaps its neighbour.
        tile_rows, tile_allowed = jax.tree.map(
            lambda array: jax.lax.dynamic_slice_in_dim(array, start, tile), (rows, allowed)
        )
        numbers = start + jnp.arange(tile, dtype=jnp.int32)
        live = (numbers >= number * tile) & (numbers < count)
        if tile_allowed is not None:
            live &= tile_allowed
        return jnp.where(live, score(block, tile_rows), jnp.inf), start.astype(jnp.int32)

    def scan_block(block: Queries) -> Found:
        def merge_tile(number: jax.Array, best: Found) -> Found:
            return selection.merge(best, *score_tile(block, number))

        like, _ = score_tile(block, jnp.int32(0))  # Only its type is used, so it is never computed.
        return jax.lax.fori_loop(
            0, -(-count // tile), merge_tile, selection.nothing_found(like, kept)
        )

    found = jax.lax.map(scan_block, jax.tree.map(_in_blocks, queries))
    spare = ((0, 0), (0, top - kept))
    scores = jnp.pad(found.scores.reshape(-1, kept)[:query_count], spare, constant_values=jnp.inf)
    best_rows = jnp.pad(found.rows.reshape(-1, kept)[:query_count], spare)
    return Found(scores, jnp.where(scores < jnp.inf, best_rows, -1))


def _in_blocks(array: jax.Array) -> jax.Array:
    """(queries, ...) -> (blocks, block, ...), in equal blocks, with zeros after the last query."""
    blocks = -(-len(array) // _QUERY_BLOCK)
    block = -(-len(array) // blocks)
    padding = [(0, blocks * block - len(array))] + [(0, 0)] * (array.ndim - 1)
    return jnp.pad(array, padding).reshape(blocks, block, *array.shape[1:])
