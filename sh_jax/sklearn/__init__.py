"""Transformers for scikit-learn. They need the `sklearn` extra.

>>> StructuredHasher(bits=16, output="packed").fit_transform([[1, 2, 3], [3, 2, 1]]).shape
(2, 2)
"""

from sh_jax.sklearn.hasher import StructuredHasher

__all__ = ["StructuredHasher"]
