"""The graph of nearest neighbours, beside scikit-learn's exact one."""

import functools
from collections.abc import Iterator

import numpy as np
from sklearn.neighbors import KNeighborsTransformer

from benchmarks import engines
from benchmarks.harness import Row, duration
from benchmarks.tasks import TOP, Data
from sh_jax.sklearn import NeighborsTransformer


def neighbour_graph(data: Data) -> Iterator[Row]:
    """Fitting and transforming together, timed once."""
    train, test = data.mnist_pixels()
    NeighborsTransformer(coding="trellis").fit_transform(test[:100])  # This loads the kernels.
    third = train[: len(train) // 3]
    yield _compare(f"the graph of {len(third):,} images", third, third)
    yield _compare(f"fit {len(train):,} images, transform {len(test):,} others", train, test)


def _compare(work: str, samples: np.ndarray, queries: np.ndarray) -> Row:
    ours = NeighborsTransformer(n_neighbors=TOP)
    exact = KNeighborsTransformer(n_neighbors=TOP, n_jobs=-1)
    found, our_seconds = engines.timed(functools.partial(_neighbours, ours, samples, queries))
    true, exact_seconds = engines.timed(functools.partial(_neighbours, exact, samples, queries))
    recall = (true[:, :, None] == found[:, None]).any(axis=2).mean()
    peer = f"KNeighborsTransformer: {duration(exact_seconds)}"
    ratio = exact_seconds / our_seconds
    return Row("MNIST", work, f"{duration(our_seconds)} at {recall:.4f}", peer, ratio)


def _neighbours(
    transformer: KNeighborsTransformer, samples: np.ndarray, queries: np.ndarray
) -> np.ndarray:
    """(queries, TOP) rows, without the sample itself, which is no feat to find."""
    rows = transformer.fit(samples).transform(queries).indices.reshape(len(queries), TOP + 1)
    return rows[:, 1:] if queries is samples else rows[:, :TOP]
