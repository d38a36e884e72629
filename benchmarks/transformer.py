"""The graph of nearest neighbours, beside scikit-learn's exact one."""

import functools
from collections.abc import Iterator

from sklearn.neighbors import KNeighborsTransformer

from benchmarks import engines
from benchmarks.harness import Row, duration
from benchmarks.tasks import TOP, Data
from sh_jax.sklearn import NeighborsTransformer


def neighbour_graph(data: Data) -> Iterator[Row]:
    """`fit_transform` on MNIST's test images and on its training images, timed once each."""
    train, test = data.mnist_pixels()
    ours = NeighborsTransformer(n_neighbors=TOP)
    exact = KNeighborsTransformer(n_neighbors=TOP, n_jobs=-1)
    NeighborsTransformer(coding="trellis").fit_transform(test[:100])  # This loads the kernels.
    for images in (test, train):
        graph, our_seconds = engines.timed(functools.partial(ours.fit_transform, images))
        truth, exact_seconds = engines.timed(functools.partial(exact.fit_transform, images))
        # Each row starts with the image itself, which is no feat to find.
        found_rows = graph.indices.reshape(len(images), -1)[:, 1:]
        true_rows = truth.indices.reshape(len(images), -1)[:, 1:]
        recall = (true_rows[:, :, None] == found_rows[:, None]).any(axis=2).mean()
        yield Row(
            f"MNIST, {len(images):,} images",
            f"the graph of {TOP} neighbours",
            f"{duration(our_seconds)} at {recall:.4f}",
            f"KNeighborsTransformer: {duration(exact_seconds)}",
            exact_seconds / our_seconds,
        )
