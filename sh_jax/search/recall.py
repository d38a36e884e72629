"""Recall: the share of a query's true nearest neighbours that an index finds.

The true neighbours come from a brute-force search in NumPy, which shares no arithmetic with the
index that it judges.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from sh_jax import checks, limits
from sh_jax.errors import InputError
from sh_jax.hashing import DEFAULT_MATRIX
from sh_jax.search.coding.coding import CODINGS
from sh_jax.search.index import Index
from sh_jax.search.preprocessor import check_vectors

_MOST_HELD_OUT = 1000
_ROWS_PER_HELD_OUT = 10
_QUERY_BLOCK_ROWS = 1000
_CORPUS_BLOCK_ROWS = 4096
_MOST_COPIED_BYTES = 1 << 28


class Recall(NamedTuple):
    """What one coding finds at one size."""

    coding: str
    bits: int
    bytes_per_vector: int
    from_codes: float
    rescored: float
    hamming: float | None  # Only for sign codes, and not for the inner product.


class GroundTruth:
    """Each query's true nearest vectors.

    Args:
        vectors: (count, dim). They are read a block at a time, so they may be a mapped file.
        queries: (queries, dim).
        top: how many neighbours count; at most the rows that are not skipped.
        metric: "cosine", "l2" or "ip".
        skipped_rows: rows of `vectors` that are no one's neighbour.

    Attributes:
        rows: (queries, top) row numbers, in no particular order.
    """

    def __init__(
        self,
        vectors: np.ndarray,
        queries: np.ndarray,
        top: int,
        metric: str,
        skipped_rows: Sequence[int] | np.ndarray = (),
    ) -> None:
        self._vectors = vectors
        self._metric = metric
        largest = _largest_value("vectors", vectors, metric)
        largest = max(largest, _largest_value("queries", queries, metric))
        self._exponent = math.frexp(largest)[1]
        self._queries = self._to_points(queries)
        self.rows = self._nearest_rows(top, np.asarray(skipped_rows, np.int64))
        farthest = self._distances(self.rows).max(axis=1)
        self._reach = farthest + 1e-6 * np.abs(farthest) + 1e-24  # Less is a tie, for float32.

    def recall(self, found_rows: np.ndarray) -> float:
        """The share of (queries, top) rows that are as near as the true neighbours.

        It goes by distance and not by row, so one of two equal vectors is as good as the other.
        """
        is_near_enough = self._distances(found_rows) <= self._reach[:, None]
        return float(is_near_enough.sum() / self.rows.size)

    def _to_points(self, block: np.ndarray) -> np.ndarray:
        """Vectors in float64, scaled so that no square overflows; for the cosine, to length 1."""
        points = np.asarray(block, np.float64)
        if self._metric != "cosine":
            return np.ldexp(points, -self._exponent)
        points = points / np.abs(points).max(axis=1, keepdims=True)
        return points / np.linalg.norm(points, axis=1, keepdims=True)

    def _distances(self, rows: np.ndarray) -> np.ndarray:
        """(queries, k) rows -> numbers that are in the order of their distances to the queries."""
        columns = []
        for column in rows.T:
            points = self._to_points(self._vectors[column])
            if self._metric == "ip":
                columns.append(-np.sum(points * self._queries, axis=1))
            else:
                columns.append(np.sum(np.square(points - self._queries), axis=1))
        return np.stack(columns, axis=1)

    def _nearest_rows(self, top: int, skipped_rows: np.ndarray) -> np.ndarray:
        best_scores = np.full((len(self._queries), top), np.inf)
        best_rows = np.zeros((len(self._queries), top), np.int64)
        for first, block in _blocks(self._vectors):
            rows = np.arange(first, first + len(block))
            counts = ~np.isin(rows, skipped_rows)
            points = self._to_points(block[counts])
            for start in range(0, len(self._queries), _QUERY_BLOCK_ROWS):
                batch = slice(start, start + _QUERY_BLOCK_ROWS)
                new_scores = self._scores(self._queries[batch], points)
                new_rows = np.broadcast_to(rows[counts], new_scores.shape)
                scores = np.hstack([best_scores[batch], new_scores])
                candidates = np.hstack([best_rows[batch], new_rows])
                chosen = np.argpartition(scores, top - 1, axis=1)[:, :top]
                best_scores[batch] = np.take_along_axis(scores, chosen, axis=1)
                best_rows[batch] = np.take_along_axis(candidates, chosen, axis=1)
        return best_rows

    def _scores(self, queries: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(queries, points): `_distances`, less a constant for each query, by a matrix product."""
        if self._metric == "ip":
            return -queries @ points.T
        # Seen from among the queries, so that a large common offset does not drown the differences.
        origin = queries.mean(axis=0)
        offsets = points - origin
        return np.sum(np.square(offsets), axis=1) - 2 * (queries - origin) @ offsets.T


def evaluate(
    key: jax.Array,
    vectors: np.ndarray,
    queries: np.ndarray | None,
    sizes: Sequence[int],
    *,
    top: int,
    rescore: int,
    metric: str = "cosine",
    center: bool = True,
    hasher_options: Mapping[str, str] | None = None,
) -> Iterator[Recall]:
    """Builds an index of each size in each of `CODINGS`, and measures its recall.

    Without queries, a tenth of the rows, up to 1000, are held out as the queries.
    `hasher_options` may name the `matrix` and `pipeline` of the codings that have a hasher.
    """
    held_out = np.zeros(0, np.int64)
    if queries is None:
        held_out = _rows_to_hold_out(len(vectors))
        queries = vectors[held_out]
    checks.as_vectors("queries", queries, vectors.shape[1])
    top = min(checks.as_int("top", top), len(vectors) - len(held_out))
    truth = GroundTruth(vectors, queries, top, metric, held_out)

    # A basis that was learned from the queries would flatter itself. Many rows are not copied to
    # avoid that: the queries are then too small a share of them to matter.
    rows = np.arange(len(vectors))
    corpus = vectors
    if len(held_out) and vectors.nbytes <= _MOST_COPIED_BYTES:
        rows = np.delete(rows, held_out)
        corpus = vectors[rows]

    for bits in sizes:
        for coding in CODINGS:
            drawing = {} if coding == "learned" else hasher_options or {}
            index = Index.build(
                key,
                corpus,
                bits,
                ids=rows,
                metric=metric,
                center=center,
                coding=coding,
                keep_vectors=True,
                matrix=drawing.get("matrix", DEFAULT_MATRIX),
                pipeline=drawing.get("pipeline", "short"),
            )
            index.remove(np.intersect1d(rows, held_out))
            hamming = None
            if coding == "sign" and metric != "ip":
                hamming = truth.recall(index.search(queries, top, scoring="hamming").ids)
            from_codes = truth.recall(index.search(queries, top).ids)
            rescored = truth.recall(index.search(queries, top, rescore=rescore).ids)
            yield Recall(coding, bits, index.bytes_per_vector, from_codes, rescored, hamming)


def _rows_to_hold_out(count: int) -> np.ndarray:
    """Evenly spaced, so that the order of the rows does not bias them."""
    if count < _ROWS_PER_HELD_OUT:
        raise InputError(f"{count} vectors are too few to hold out queries from.")
    queries = min(_MOST_HELD_OUT, count // _ROWS_PER_HELD_OUT)
    return np.linspace(0, count - 1, queries, dtype=np.int64)


def _blocks(vectors: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """(first row, rows) in turn."""
    step = min(_CORPUS_BLOCK_ROWS, limits.chunk_rows(vectors.shape[1]))
    for first in range(0, len(vectors), step):
        yield first, vectors[first : first + step]


def _largest_value(name: str, vectors: np.ndarray, metric: str) -> float:
    """The largest magnitude. On the way, rows that the metric cannot take are refused."""
    largest = 0.0
    for first, block in _blocks(vectors):
        check_vectors(name, block, metric, first)
        largest = max(largest, float(block.max()), -float(block.min()))
    return largest
