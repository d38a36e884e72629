"""Transformers for scikit-learn. They need the `sklearn` extra.

Examples:
    >>> from sklearn.datasets import load_digits
    >>> images = load_digits().data
    >>> StructuredHasher(bits=16, output="packed").fit_transform(images).shape
    (1797, 2)
    >>> graph = NeighborsTransformer(n_neighbors=5).fit_transform(images)
    >>> graph.shape, graph.nnz // 1797  # Each image is its own neighbour too.
    ((1797, 1797), 6)
"""

from sh_jax.sklearn.hasher import StructuredHasher
from sh_jax.sklearn.neighbors import NeighborsTransformer

__all__ = ["NeighborsTransformer", "StructuredHasher"]
