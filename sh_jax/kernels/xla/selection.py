"""Picks the few lowest scores of each query, in the way that suits the platform.

A CPU and a GPU have a fast `top_k`. A TPU sorts for it, so there the minima are taken one at a
time and inserted into the list of the best, until the next one would not make the list. Late in a
scan that is after a few passes over a tile, even for a long list.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

_FEW = 256  # A longer list takes so many passes over the first tiles that it is worth a sort.


class Found(NamedTuple):
    """The best rows of each query, lowest score first. Both fields are (queries, top)."""

    scores: jax.Array
    rows: jax.Array


class _Candidate(NamedTuple):
    """One score of each query, and its column. Both fields are (queries, 1)."""

    score: jax.Array
    column: jax.Array


def nothing_found(like: jax.Array, top: int) -> Found:
    """Empty lists for the queries of `like`, which is (queries, candidates)."""
    # Under shard_map, full_like keeps the mesh axes along which `like` varies, as a loop needs.
    shape = (len(like), top)
    return Found(
        jax.lax.full_like(like, jnp.inf, jnp.float32, shape),
        jax.lax.full_like(like, -1, jnp.int32, shape),
    )


def best_of(scores: jax.Array, rows: jax.Array, top: int) -> Found:
    """The `top` lowest of (queries, candidates) scores and their rows; ties to the leftmost.

    Scores are compared as float32. The row that comes with an infinite score means nothing.
    """

    def by_insertion(scores: jax.Array) -> jax.Array:
        found = _merge_by_insertion(nothing_found(scores, top), scores, jnp.int32(0))
        return found.rows

    def by_top_k(scores: jax.Array) -> jax.Array:
        return _lowest_columns(scores, top)

    keys = scores.astype(jnp.float32)
    if 0 < top <= _FEW:
        columns = jax.lax.platform_dependent(keys, tpu=by_insertion, default=by_top_k)
    else:
        columns = by_top_k(keys)
    found = _take(Found(scores, rows), columns)
    if jnp.issubdtype(scores.dtype, jnp.integer):
        return found
    return found._replace(scores=jnp.where(columns < 0, jnp.inf, found.scores))


def merge(best: Found, scores: jax.Array, first_row: jax.Array) -> Found:
    """`best`, improved by (queries, tile) float32 scores of the rows from `first_row` on.

    The tile is at least as long as the list. Ties go to the rows that are already in the list.
    """
    if best.scores.shape[1] > _FEW:
        return _merge_by_top_k(best, scores, first_row)
    return jax.lax.platform_dependent(
        best, scores, first_row, tpu=_merge_by_insertion, default=_merge_by_top_k
    )


def _merge_by_top_k(best: Found, scores: jax.Array, first_row: jax.Array) -> Found:
    top = best.scores.shape[1]
    columns = _lowest_columns(scores, top)
    both = Found(
        jnp.concatenate([best.scores, jnp.take_along_axis(scores, columns, axis=1)], axis=1),
        jnp.concatenate([best.rows, first_row + columns], axis=1),
    )
    return _take(both, _lowest_columns(both.scores, top))


def _lowest_columns(scores: jax.Array, top: int) -> jax.Array:
    # XLA's CPU top_k is fast for float32 only, and tells -0 from +0.
    return jax.lax.top_k(jnp.where(scores == 0, 0, -scores), top)[1]


def _take(found: Found, columns: jax.Array) -> Found:
    return Found(*(jnp.take_along_axis(field, columns, axis=1) for field in found))


def _merge_by_insertion(best: Found, scores: jax.Array, first_row: jax.Array) -> Found:
    columns = jnp.arange(scores.shape[1], dtype=jnp.int32)

    def lowest(eligible: jax.Array) -> _Candidate:
        remaining = jnp.where(eligible, scores, jnp.inf)
        return _lowest(remaining, jnp.broadcast_to(columns, scores.shape))

    def improves(state: tuple[Found, _Candidate]) -> jax.Array:
        best, candidate = state
        return (candidate.score < best.scores[:, -1:]).any()

    def take_next(state: tuple[Found, _Candidate]) -> tuple[Found, _Candidate]:
        best, taken = state
        # Marking what was taken would write the tile. Its place in the order says the same.
        later = (scores > taken.score) | ((scores == taken.score) & (columns > taken.column))
        return _insert(best, taken.score, first_row + taken.column), lowest(later)

    first = lowest(~jnp.isnan(scores))
    if best.scores.shape[1] == 1:
        return _insert(best, first.score, first_row + first.column)
    return jax.lax.while_loop(improves, take_next, (best, first))[0]


def _lowest(scores: jax.Array, columns: jax.Array) -> _Candidate:
    """The minimum and the first column that holds it, in one pass."""

    def lower(a: _Candidate, b: _Candidate) -> _Candidate:
        a_wins = (a.score < b.score) | ((a.score == b.score) & (a.column < b.column))
        return _Candidate(
            jnp.where(a_wins, a.score, b.score), jnp.where(a_wins, a.column, b.column)
        )

    start = _Candidate(jnp.float32(jnp.inf), jnp.int32(0))
    found = jax.lax.reduce(_Candidate(scores, columns), start, lower, (1,))
    return _Candidate(found.score[:, None], found.column[:, None])


def _insert(best: Found, score: jax.Array, row: jax.Array) -> Found:
    """Puts each query's (queries, 1) score behind its equals, and drops the last of the list."""
    stays = best.scores <= score
    follows_one_that_stays = jnp.pad(stays[:, :-1], ((0, 0), (1, 0)), constant_values=True)

    def inserted(old: jax.Array, new: jax.Array) -> jax.Array:
        moved_back = jnp.pad(old[:, :-1], ((0, 0), (1, 0)))
        return jnp.where(stays, old, jnp.where(follows_one_that_stays, new, moved_back))

    return Found(inserted(best.scores, score), inserted(best.rows, row))
