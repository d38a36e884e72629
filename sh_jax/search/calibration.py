"""Fits a `RecallModel`: some rows stand in for queries, and search every cell of the index."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from sh_jax.kernels.index.queries import QueryBatch, SearchParams, TopK
from sh_jax.kernels.index.rows import RowSet
from sh_jax.kernels.reference import flatness
from sh_jax.search.preprocessor import Targets, squared_norms
from sh_jax.search.recall_model import TARGETS, RecallModel
from sh_jax.search.snapshot import Snapshot

_QUERIES = 400
_LEAST_ROWS = 64  # With fewer, every cell is visited.
_TOPS = (10, 40, 160, 640, 2560)
_MOST_RANKED_TOP = 160  # Beyond it, the scan's order is as good as that of whole codes.
_DRAWN = 10  # Of each query's neighbours, at each top.
_THINNING = 64
_INNER_SHARE = 0.1  # Of the rows, that count as near the centre.
_MOST_GROWTH = 1 / 8  # As a share of the rows at the last fit.


class _Sample(NamedTuple):
    """What the queries found at one top."""

    scores: np.ndarray  # (queries,): of the last neighbour, as a scan estimates them.
    rows: np.ndarray  # (2, queries, _DRAWN): neighbours by the codes, and true ones.


def fit(
    snapshot: Snapshot, rows: np.ndarray | None = None, vectors: np.ndarray | None = None
) -> RecallModel:
    """The model of an index with cells.

    Args:
        snapshot: the index.
        rows: those that stand in for queries, best ones that the cells were not fitted to. By
            default some are drawn.
        vectors: the vectors of those rows. By default the kept ones, or else what the codes tell.
    """
    random = np.random.default_rng(0)
    live = snapshot.live_rows()
    if len(live) < _LEAST_ROWS:
        every_cell = [math.log(snapshot.codec.cell_count) + 1, 0, 0]
        return RecallModel(len(live), weights=np.tile(every_cell, (2, len(TARGETS), 1)))
    if rows is None:
        rows = np.sort(random.choice(live, min(_QUERIES, len(live)), replace=False))
    targets, own_rows, shift = _stand_ins(snapshot, rows, vectors, random)
    batch = snapshot.codec.project(targets)

    samples = _observe(snapshot, snapshot.row_set, batch, own_rows, random)
    ranks, flatnesses = _cell_ranks(snapshot, targets, samples)
    # Among thousands of copies no neighbour lies outside the query's own cell. Fewer rows do.
    while np.median(ranks[-1, :, : len(rows)]) <= 2 and len(live) >= _THINNING * _LEAST_ROWS:
        live = random.choice(live, len(live) // _THINNING, replace=False)
        samples += _observe(snapshot, snapshot.row_set_of(live), batch, own_rows, random)
        ranks, flatnesses = _cell_ranks(snapshot, targets, samples)

    scores = np.stack([sample.scores for sample in samples])
    shift = max(shift, -scores.min()) if shift else 0
    least = max(np.quantile(scores + shift, 0.01), np.median(scores[-1] + shift) / 100, 1e-30)
    distances = np.maximum(scores + shift, least)
    features = np.stack(np.broadcast_arrays(1, np.log(distances), flatnesses)).reshape(3, -1)
    # A rank of r stands for anything between r - 1 and r, since a prediction is rounded up.
    log_ranks = np.log(ranks - random.random(ranks.shape)).swapaxes(0, 1).reshape(2, -1, _DRAWN)
    weights = np.stack([_regress(features, each, len(rows)) for each in log_ranks])
    return RecallModel(
        snapshot.size,
        weights=weights,
        shift=float(shift),
        least_distance=float(least),
        usual_distance=float(np.median(distances[0, : len(rows)])),
        usual_flatness=float(np.median(flatnesses[: len(rows)])),
        least_norm=max(float(np.quantile(targets.squared_norms[: len(rows)], _INNER_SHARE)), 0),
    )


def after_adding(snapshot: Snapshot, count: int) -> Snapshot:
    """An index that has just been given `count` rows, fitted anew if many of its rows are new."""
    model = snapshot.recall_model
    if model is None or not count:
        return snapshot
    added = model.added + count
    if added > max(min(model.size, 4 * snapshot.size) * _MOST_GROWTH, _LEAST_ROWS):
        # The new rows may lie elsewhere, and be what is asked for: they give half of the queries.
        random, live = np.random.default_rng(0), snapshot.live_rows()
        halves = (random.permutation(each)[: _QUERIES // 2] for each in (live, live[-added:]))
        return dataclasses.replace(snapshot, recall_model=fit(snapshot, np.union1d(*halves)))
    counted = dataclasses.replace(model, added=added)
    counted.stand_in.extend(model.stand_in)
    return dataclasses.replace(snapshot, recall_model=counted)


def _stand_ins(
    snapshot: Snapshot, rows: np.ndarray, vectors: np.ndarray | None, random: "np.random.Generator"
) -> tuple[Targets, np.ndarray, float]:
    """Queries, the row that each was made from, and for the inner product the longest point.

    Most are the rows themselves. Real queries often lie between rows or away from them, so some are
    means of three rows, and some are rows with as much noise as the rows have spread.
    """
    preprocessor = snapshot.codec.preprocessor
    if vectors is None and snapshot.kept_dtype is not None:
        vectors = snapshot.vectors_of(rows)
    errors = np.zeros(len(rows), np.float32)
    if vectors is not None:
        points = preprocessor.preprocess("vectors", vectors).values
    else:
        centroids, residuals, true_norms = snapshot.decode(rows)
        points = centroids + residuals
        if true_norms is not None:  # A row's coding error would add to all its distances.
            errors = np.maximum(squared_norms(residuals) - true_norms, 0)

    mixed, shaken = (random.permutation(len(rows))[: len(rows) // share] for share in (3, 5))
    means = (points[mixed] + random.choice(points, (2, len(mixed))).sum(axis=0)) / 3
    noise = points.std(axis=0) * random.standard_normal(points[shaken].shape, np.float32)
    others = np.vstack([means, points[shaken] + noise])
    own_rows = np.concatenate([rows, rows[mixed], rows[shaken]])
    centre = preprocessor.centre / preprocessor.unit
    if preprocessor.metric == "ip":
        directions = _directions(np.vstack([points, others]) + centre).astype(np.float32)
        longest = math.sqrt(squared_norms(points).max())
        return Targets(directions, np.zeros(len(own_rows), np.float32)), own_rows, longest
    if preprocessor.metric == "cosine":
        others = _directions(others + centre) - centre
    norms = np.concatenate([squared_norms(points) - errors, squared_norms(others)])
    targets = Targets(np.vstack([points, others]).astype(np.float32), norms.astype(np.float32))
    return targets, own_rows, 0


def _directions(x: np.ndarray) -> np.ndarray:
    lengths = np.sqrt(squared_norms(x))[:, None]
    return x / np.where(lengths > 0, lengths, 1)


def _observe(
    snapshot: Snapshot,
    among: RowSet,
    batch: QueryBatch,
    own_rows: np.ndarray,
    random: "np.random.Generator",
) -> list[_Sample]:
    """A sample for each of `_TOPS` that is well short of all the rows."""
    candidates = among.count_allowed()
    tops = [top for top in _TOPS if top <= max(_TOPS[0], candidates // 4)]

    def listed(length: int, depth: int, **steps: bool) -> TopK:
        """In the order of their codes, without the query's own row."""
        length, depth = min(length + 1, candidates), min(depth + 1, candidates)
        cells = snapshot.codec.cell_count
        params = SearchParams(1, length, cells, depth, depth, lists=True, **steps)  # type: ignore[arg-type]
        found = snapshot.view.search(batch, among, params)
        others = np.argsort(found.labels == own_rows[:, None], axis=1, kind="stable")[:, :-1]
        return TopK(*(np.take_along_axis(field, others, axis=1) for field in found))

    scanned = listed(tops[-1], tops[-1])
    length = 4 * min(tops[-1], _MOST_RANKED_TOP)
    rescores = snapshot.kept_dtype is not None
    ranked = listed(length, length + length // 2, refines=True, combines=True, rescores=rescores)
    by_truth = np.take_along_axis(ranked.labels, np.argsort(ranked.scores, kind="stable"), axis=1)
    samples = []
    for top in tops:
        lists = (ranked.labels, by_truth) if top <= _MOST_RANKED_TOP else (scanned.labels,) * 2
        stride = top // _DRAWN
        places = stride * np.arange(_DRAWN) + random.integers(stride, size=(len(own_rows), _DRAWN))
        rows = np.stack([np.take_along_axis(each, places, axis=1) for each in lists])
        samples.append(_Sample(scanned.scores[:, top - 1], rows))
    return samples


def _cell_ranks(
    snapshot: Snapshot, targets: Targets, samples: list[_Sample]
) -> tuple[np.ndarray, np.ndarray]:
    """(samples, 2, queries, _DRAWN): the rank of each neighbour's cell; and flatnesses."""
    rows = np.stack([sample.rows for sample in samples])
    cells = _cells_of(snapshot, rows)
    centroids = snapshot.view.centroids
    assert centroids is not None
    ranks = np.empty(rows.shape)
    flatnesses = np.empty(len(targets.points))
    for query, point in enumerate(targets.points):
        scores = centroids.apply(point[None])[0]
        rising = np.sort(scores)
        ranks[:, :, query] = 1 + rising.searchsorted(scores[cells[:, :, query]].min(axis=-1))
        flatnesses[query] = flatness(rising)
    return ranks, flatnesses


def _cells_of(snapshot: Snapshot, rows: np.ndarray) -> np.ndarray:
    """(..., copies): the cells of rows."""
    cells = np.zeros((*rows.shape, snapshot.codec.copies), np.int64)
    for number, where, local in snapshot.row_set.row_shares(rows):
        segment = snapshot.segments[number]
        cells[where] = segment.coded.cells_of(segment.order.slots_of(local))
    return cells


def _regress(features: np.ndarray, values: np.ndarray, queries: int) -> np.ndarray:
    """(targets, 3): the quantile regression of (n, _DRAWN) values on (3, n) features."""
    means = features.mean(axis=1) * [0, 1, 1]
    centred = features - means[:, None]
    fits = []
    for target in TARGETS:
        # A small sample aims higher, by what its standard error has more than a full one's. A
        # query's neighbours count as four that are independent.
        error = math.sqrt(target * (1 - target) / 4) * (queries**-0.5 - _QUERIES**-0.5)
        level = target + min(error, (1 - target) / 2)
        weights = _quantile_fit(centred, values, level)
        if weights[1] < 0:  # By chance only. Far queries would visit the fewest cells.
            weights = _quantile_fit(centred * [[1], [0], [1]], values, level)
        fits.append(weights - [weights @ means, 0, 0])
    return np.array(fits)


def _quantile_fit(features: np.ndarray, values: np.ndarray, level: float) -> np.ndarray:
    """By iteratively reweighted least squares, with the intercept set exactly after each step."""
    shares = np.ones_like(values)
    for _ in range(8):
        moments = np.einsum("in,jn->ij", features * shares.sum(axis=1), features)
        sums = np.einsum("in,n->i", features, np.einsum("nd,nd->n", shares, values))
        weights = np.linalg.solve(moments + np.diag([0, 1, 1]) * 1e-5 * moments[0, 0], sums)
        residuals = values - np.einsum("i,in->n", weights, features)[:, None]
        place = min(int(level * residuals.size), residuals.size - 1)
        offset = np.partition(residuals, place, axis=None)[place]
        weights[0] += offset
        residuals -= offset
        shares = np.where(residuals > 0, level, 1 - level) / np.maximum(np.abs(residuals), 0.1)
    return weights
