"""Everything within a radius: lists of the nearest are lengthened until they run past it."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from sh_jax import limits
from sh_jax.kernels.index.queries import WIDENING, TopK
from sh_jax.search.preprocessor import Preprocessor, Targets, squared_norms
from sh_jax.search.query import Searcher, batches

_FIRST_LENGTH = 32
_ROUNDING = 1e-5  # Of an estimated score, as a share of the squared norms that went into it.
# Two points at a small distance t, each coded with a squared error D, have errors that differ by
# about 2D · (1 - exp(-rate · t / √D)). These rates are those of Gaussian points.
_DECORRELATION = {"sign": 1.4, "trellis": 3.3, "learned": 3.3}


class Matches(NamedTuple):
    """Pairs of a query and a row within the radius, with all the pairs of those queries."""

    queries: np.ndarray  # (pairs,) int32
    rows: np.ndarray  # (pairs,) int32
    distances: np.ndarray  # (pairs,) float64
    crowded: np.ndarray  # The queries that may have more, because their lists were capped.


class _Attempt(NamedTuple):
    distances: np.ndarray  # (queries, length)
    rows: np.ndarray  # (queries, length), -1 for an empty place
    may_have_more: np.ndarray  # (queries,) bool


class _Lists(Protocol):
    """A batch of queries, for any of which a list of any length can be made."""

    def __len__(self) -> int: ...

    def attempt(self, selection: np.ndarray, length: int) -> _Attempt: ...


def within(searcher: Searcher, vectors: np.ndarray, radius: float) -> list[TopK]:
    """The distances and rows of the hits of each of (count, dim) queries, nearest first."""
    hits = [TopK(np.zeros(0), np.zeros(0, np.int32))] * len(vectors)
    for matches in _around_vectors(searcher, vectors, radius):
        order = np.lexsort((matches.rows, matches.distances, matches.queries))
        queries, starts = np.unique(matches.queries[order], return_index=True)
        for query, pairs in zip(queries.tolist(), np.split(order, starts[1:]), strict=False):
            hits[query] = TopK(matches.distances[pairs], matches.rows[pairs])
    return hits


def _around_vectors(searcher: Searcher, vectors: np.ndarray, radius: float) -> Iterator[Matches]:
    codec = searcher.snapshot.codec
    for batch in batches(len(vectors), searcher.values_per_query(16 * _FIRST_LENGTH)):
        targets = codec.preprocessor.to_targets(vectors[batch], batch.start)
        lists: _Lists = _ByScores(searcher, radius, targets)
        if searcher.by_hamming and not searcher.rescores:
            codes = np.packbits(codec.coding.project(targets.points) >= 0, axis=1)
            lists = _ByHamming(searcher, radius, codes, targets.squared_norms)
        yield from _lengthen(searcher, lists, radius, batch.start, None)


def around_rows(
    searcher: Searcher, rows: np.ndarray, radius: float, most: int | None = None
) -> Iterator[Matches]:
    """The matches of rows of the index: by their kept vectors if it rescores, else by their codes.

    A query's number is its place in `rows`. No list grows longer than `most`.
    """
    snapshot = searcher.snapshot
    lists: _Lists
    for batch in batches(len(rows), searcher.values_per_query(16 * _FIRST_LENGTH)):
        if searcher.rescores:
            targets = snapshot.codec.preprocessor.to_targets(snapshot.vectors_of(rows[batch]))
            lists = _ByScores(searcher, radius, targets)
        elif searcher.by_hamming:
            coded = snapshot.row_set.take(snapshot.slots_of(rows[batch]))
            lists = _ByHamming(searcher, radius, coded.codes, coded.offsets)
        else:
            lists = _ByDecoding.of(searcher, radius, rows[batch])
        yield from _lengthen(searcher, lists, radius, batch.start, most)


def _lengthen(
    searcher: Searcher, lists: _Lists, radius: float, first: int, most: int | None
) -> Iterator[Matches]:
    longest = searcher.candidates if most is None else min(most, searcher.candidates)
    length = min(_FIRST_LENGTH, longest)
    pending = np.arange(len(lists))
    while length and len(pending):
        unfinished = []
        step = limits.chunk_rows(32 * length)
        for start in range(0, len(pending), step):
            selection = pending[start : start + step]
            attempt = lists.attempt(selection, length)
            has_more = attempt.may_have_more & (length < searcher.candidates)
            goes_on = has_more & (length < longest)
            is_hit = (attempt.distances <= radius) & (attempt.rows >= 0) & ~goes_on[:, None]
            yield Matches(
                queries=np.repeat(first + selection, is_hit.sum(axis=1)).astype(np.int32),
                rows=attempt.rows[is_hit],
                distances=attempt.distances[is_hit],
                crowded=first + selection[has_more & ~goes_on],
            )
            unfinished.append(selection[goes_on])
        pending = np.concatenate(unfinished)
        length = min(WIDENING * length, longest)


@dataclasses.dataclass(frozen=True)
class _ByScores:
    """By the scores of an ordinary search, rescored or not."""

    searcher: Searcher
    radius: float
    targets: Targets

    def __len__(self) -> int:
        return len(self.targets.points)

    def attempt(self, selection: np.ndarray, length: int) -> _Attempt:
        searcher = self.searcher
        codec = searcher.snapshot.codec
        targets = self.targets.take(selection)
        radii = _scores_at(codec.preprocessor, self.radius, targets)
        scores, rows = searcher.shortlist(targets, radii, length)
        if codec.refines and not searcher.rescores and codec.preprocessor.metric != "ip":
            scores = np.where(scores < _ROUNDING * targets.squared_norms[:, None], 0, scores)
        distances = codec.preprocessor.distances(scores, targets)
        # Rescored distances are only roughly in order, so half a list must come up empty.
        tail = distances[:, length // 2 :] if searcher.rescores else distances[:, -1:]
        return _Attempt(distances, rows, (tail <= self.radius).any(axis=1) & (rows[:, -1] >= 0))


@dataclasses.dataclass(frozen=True)
class _ByHamming:
    """By the Hamming angle and both true lengths, which puts a copy at exactly 0."""

    searcher: Searcher
    radius: float
    codes: np.ndarray
    squared_norms: np.ndarray

    def __len__(self) -> int:
        return len(self.codes)

    def attempt(self, selection: np.ndarray, length: int) -> _Attempt:
        preprocessor = self.searcher.snapshot.codec.preprocessor
        differing_bits, rows = self.searcher.nearest_codes(self.codes[selection], length)
        angles = np.pi / self.searcher.snapshot.codec.coding.bits * differing_bits
        query_norms = np.sqrt(self.squared_norms[selection, None])
        row_norms = np.sqrt(self.searcher.row_set.offsets_of(rows))
        across = 2 * (query_norms * row_norms) * (1 - np.cos(angles))
        scores = (query_norms - row_norms) ** 2 + across
        # No vector at a wider angle, whatever its length, is nearer than this.
        floor = (query_norms[:, 0] * np.sin(np.minimum(angles[:, -1], np.pi / 2))) ** 2
        return _Attempt(
            preprocessor.distances(scores), rows, preprocessor.distances(floor) <= self.radius
        )


@dataclasses.dataclass(frozen=True)
class _ByDecoding:
    """By the distance between two decoded points, less what their coding errors add to it."""

    searcher: Searcher
    radius: float
    targets: Targets
    squared_errors: np.ndarray
    cells: np.ndarray

    @classmethod
    def of(cls, searcher: Searcher, radius: float, rows: np.ndarray) -> "_ByDecoding":
        snapshot = searcher.snapshot
        decoded = snapshot.decode(rows)
        points = decoded.centroids + decoded.residuals
        # <r', r> = |r|², so the error r' - r is at right angles to r.
        errors = np.maximum(squared_norms(decoded.residuals) - decoded.squared_norms, 0)
        cells = snapshot.row_set.cells_of(snapshot.slots_of(rows))
        return cls(searcher, radius, Targets(points, squared_norms(points)), errors, cells)

    def __len__(self) -> int:
        return len(self.cells)

    def attempt(self, selection: np.ndarray, length: int) -> _Attempt:
        searcher = self.searcher
        snapshot = searcher.snapshot
        targets = self.targets.take(selection)
        errors = self.squared_errors[selection, None].astype(np.float64)
        limit = snapshot.codec.preprocessor.score_at(self.radius)
        scores, rows = searcher.shortlist(targets, limit + errors[:, 0], length)
        # A score lacks the other point's squared error, which for a near one is much the same.
        apart = scores + errors
        apart[apart < _ROUNDING * (targets.squared_norms[:, None] + errors)] = 0
        # Points in different cells are coded independently, however near they are.
        true = np.maximum(apart - 2 * errors, 0)
        may_match = (true <= limit) & (rows >= 0)
        cells = snapshot.row_set.cells_of(snapshot.slots_of(rows))
        related = may_match & (cells == self.cells[selection, None])
        rate = _DECORRELATION[snapshot.codec.coding.name]
        true[related] = _undo_errors(apart[related], (errors * related)[related], rate)
        return _Attempt(snapshot.codec.preprocessor.distances(true), rows, may_match[:, -1])


def _scores_at(preprocessor: Preprocessor, radius: float, targets: Targets) -> np.ndarray:
    """(count,): the true score of a row at this distance from each target."""
    if targets.lengths is None:
        return np.full(len(targets.points), preprocessor.score_at(radius))
    along_centre = np.einsum("ij,j->i", targets.points, preprocessor.centre)
    with np.errstate(all="ignore"):
        scores = (radius / targets.lengths + along_centre) / preprocessor.unit
    return np.where(targets.lengths > 0, scores, np.inf)


def _undo_errors(apart: np.ndarray, errors: np.ndarray, rate: float) -> np.ndarray:
    """Solves `apart = t² + 2D · (1 - exp(-rate · t / √D))` for t², by bisection."""
    reach = np.maximum(np.sqrt(errors), math.ulp(1)) / rate
    low = np.zeros_like(apart)
    high = np.sqrt(apart)
    for _ in range(16):
        middle = (low + high) / 2
        too_far = middle**2 - 2 * errors * np.expm1(-middle / reach) > apart
        low = np.where(too_far, low, middle)
        high = np.where(too_far, middle, high)
    return low**2
