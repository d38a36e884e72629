"""The former name of `tasks.knn`."""

from sh_jax.experiments.tasks.knn import KnnRunner, euclidean_mistakes

__all__ = ["KnnRunner", "euclidean_mistakes"]
