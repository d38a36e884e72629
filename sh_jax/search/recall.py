"""How many of the true nearest neighbours an index finds."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sh_jax import checks
from sh_jax.errors import InputError
from sh_jax.search.index import Index
from sh_jax.search.space import Space, blocks

_MOST_QUERIES = 1000


class Recall(NamedTuple):
    """The recall at one size, by each way of scoring."""

    bits: int
    bytes: int
    hamming: float
    asymmetric: float
    rescored: float


def evaluate(
    key: Any, vectors: np.ndarray, queries: np.ndarray | None, sizes: Sequence[int], top: int,
    rescore: int, **options: Any,
) -> Iterator[Recall]:  # fmt: skip
    """Builds an index of each size. Without queries, up to 1000 evenly spaced rows are held out."""
    held = np.zeros(0, np.int64)
    if queries is None:
        if len(vectors) < 10:
            raise InputError(f"{len(vectors)} vectors are too few to hold out queries from.")
        held = np.linspace(
            0, len(vectors) - 1, min(_MOST_QUERIES, len(vectors) // 10), dtype=np.int64
        )
        queries = vectors[held]
    top, reach = min(checks.as_int("top", top), len(vectors) - len(held)), None
    for bits in sizes:
        index = Index.build(key, vectors, bits, keep_vectors=True, **options)
        index.remove(held)
        ways: list[dict] = [{"scoring": "hamming"}, {}, {"rescore": rescore}]
        found = [index.search(queries, top, **way).ids for way in ways]
        points = index._space.enter("queries", queries)[0].astype(np.float64)
        if reach is None:
            reach = _last_distances(index._space, vectors, held, points, top)
        scores = (_share_within(index._space, vectors, rows, points, reach) for rows in found)
        yield Recall(bits, -(-bits // 8) + 8, *scores)


def _last_distances(
    space: Space, vectors: np.ndarray, held: np.ndarray, points: np.ndarray, top: int
) -> np.ndarray:
    """The squared distance from each query to its `top`-th nearest vector, by brute force."""
    best = np.full((len(points), top), np.inf)
    for first, block in blocks(vectors):
        others = space.enter("vectors", block, first)[0].astype(np.float64)
        others = others[~np.isin(first + np.arange(len(block)), held)]
        for at in range(0, len(points), _MOST_QUERIES):
            some = slice(at, at + _MOST_QUERIES)
            scores = np.square(others).sum(axis=1) - 2 * points[some] @ others.T
            best[some] = np.partition(np.hstack([best[some], scores]), top - 1)[:, :top]
    return best.max(axis=1) + np.square(points).sum(axis=1)


def _share_within(
    space: Space, vectors: np.ndarray, rows: np.ndarray, points: np.ndarray, reach: np.ndarray
) -> float:
    """By distance and not by id, so that one of two equal vectors is as good as the other."""
    slack = 1e-6 * np.abs(reach) + 1e-12 * np.square(points).sum(axis=1)
    squared = [
        np.square(space.enter("vectors", vectors[r])[0] - points).sum(axis=1) for r in rows.T
    ]
    return float(np.mean(np.array(squared) <= reach + slack))
