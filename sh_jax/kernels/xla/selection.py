"""Picks the few lowest scores of each query, in the way that suits the platform.

A CPU has a fast `top_k`. A GPU sorts for it, so there the scores are first narrowed down to the
groups with the lowest minima. A TPU sorts too, and gathers slowly, so there the minima are taken
one at a time and inserted into the list of the best, until the next one would not make the list.
Late in a scan that is after a few passes over a tile, even for a long list.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sh_jax.kernels.xla import platforms
from sh_jax.kernels.xla.platforms import Platform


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

    Scores are float32. The row that comes with an infinite score means nothing.
    """

    def best_columns(platform: Platform, scores: jax.Array) -> jax.Array:
        if 0 < top <= platform.longest_insertion:
            return _merge_by_insertion(nothing_found(scores, top), scores, jnp.int32(0)).rows
        return _lowest_columns(platform, scores, top)

    columns = platforms.specialise(best_columns, scores)
    found = _take(Found(scores, rows), columns)
    return found._replace(scores=jnp.where(columns < 0, jnp.inf, found.scores))


def merge(platform: Platform, best: Found, scores: jax.Array, first_row: jax.Array) -> Found:
    """`best`, improved by (queries, tile) float32 scores of the rows from `first_row` on.

    The tile is at least as long as the list. Ties go to the rows that are already in the list.
    """
    top = best.scores.shape[1]
    if top <= platform.longest_insertion:
        return _merge_by_insertion(best, scores, first_row)
    columns = _lowest_columns(platform, scores, top)
    both = Found(
        jnp.concatenate([best.scores, _columns_of(scores, columns)], axis=1),
        jnp.concatenate([best.rows, first_row + columns], axis=1),
    )
    return _take(both, _lowest_columns(platform, both.scores, top))


def _lowest_columns(platform: Platform, scores: jax.Array, top: int) -> jax.Array:
    """(queries, top): where the lowest scores are, best first and ties to the leftmost.

    They all lie in the `top` groups of adjacent columns that have the lowest minima. With groups
    of about sqrt(width / top), there are as many minima to rank as scores in those groups.
    """
    queries, width = scores.shape
    scores = jnp.where(jnp.isnan(scores), jnp.inf, scores)
    if width <= max(platform.longest_top_k, 4 * top):
        # XLA's CPU top_k is fast for float32 only, and tells -0 from +0.
        return jax.lax.top_k(jnp.where(scores == 0, 0, -scores), top)[1]
    size = 1 << round(math.log2(width / top) / 2)
    scores = jnp.pad(scores, ((0, 0), (0, -width % size)), constant_values=jnp.inf)
    groups = _lowest_columns(platform, scores.reshape(queries, -1, size).min(axis=2), top)
    members = jnp.sort(groups, stable=False)[..., None] * size + jnp.arange(size, dtype=jnp.int32)
    columns = members.reshape(queries, top * size)
    return _columns_of(columns, _lowest_columns(platform, _columns_of(scores, columns), top))


def _columns_of(array: jax.Array, columns: jax.Array) -> jax.Array:
    return jnp.take_along_axis(array, columns, axis=1, mode="promise_in_bounds")


def _take(found: Found, columns: jax.Array) -> Found:
    return Found(*(_columns_of(field, columns) for field in found))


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
