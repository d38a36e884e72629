"""Measures how many cells a query must visit, with rows of the data standing in for queries."""

from typing import NamedTuple

import numpy as np

from sh_jax.kernels.index.dense import DenseMap, lowest
from sh_jax.kernels.index.queries import TopK
from sh_jax.search.cells import Cells, Clustering
from sh_jax.search.preprocessor import Preprocessor, blocks

_MOST_HELD_OUT = 400
_NEIGHBOURS = 10
_LOSS = 0.02  # The share of true neighbours that may lie in cells that are not visited.
# The biases to try, as shares of a cell's spread. Its average point is the whole spread farther off
# than its centroid, and its nearest points are less so.
_SPREAD_SHARES = (0.5, 0.0, 1.0)
# What another share must save to displace the first. Without a bias, a query that lies nearer to
# the centre than the rows do, as a mean of several does, visits only the widest cells.
_LEAST_SAVING = 0.25


class Probing(NamedTuple):
    """Cells with their biases, and how many of them a query should visit."""

    cells: Cells
    probes: int


def held_out_count(rows: int) -> int:
    """How many rows to keep out of the cells' training, for the measurement."""
    return min(_MOST_HELD_OUT, rows // 8)


def measure_probing(
    preprocessor: Preprocessor, clustering: Clustering, vectors: np.ndarray, held_out: np.ndarray
) -> Probing:
    """The way to reach nearly all true neighbours of the held-out rows that scans the least."""
    centroids = clustering.cells.centroids
    if not len(held_out):
        return Probing(Cells(centroids), len(centroids))
    targets = preprocessor.to_targets(vectors[held_out]).points
    neighbours = _true_neighbours(preprocessor, vectors, targets, held_out)
    homes = np.empty(neighbours.shape, np.int32)
    for rank, rows in enumerate(neighbours.T):
        homes[:, rank] = clustering.cells.assign(
            preprocessor.preprocess("vectors", vectors[rows]).values
        )

    shares = (0.0,) if preprocessor.metric == "ip" else _SPREAD_SHARES
    choices = [Cells(centroids, share * clustering.spreads if share else None) for share in shares]
    costs: dict[Probing, float] = {}
    for cells in choices:
        order = np.argsort(cells.scores(targets, preprocessor.metric), axis=1, kind="stable")
        needed = 1 + np.take_along_axis(np.argsort(order, axis=1), homes, axis=1)
        probes = int(np.quantile(needed, 1 - _LOSS, method="higher"))
        rows = clustering.sizes[order[:, :probes]].sum()
        costs[Probing(cells, probes)] = rows * (1 if costs else 1 - _LEAST_SAVING)
    return min(costs, key=costs.__getitem__)


def _true_neighbours(
    preprocessor: Preprocessor, vectors: np.ndarray, targets: np.ndarray, own_rows: np.ndarray
) -> np.ndarray:
    """(targets, neighbours) rows, by brute force. A target's own row is none of them."""
    top = min(_NEIGHBOURS, len(vectors) - 1)
    comparison = DenseMap(-2 * targets)
    best = TopK(
        np.full((len(targets), top), np.inf, np.float32), np.full((len(targets), top), -1, np.int32)
    )
    for first, block in blocks(vectors):
        points = preprocessor.preprocess("vectors", block, first)
        scores = comparison.apply(points.values)
        if preprocessor.metric != "ip":
            scores += points.squared_norms[:, None]
        in_block = np.flatnonzero((own_rows >= first) & (own_rows < first + len(block)))
        scores[own_rows[in_block] - first, in_block] = np.inf
        contenders = np.flatnonzero((scores < best.scores[:, -1]).any(axis=1)).astype(np.int32)
        rows = np.broadcast_to(first + contenders, (len(targets), len(contenders)))
        all_scores = np.ascontiguousarray(np.hstack([best.scores, scores[contenders].T]))
        best = lowest(all_scores, top, np.ascontiguousarray(np.hstack([best.labels, rows])))
    return best.labels
