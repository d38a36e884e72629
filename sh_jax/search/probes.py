"""Measures how many cells a query must visit, with rows of the data standing in for queries."""

import numpy as np

from sh_jax.kernels.index.dense import DenseMap, lowest
from sh_jax.kernels.index.queries import Ranking
from sh_jax.search.cells import Cells
from sh_jax.search.space import Space, blocks

_MOST_HELD_OUT = 400
_NEIGHBOURS = 10
_LOSS = 0.02  # The share of true neighbours that may lie in cells that are not visited.


def held_out_count(rows: int) -> int:
    """How many rows to keep out of the cells' training, for the measurement."""
    return min(_MOST_HELD_OUT, rows // 8)


def measure_probes(space: Space, cells: Cells, vectors: np.ndarray, held_out: np.ndarray) -> int:
    """The fewest probes at which the held-out rows reach nearly all of their true neighbours."""
    if not len(held_out):
        return len(cells)
    targets = space.to_targets(vectors[held_out]).points
    neighbours = _true_neighbours(space, vectors, targets, held_out)
    cell_scores = cells.scores(targets, space.metric)
    needed = []
    for column in neighbours.T:
        homes = cells.assign(space.to_points("vectors", vectors[column]).values)
        home_scores = np.take_along_axis(cell_scores, homes[:, None], axis=1)
        needed.append((cell_scores <= home_scores).sum(axis=1))
    return int(np.quantile(needed, 1 - _LOSS, method="higher"))


def _true_neighbours(
    space: Space, vectors: np.ndarray, targets: np.ndarray, own_rows: np.ndarray
) -> np.ndarray:
    """(targets, neighbours) rows, by brute force. A target's own row is none of them."""
    top = min(_NEIGHBOURS, len(vectors) - 1)
    comparison = DenseMap(-2 * targets)
    best = Ranking(
        np.full((len(targets), top), np.inf, np.float32), np.full((len(targets), top), -1, np.int32)
    )
    for first, block in blocks(vectors):
        points = space.to_points("vectors", block, first)
        scores = comparison.apply(points.values)
        if space.metric != "ip":
            scores += points.squared_norms[:, None]
        in_block = np.flatnonzero((own_rows >= first) & (own_rows < first + len(block)))
        scores[own_rows[in_block] - first, in_block] = np.inf
        contenders = np.flatnonzero((scores < best.scores[:, -1]).any(axis=1)).astype(np.int32)
        rows = np.broadcast_to(first + contenders, (len(targets), len(contenders)))
        all_scores = np.ascontiguousarray(np.hstack([best.scores, scores[contenders].T]))
        best = lowest(all_scores, top, np.ascontiguousarray(np.hstack([best.labels, rows])))
    return best.labels
