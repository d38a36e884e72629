"""A search in plain NumPy: the fallback for native/search/searcher.cc, and its tests' oracle.

The steps and their rules are those of the C++, which explains them in prober.h and ranker.h.
"""

import dataclasses
import functools
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sh_jax import limits
from sh_jax.kernels.index.dense import lowest_numpy
from sh_jax.kernels.index.queries import (
    WIDENING,
    Fault,
    ProbeRule,
    Queries,
    QueryBatch,
    Scan,
    SearchError,
    SearchParams,
    TopK,
)
from sh_jax.kernels.index.rows import RowSet

if TYPE_CHECKING:
    from sh_jax.kernels.index.view import IndexView

_LEAST_WITNESSES = 10
_LEAST_RESCORED = 24
_MOST_LACK = 3
_SLOWEST_DECAY = 0.7
_TAIL_WIDENING = 0.3


def search(
    index: "IndexView", batch: QueryBatch, rows: RowSet, params: SearchParams, scan: Scan | None
) -> TopK:
    """As `IndexView.search`."""
    searcher = _Searcher(index, batch, rows, params, scan or functools.partial(scan_slots, rows))
    pending = np.arange(batch.size)
    while len(pending):
        searcher.scan(pending, params.depth)
        pending = pending[[searcher.go_on(query) for query in pending.tolist()]]
    pending, depth = np.arange(batch.size), params.depth
    while len(pending := pending[[not searcher.finish(q, depth) for q in pending.tolist()]]):
        depth = min(WIDENING * depth, params.most_depth)
        searcher.scan(pending, depth)
    return searcher.result


def scan_slots(rows: RowSet, queries: Queries, depth: int) -> TopK:
    """The best slots by the leading planes and 8-bit weights, ties to the lowest slot."""
    count = len(queries.rows)
    biases = queries.cell_biases(rows.cells)
    is_visited = np.isfinite(biases).any(axis=0)
    if queries.codes is None:
        integers, steps = rows.code_format.leading.round_weights(queries.rows)
    else:
        integers = 2 * np.unpackbits(queries.codes, axis=1).view(np.int8) - 1
    weights = integers.astype(np.float32)
    best = lowest_numpy(np.zeros((count, 0), np.float32), depth)
    block = limits.chunk_rows(max(4 * count, weights.shape[1]))
    for segment, mask, start in zip(rows.segments, rows.masks, rows.starts, strict=False):
        is_wanted = np.repeat(is_visited, np.diff(segment.cell_starts))
        wanted = np.flatnonzero(is_wanted if mask is None else is_wanted & mask)
        for slots in np.split(wanted, range(block, len(wanted), block)):
            signs = 2 * np.unpackbits(segment.leading_codes(slots), axis=1).astype(np.float32) - 1
            dots = weights @ signs.T
            if queries.codes is None:
                offsets, scales = segment.scan_factors(slots).T
                if queries.offset_weights is not None:
                    offsets = offsets * queries.offset_weights[:, None]
                scores = offsets + biases[:, segment.cells_of(slots)]
                scores -= scales * (dots * steps[:, None])
            else:
                scores = (weights.shape[1] - dots) / 2
            labels = np.broadcast_to((start + slots).astype(np.int32), scores.shape)
            both = np.hstack([best.scores, scores]), np.hstack([best.labels, labels])
            best = lowest_numpy(both[0], depth, both[1])
    return best


def flatness(sorted_scores: np.ndarray) -> float:
    """How little a query's nearest cell stands out, from its (cells,) scores in rising order."""
    gaps = sorted_scores.astype(np.float64) - sorted_scores[0]
    return float(gaps[len(gaps) // 20] / gaps.mean()) if gaps[-1] > 0 else 0.0


class _Candidates(NamedTuple):
    """The rows that a scan found, each once and in its order."""

    scores: np.ndarray
    rows: np.ndarray
    slots: np.ndarray


class _Spread(NamedTuple):
    """The mean and variance of scores that are taken to be Gaussian."""

    mean: float = 0
    variance: float = 0

    def plus(self, scores: np.ndarray) -> "_Spread":
        wide = scores.astype(np.float64)
        return _Spread(self.mean + wide.mean(), self.variance + wide.var())

    def share_below(self, limit: float) -> float:
        if not self.variance > 0:
            return self.mean < limit
        return math.erfc((self.mean - limit) / math.sqrt(2 * self.variance)) / 2


def _slope(estimates: np.ndarray, scores: np.ndarray) -> float:
    """Of true scores on their estimates, less its standard error; from 0 to 1."""
    (variance, covariance), (_, true_variance) = np.cov(estimates, scores, bias=True)
    if not variance > 0:
        return 1
    fitted = covariance / variance
    unexplained = max(true_variance / variance - fitted**2, 0)
    return float(np.clip(fitted - math.sqrt(unexplained / len(scores)), 0, 1))


@dataclasses.dataclass
class _Searcher:
    index: "IndexView"
    batch: QueryBatch
    rows: RowSet
    params: SearchParams
    scan_slots: Scan

    def __post_init__(self) -> None:
        batch, count = self.batch, self.batch.size
        self.queries = Queries(batch.coordinates, batch.codes, batch.offset_weights)
        if self.params.by_hamming and batch.coordinates is not None:
            self.queries = Queries(codes=np.packbits(batch.coordinates >= 0, axis=1))
        self.norms = np.zeros(count) if batch.squared_norms is None else batch.squared_norms
        self.cell_scores = np.zeros((count, 1), np.float32)
        if self.index.centroids is not None and batch.points is not None:
            self.cell_scores = self.index.centroids.apply(batch.points)
        self.cell_order = np.argsort(self.cell_scores, axis=1, kind="stable").astype(np.int32)
        self.biases = self.cell_scores
        if self.index.cell_biases is not None:
            self.biases = self.cell_scores - self.index.cell_biases
        self.probes = np.full(count, self.params.probes)
        if self.params.rule and batch.radii is not None:
            for query, radius in enumerate(batch.radii):
                self.probes[query] = self._predict(self.params.rule, query, radius)
        self.candidates: dict[int, _Candidates] = {}
        shape = (count, self.params.width)
        self.result = TopK(np.full(shape, np.inf), np.full(shape, -1, np.int32))

    def scan(self, pending: np.ndarray, depth: int) -> None:
        """Finds the candidates of these queries, in all the cells that they want."""
        queries = self.queries.take(pending)
        if self.index.centroids is not None:
            cells = self.cell_order[pending, : self.probes[pending].max()]
            biases = np.take_along_axis(self.biases[pending], cells, axis=1)
            cells[np.arange(cells.shape[1]) >= self.probes[pending, None]] = -1
            queries = queries._replace(cells=cells, biases=biases)
        scores, slots = self.scan_slots(queries, depth * self.index.copies)
        for query, *found in zip(pending, scores, slots, self._rows_in(slots), strict=True):
            own_scores, own_slots, rows = (array[found[1] >= 0] for array in found)
            first = np.sort(np.unique(rows, return_index=True)[1])[:depth]
            self.candidates[query] = _Candidates(own_scores[first], rows[first], own_slots[first])

    def go_on(self, query: int) -> bool:
        """After a round of cells: whether the query wants another."""
        visited = self.probes[query]
        self.probes[query] = min(self._wanted_probes(query, visited), self.rows.cells)
        return self.probes[query] > visited

    def finish(self, query: int, depth: int) -> bool:
        """Writes the query's result, unless it needs a deeper scan."""
        params, found = self.params, self.candidates[query]
        scores = self._refine(query, found) if params.refines else found.scores
        if params.by_hamming and self.batch.codes is None:
            angles = np.pi / self.index.coordinates * scores.astype(np.float64)
            estimates = 2.0 * self.norms[query] * (1 - np.cos(angles))
        else:
            estimates = self.norms[query] + scores
        listed = np.argsort(scores, kind="stable")[: params.length]
        if len(listed) < params.top and not params.lists:
            raise SearchError(Fault.ROWS)
        may_deepen = len(scores) == depth and depth < params.most_depth
        rows, results = found.rows[listed], estimates[listed]
        if params.shortlist_loss:
            implied = self._implied_variance(query, found.slots)
            results, slope, errors = self._rescore_until_sure(query, rows, results, implied)
            if may_deepen and self._misses_beyond(slope * estimates, results, errors):
                return False
        else:
            if may_deepen:
                share = (
                    _Spread().plus(scores[depth // 2 :]).share_below(scores[listed[params.top - 1]])
                )
                if share * depth / 2 > params.tail_hits:
                    return False
            if params.rescores:
                results = self._rescore(query, rows)
        order = np.arange(len(results))
        if params.rescores and not params.lists:
            order = np.lexsort((rows[order], results))
        order = order[: params.width]
        self.result.scores[query, : len(order)] = results[order]
        self.result.labels[query, : len(order)] = rows[order]
        return True

    def _wanted_probes(self, query: int, visited: int) -> int:
        params, found = self.params, self.candidates[query]
        if not params.lists and len(found.rows) < params.top:
            return WIDENING * visited
        if params.rule is None:
            return visited
        half = -(-visited // 2)
        if self.batch.radii is not None:
            witnesses = int(np.sum(found.scores <= self.batch.radii[query] - self.norms[query]))
        else:
            witnesses = self._witnesses
            if len(found.rows) < witnesses:
                return WIDENING * visited
            farthest = self.norms[query] + found.scores[witnesses - 1]
            if (predicted := self._predict(params.rule, query, farthest)) > visited:
                stride = np.clip(2 * predicted // 3, visited + half, WIDENING * visited)
                return min(predicted, stride)
        cells = self.rows.cells_of(self._all_slots(found)[:witnesses])
        late = (~np.isin(cells, self.cell_order[query, :half])).all(axis=1).sum()
        expected = 2 * params.rule.loss * witnesses
        return visited + half if late > expected + 2 * math.sqrt(expected) + 1 else visited

    def _predict(self, rule: ProbeRule, query: int, score: float) -> int:
        lack = min(rule.least_norm - float(self.norms[query]), _MOST_LACK * float(score))
        distance = max(float(score) + rule.distance_shift + max(lack, 0), rule.least_distance)
        log_rank = rule.intercept + rule.by_distance * math.log(distance)
        log_rank += rule.by_flatness * flatness(self.cell_scores[query, self.cell_order[query]])
        cells = self.rows.cells
        return max(math.ceil(math.exp(log_rank)), 1) if log_rank < math.log(cells) else cells

    def _rows_in(self, slots: np.ndarray) -> np.ndarray:
        rows = np.full(slots.shape, -1)
        for number, where, local in self.rows.shares(slots):
            segment = self.index.segments[number]
            own = local if segment.rows is None else segment.rows[local]
            if own.min() < 0 or own.max() >= len(segment.coded) // self.index.copies:
                raise SearchError(Fault.ROWS)
            rows[where] = self.rows.row_starts[number] + own
        return rows

    def _all_slots(self, found: _Candidates) -> np.ndarray:
        """(candidates, copies)."""
        if self.index.copies == 1:
            return found.slots[:, None]
        pairs = np.empty((len(found.rows), 2), np.int64)
        for number, where, local in self.rows.row_shares(found.rows):
            slot_pairs = self.index.segments[number].slot_pairs
            assert slot_pairs is not None
            pairs[where] = self.rows.starts[number] + slot_pairs[local]
        return pairs

    def _refine(self, query: int, found: _Candidates) -> np.ndarray:
        if not self.params.combines or self.index.copies == 1:
            return self._whole_scores(query, found.slots)
        pairs = self._all_slots(found)
        first, second = (self._whole_scores(query, slots) for slots in pairs.T)
        own, other = (self.rows.take(slots).scales.astype(np.float64) ** 4 for slots in pairs.T)
        share = own / np.where(own > 0, own + other, 1)
        return (first + share * (second - first)).astype(np.float32)

    def _whole_scores(self, query: int, slots: np.ndarray) -> np.ndarray:
        """The scores of slots by their whole codes and float weights."""
        code_format, queries = self.index.code_format, self.queries
        coded = self.rows.take(slots)
        weights = code_format.whole.weigh(queries.rows[query, None])[0]
        dots = np.einsum("ij,j->i", code_format.signs(coded.codes), weights)
        offset_weight = 1 if queries.offset_weights is None else queries.offset_weights[query]
        offsets = offset_weight * coded.offsets + self.biases[query, self.rows.cells_of(slots)]
        return offsets - coded.scales * dots

    def _rescore(self, query: int, rows: np.ndarray) -> np.ndarray:
        """The true scores of rows."""
        assert self.batch.points is not None
        target = self.batch.points[query]
        scores = np.empty(len(rows), np.float32)
        for number, where, local in self.rows.row_shares(rows):
            *_, kept, source_rows = self.index.segments[number]
            assert kept is not None
            points = self.index.centring.points(
                kept[local if source_rows is None else source_rows[local]]
            )
            if np.isnan(points.squared_norms).any():
                raise SearchError(Fault.KEPT)
            terms = (
                -points.values * target
                if self.index.inner_product
                else np.square(points.values - target)
            )
            scores[where] = terms.sum(axis=1)
        return scores

    def _implied_variance(self, query: int, slots: np.ndarray) -> float:
        assert self.batch.coordinates is not None
        code_format = self.index.code_format
        weights = code_format.whole.weigh(self.batch.coordinates[query, None])[0]
        squares = np.square(weights[-code_format.free_bits :], dtype=np.float64).sum()
        scales = np.square(self.rows.take(slots).scales, dtype=np.float64).mean()
        return float(scales * (squares if code_format.free_bits else squares / 3))

    def _rescore_until_sure(
        self, query: int, rows: np.ndarray, estimates: np.ndarray, implied: float
    ) -> tuple[np.ndarray, float, _Spread]:
        """The true scores of enough of the first rows, which are slope * estimate + error."""
        top = self.params.top
        scores = np.zeros(0, np.float32)
        end = max(top + top // 2, _LEAST_RESCORED)
        while True:
            end = min(end, len(rows))
            scores = np.append(scores, self._rescore(query, rows[len(scores) : end]))
            slope = _slope(estimates[end // 8 : end], scores[end // 8 :])
            errors = _Spread().plus((scores - slope * estimates[:end])[end // 2 :])
            widened = errors.variance * (1 + _TAIL_WIDENING * (1 - slope)) ** 2
            farthest, norm = np.sort(scores)[: self._witnesses][-1], self.norms[query]
            share = farthest / norm if farthest < norm and not self.index.inner_product else 1
            shortfall = max(float(share) * implied - widened, 0)
            errors = errors._replace(variance=widened + 3 * shortfall)
            margins = farthest - slope * estimates[end:]
            if sum(map(errors.share_below, margins.tolist())) <= self._allowed_misses:
                return scores, slope, errors
            end += end // 3

    def _misses_beyond(self, estimates: np.ndarray, scores: np.ndarray, errors: _Spread) -> bool:
        """Whether too many of the best may be expected beyond candidates with these estimates."""
        found = len(estimates)
        limit = np.sort(scores)[: self._witnesses][-1]
        before, last = (
            len(part) * errors.plus(part).share_below(limit)
            for part in (estimates[found // 4 : found // 2], estimates[found // 2 :])
        )
        decay = last / before if last < _SLOWEST_DECAY * before else _SLOWEST_DECAY
        return last * decay / (1 - decay) > 2 * self._allowed_misses

    @property
    def _witnesses(self) -> int:
        return max(self.params.top, _LEAST_WITNESSES)

    @property
    def _allowed_misses(self) -> float:
        return self.params.shortlist_loss * self._witnesses / 2
