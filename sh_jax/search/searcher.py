"""One search of an index: shortlists from the scan, made into squared distances."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sh_jax import limits
from sh_jax.errors import InputError, unknown
from sh_jax.hashing import Hasher
from sh_jax.search.columns import KeptVectors
from sh_jax.search.ids import as_ids
from sh_jax.search.scoring import SCORINGS, summarise
from sh_jax.search.space import Space, block_rows, squares
from sh_jax.search.store import Store

Hits = tuple[np.ndarray, np.ndarray]  # Distances and rows.

_MOST_QUERIES = 2048
_FIRST_SHORTLIST = 32


class Searcher:
    """The options of a search, checked. Distances come back in the metric's units."""

    def __init__(
        self, hasher: Hasher, space: Space, store: Store, scoring: str, rescores: bool, allow: Any
    ) -> None:
        if scoring not in SCORINGS:
            raise unknown("scoring", scoring, SCORINGS)
        if rescores and store.kept is None:
            raise InputError("Rescoring needs the vectors; build the index with keep_vectors.")
        self._hasher, self._space, self._store, self._scoring = hasher, space, store, scoring
        self._kept = store.kept if rescores else None
        self.candidates, self._mask = store.size, None
        if allow is not None:
            rows = store.rows_of(as_ids("allow", allow))
            mask = store.mask_of(rows[rows >= 0])
            self.candidates = int(np.count_nonzero(mask))
            self._mask = store.scanner().mask(mask) if self.candidates else None

    def nearest(self, queries: np.ndarray, top: int, shortlist: int) -> Hits:
        """(count, dim) -> (count, min(top, candidates)) hits, the best of the shortlist."""
        top, shortlist = min(top, self.candidates), min(max(top, shortlist), self.candidates)
        distances, rows = np.empty((len(queries), top)), np.empty((len(queries), top), np.int64)
        for part in self._batches(len(queries), shortlist):
            points = self._space.enter("queries", queries[part], part.start)
            if top:
                hits = self._shortlist(*points, shortlist)
                hits = _ordered(*hits) if self._kept else hits
                distances[part], rows[part] = (hit[:, :top] for hit in hits)
        return distances, rows

    def within(self, queries: np.ndarray, radius: float) -> Iterator[Hits]:
        """Each query's hits within the radius."""
        for part in self._batches(len(queries), _FIRST_SHORTLIST):
            points, lengths = self._space.enter("queries", queries[part], part.start)
            if self._scoring == "hamming" and not self._kept:
                yield from self._by_codes(
                    summarise(self._hasher, points, lengths)[0], lengths, radius
                )
                continue

            def search(some: np.ndarray, top: int, p: Any = points, n: Any = lengths) -> tuple:
                distances, rows = self._shortlist(p[some], n[some], top)
                # Rescored distances are only roughly in order, so half a list must come up empty.
                tail = distances[:, top // 2 :] if self._kept else distances[:, -1:]
                return distances, rows, (tail <= radius).any(axis=1)

            yield from self._widen(search, len(points), radius)

    def around_rows(self, rows: np.ndarray, radius: float) -> Iterator[Hits]:
        """The same for vectors of the index, from their codes alone if they are not rescored."""
        if self._kept:
            for vectors in self._kept.chunks(rows):
                yield from self.within(vectors, radius)
            return
        for part in self._batches(len(rows), _FIRST_SHORTLIST):
            own = rows[part]
            yield from self._by_codes(self._store.codes[own], self._store.factors[own, 0], radius)

    def _by_codes(self, codes: np.ndarray, lengths: np.ndarray, radius: float) -> list[Hits]:
        """From the Hamming angle and both lengths, which puts a copy at exactly 0."""

        def search(some: np.ndarray, top: int) -> tuple:
            bits, found = self._store.scanner().best(None, codes[some], top, "hamming", self._mask)
            angles = np.pi / self._hasher.bits * bits
            a, b = np.sqrt(lengths[some, None]), np.sqrt(self._store.factors[found, 0])
            squared = (a - b) ** 2 + 2 * (a * b) * (1 - np.cos(angles))
            # No vector at a wider angle, whatever its length, is nearer than this.
            floor = (a[:, 0] * np.sin(np.minimum(angles[:, -1], np.pi / 2))) ** 2
            return self._space.distances(squared), found, self._space.distances(floor) <= radius

        return self._widen(search, len(codes), radius)

    def _widen(self, search: Callable[..., tuple], count: int, radius: float) -> list[Hits]:
        """Lengthens the shortlists of those queries that `search` says may have more hits."""
        hits: list[Hits] = [(np.empty(0), np.empty(0, np.int64))] * count
        pending, top = np.arange(count), min(_FIRST_SHORTLIST, self.candidates)
        while top and len(pending):
            unfinished = []
            for part in self._batches(len(pending), top):
                *found, more = search(pending[part], top)
                for query, distances, rows in zip(pending[part], *_ordered(*found), strict=True):
                    hits[query] = distances[distances <= radius], rows[distances <= radius]
                unfinished.append(pending[part][more & (top < self.candidates)])
            pending, top = np.concatenate(unfinished), min(4 * top, self.candidates)
        return hits

    def _batches(self, count: int, top: int) -> Iterator[slice]:
        size = max(top, self._hasher.dim, self._hasher.bits)
        step = min(_MOST_QUERIES, limits.chunk_rows(size))
        return (slice(at, at + step) for at in range(0, count, step))

    def _shortlist(self, points: np.ndarray, lengths: np.ndarray, top: int) -> Hits:
        """In the order of the scan."""
        scanner = self._store.scanner()
        scores, rows = scanner.best(self._hasher, points, top, self._scoring, self._mask)
        if self._kept:
            squared = self._rescored(self._kept, points, rows)
        elif self._scoring == "hamming":  # As if a neighbour were as long as its query.
            squared = 2 * lengths[:, None] * (1 - np.cos(np.pi / self._hasher.bits * scores))
        else:
            squared = lengths[:, None] + scores
        return self._space.distances(squared), rows

    def _rescored(self, kept: KeptVectors, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The true squared distances from (count, dim) points to their (count, top) rows."""
        squared, step = np.empty(rows.size, np.float32), block_rows(points.shape[1])
        for at in range(0, rows.size, step):
            some = np.arange(at, min(at + step, rows.size))
            others, _ = self._space.enter("kept vectors", kept.take(rows.flat[some]))
            others -= points[some // rows.shape[1]]
            squared[some] = squares(others)
        return squared.reshape(rows.shape)


def _ordered(distances: np.ndarray, rows: np.ndarray) -> Hits:
    order = np.lexsort((rows, distances))
    return np.take_along_axis(distances, order, 1), np.take_along_axis(rows, order, 1)
