"""A few numbers that tell matrices apart by what they do, on any machine."""

from collections.abc import Sequence

import numpy as np

from sh_jax.matrices.base import Matrix

_PROBES = 2
_SUMS = 4
# Rounding in float32 moves a fingerprint by about 1e-6 of its size. Drawing one row in k afresh
# moves it by about 1 / sqrt(k).
_TOLERANCE = 2e-4


def fingerprint(matrix: Matrix) -> list[float]:
    """The numbers `u · P v`, for a few fixed Gaussian vectors u and v. They are stored in files."""
    k, n = matrix.shape
    generator = np.random.RandomState(0)  # NumPy promises a stable stream only for this one.
    probes = generator.standard_normal((_PROBES, n)).astype(np.float32)
    weights = generator.standard_normal((k, _SUMS))
    images = np.asarray(matrix.apply(probes), np.float64)
    return (images @ weights).ravel().tolist()


def same_fingerprint(first: Sequence[float], second: Sequence[float]) -> bool:
    """Whether two fingerprints differ by no more than rounding."""
    if len(first) != len(second):
        return False
    difference = np.linalg.norm(np.subtract(first, second))
    return bool(difference <= _TOLERANCE * np.linalg.norm(first))
