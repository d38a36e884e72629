"""The way of a query: enter the space, project, choose cells, scan, refine, rescore."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sh_jax import limits
from sh_jax.errors import InputError, unknown
from sh_jax.kernels import loader
from sh_jax.kernels.index.dense import lowest
from sh_jax.kernels.index.lone import Effort, Pass
from sh_jax.kernels.index.queries import Queries, Ranking
from sh_jax.kernels.index.rows import RowSet
from sh_jax.kernels.index.scan import refine, scan
from sh_jax.search.effort import WIDENING, first_depth, plan_effort
from sh_jax.search.preprocessor import Targets
from sh_jax.search.snapshot import Snapshot

SCORINGS = ("asymmetric", "hamming")

_MOST_QUERIES = 2048


class Hits(NamedTuple):
    """(queries, top) float64 distances in the metric's units, and their rows."""

    distances: np.ndarray
    rows: np.ndarray


def batches(count: int, values_per_query: int) -> Iterator[slice]:
    """Cuts queries into batches of bounded memory."""
    step = min(_MOST_QUERIES, limits.chunk_rows(values_per_query))
    return (slice(start, start + step) for start in range(0, count, step))


@dataclasses.dataclass
class Search:
    """One search of one snapshot, with its options checked. `Search.of` makes one.

    Attributes:
        row_set: the rows that may be found.
        candidates: their number.
        probes: the cells that a query visits, unless they hold too few of those rows.
    """

    snapshot: Snapshot
    row_set: RowSet
    candidates: int
    by_hamming: bool
    rescores: bool
    probes: int

    @classmethod
    def of(
        cls,
        snapshot: Snapshot,
        scoring: str,
        rescores: bool,
        probes: int | None,
        row_set: RowSet | None = None,
    ) -> "Search":
        """A search among all live rows, or among some of them."""
        codec = snapshot.codec
        if scoring not in SCORINGS:
            raise unknown("scoring", scoring, SCORINGS)
        if scoring == "hamming" and codec.why_not_hamming:
            raise InputError(f"Hamming scoring has no meaning here: {codec.why_not_hamming}.")
        if rescores and snapshot.kept_dtype is None:
            raise InputError("Rescoring needs the vectors; build the index with keep_vectors.")
        candidates = snapshot.size if row_set is None else row_set.count_allowed()
        row_set = snapshot.row_set if row_set is None else row_set
        if probes is None:
            probes = _default_probes(snapshot, candidates)
        probes = min(probes, codec.cell_count)
        return cls(snapshot, row_set, candidates, scoring == "hamming", rescores, probes)

    def nearest(self, queries: np.ndarray, top: int, shortlist: int) -> Hits:
        """The `top` nearest of (count, dim) queries, or all candidates if they are fewer."""
        top = min(top, self.candidates)
        shortlist = min(max(top, shortlist), self.candidates)
        if len(queries) == 1:
            alone = self._nearest_alone(queries, top, shortlist)
            return self._nearest_in_batch(queries, 0, top, shortlist) if alone is None else alone
        hits = Hits(np.empty((len(queries), top)), np.empty((len(queries), top), np.int32))
        for batch in batches(len(queries), self.values_per_query(shortlist)):
            found = self._nearest_in_batch(queries[batch], batch.start, top, shortlist)
            hits.distances[batch] = found.distances
            hits.rows[batch] = found.rows
        return hits

    def shortlist(self, targets: Targets, length: int, sure_of: int, probes: int) -> Ranking:
        """`length` rows in the order of their codes, with true scores or estimates of them.

        Refining looks as deep as the first `sure_of` rows need.
        """
        codec = self.snapshot.codec
        queries = codec.to_queries(targets, probes)
        if self.by_hamming:
            queries = Queries(codes=np.packbits(queries.rows >= 0, axis=1))
        if codec.refines:
            passes = self._effort(sure_of, length).passes
            found = self._scan_and_refine(queries, length, sure_of, passes)
        else:
            found = self.scan(queries, length)
        rows = self.snapshot.rows_in(found.labels)
        if self.rescores:
            return Ranking(self.snapshot.true_scores(targets, rows), rows)
        norms = targets.squared_norms[:, None]
        if self.by_hamming:  # As if a neighbour were as far from the centre as its query.
            return Ranking(2 * norms * (1 - np.cos(self.angles(found.scores))), rows)
        return Ranking(norms + found.scores, rows)

    def scan(self, queries: Queries, length: int) -> Ranking:
        """The best slots by the leading bits."""
        return scan(self.row_set, queries, length, self.snapshot.mesh)

    def angles(self, hamming_distances: np.ndarray) -> np.ndarray:
        """In radians, as float64."""
        return np.pi / self.snapshot.codec.coding.bits * hamming_distances.astype(np.float64)

    def values_per_query(self, length: int) -> int:
        """About how many numbers one query takes while it is in work."""
        codec = self.snapshot.codec
        depth = first_depth(length, codec.coding.code_format.scanned_share)
        return max(depth, codec.dim, codec.coding.bits, codec.cell_count)

    def _effort(self, top: int, length: int) -> Effort:
        scanned_share = self.snapshot.codec.coding.code_format.scanned_share
        return plan_effort(self.probes, top, length, self.rescores, scanned_share, self.candidates)

    def _nearest_alone(self, query: np.ndarray, top: int, shortlist: int) -> Hits | None:
        """`_nearest_in_batch` of a (1, dim) query in one native call, or None if it takes more."""
        snapshot = self.snapshot
        preprocessor = snapshot.codec.preprocessor
        is_ordinary = (
            top and preprocessor.unit == 1 and snapshot.mesh is None and not self.by_hamming
        )
        if not is_ordinary or not loader.native_available():
            return None
        index = snapshot.lone_index
        if self.rescores and not index.can_rescore:
            return None
        effort = self._effort(top, shortlist if self.rescores else top)
        if index.takes(query):
            targets = None
            best = index.search_vector(query, self.row_set, effort)
        else:
            targets = preprocessor.to_targets(query)
            projected = snapshot.codec.project(targets)
            norm = targets.squared_norms[0]
            best = index.search_point(targets.points, norm, projected, self.row_set, effort)
        return (
            None
            if best is None
            else Hits(preprocessor.distances(best.scores, targets), best.labels)
        )

    def _nearest_in_batch(self, queries: np.ndarray, first: int, top: int, shortlist: int) -> Hits:
        preprocessor = self.snapshot.codec.preprocessor
        targets = preprocessor.to_targets(queries, first)
        if top:
            best = self._top_rows(targets, top, shortlist, self.probes)
        else:
            best = Ranking.allocate(len(queries), 0)
        return Hits(preprocessor.distances(best.scores, targets), best.labels)

    def _top_rows(self, targets: Targets, top: int, shortlist: int, probes: int) -> Ranking:
        """Always `top` rows: a query whose cells hold too few visits more of them."""
        best = self.shortlist(targets, shortlist if self.rescores else top, top, probes)
        if self.rescores:
            best = lowest(best.scores, top, best.labels)
        cells = self.snapshot.codec.cell_count
        if probes < cells and best.labels[:, -1].min() < 0:
            short = np.flatnonzero(best.labels[:, -1] < 0)
            wider_probes = min(WIDENING * probes, cells)
            best.put(short, self._top_rows(targets.take(short), top, shortlist, wider_probes))
        return best

    def _scan_and_refine(
        self, queries: Queries, length: int, sure_of: int, passes: Sequence[Pass]
    ) -> Ranking:
        """The best slots by whole codes, among the first pass's best by the leading bits.

        If rows like those at the end of that list could well be among a query's best, others lie
        beyond it. That query is scanned again to a greater depth.
        """
        depth, reach = passes[0]
        shortlists = self.scan(queries, depth).labels
        best, tail_means, tail_deviations = refine(self.row_set, queries, shortlists, length)
        if len(passes) == 1:
            return best
        hoped_for = tail_means + reach * tail_deviations.astype(np.float64)
        doubtful = np.flatnonzero(hoped_for < best.scores[:, sure_of - 1])
        for batch in batches(len(doubtful), WIDENING * depth):
            pending = doubtful[batch]
            again = self._scan_and_refine(queries.take(pending), length, sure_of, passes[1:])
            best.put(pending, again)
        return best


def _default_probes(snapshot: Snapshot, candidates: int) -> int:
    """The measured number. The fewer rows are allowed, the farther away the nearest of them lie."""
    codec = snapshot.codec
    if codec.cells is None or candidates == snapshot.size:
        return codec.probes
    usual_rows = snapshot.size * codec.probes / len(codec.cells)
    if candidates <= usual_rows:
        return len(codec.cells)
    return math.ceil(codec.probes * math.sqrt(snapshot.size / candidates))
