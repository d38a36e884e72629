"""The space in which an index works: its metric is Euclidean distance there.

For the cosine metric vectors are scaled to length 1. Then they are centred, and divided by a power
of two that keeps their squares within float32. This is also where their values are checked.
"""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator

import numpy as np

from sh_jax import checks
from sh_jax.errors import InputError

METRICS = ("cosine", "l2")
Progress = Callable[[int], object]

_BLOCK_VALUES = 1 << 18  # A block goes through several passes, so it should stay in the cache.
_SAMPLE = 32
_SAFE = 2.0**80  # Squared lengths within this factor of 1 are safe in float32.


def block_rows(dim: int) -> int:
    """The rows of a block: a power of two."""
    return 1 << max(4, (_BLOCK_VALUES // dim).bit_length() - 1)


def blocks(
    vectors: np.ndarray, progress: Progress | None = None
) -> Iterator[tuple[int, np.ndarray]]:
    """(first row, rows) in turn."""
    step = block_rows(vectors.shape[1])
    for first in range(0, len(vectors), step):
        block = vectors[first : first + step]
        yield first, block
        if progress:
            progress(len(block))


def squares(x: np.ndarray) -> np.ndarray:
    """Each row's squared length."""
    return np.einsum("...i,...i->...", x, x)


@dataclasses.dataclass(frozen=True)
class Space:
    """A metric, a (dim,) float64 centre and a unit of length."""

    metric: str
    centre: np.ndarray
    unit: float

    @classmethod
    def fit(
        cls, vectors: np.ndarray, metric: str, center: bool, progress: Progress | None
    ) -> "Space":
        """The space around (rows, dim) vectors."""
        mean, largest = np.zeros(vectors.shape[1]), 0.0
        for first, block in blocks(vectors, progress):
            x = _floats(block)
            if metric == "cosine":
                x, weights = _inverse_lengths("vectors", x, first)
                mean += np.einsum("i,ij->j", weights, x).astype(np.float64) / len(vectors)
                continue
            if not math.isfinite(extreme := float(max(x.max(), -x.min()))):
                checks.check_finite("vectors", x, first)
            largest = max(largest, extreme)
            x = x if 2.0**-40 < extreme < 2.0**40 else x.astype(np.float64)
            mean += np.einsum("i,ij->j", np.full(len(x), 1 / len(x), x.dtype), x) * np.float64(
                len(x) / len(vectors)
            )
        exponent = math.frexp(largest)[1]
        unit = 1.0 if abs(exponent) < 16 else math.ldexp(1, max(-1021, min(exponent, 1023)))
        if center and metric == "l2":
            _warn_of_outliers(vectors, mean, unit)
        return cls(metric, mean if center else np.zeros_like(mean), unit)

    def enter(self, name: str, block: np.ndarray, first: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """(rows, dim) vectors -> their float32 points in this space, and the squared lengths."""
        x = _floats(block)
        with np.errstate(over="ignore", invalid="ignore"):
            if self.metric == "cosine":
                x, weights = _inverse_lengths(name, x, first)
                points = x * weights[:, None]
                points -= self.centre.astype(x.dtype)
            elif self.unit == 1:
                # In two parts, so that float32 and float64 input share one centre.
                rough = self.centre.astype(x.dtype)
                points = x - rough
                points -= (self.centre - rough).astype(x.dtype)
            else:
                points = x / np.float64(self.unit) - self.centre / self.unit
            points = points.astype(np.float32, copy=False)
            lengths = squares(points)
        if not (safe := lengths < _SAFE).all():
            checks.check_finite(name, x, first)
            raise InputError(
                f"{name}: row {first + safe.argmin()} is millions of times larger than the vectors "
                "that the index was built from; build it from vectors of this size."
            )
        return points, lengths

    def distances(self, squared: np.ndarray) -> np.ndarray:
        """Squared distances in this space -> float64 distances in the metric's own units."""
        squared = np.maximum(squared, 0, dtype=np.float64)
        return (
            np.minimum(squared / 2, 2) if self.metric == "cosine" else np.sqrt(squared) * self.unit
        )


def _warn_of_outliers(vectors: np.ndarray, mean: np.ndarray, unit: float) -> None:
    """Seen from a mean that lies far from most vectors, they all get much the same code."""
    if len(vectors) < _SAMPLE:
        return
    sample = vectors[:: len(vectors) // _SAMPLE][:_SAMPLE].astype(np.float64) / unit
    middle = np.median(sample, axis=0)
    if squares(mean / unit - middle) > 4 * np.median(squares(sample - middle)) > 0:
        warnings.warn(
            "A few very large vectors pull the mean far from the others, which will be ranked "
            "poorly. Remove them, or build without centring.",
            stacklevel=4,
        )


def _floats(block: np.ndarray) -> np.ndarray:
    """In float32 if that holds the values exactly, else in float64."""
    wide = block.dtype.itemsize > 4 or (block.dtype.itemsize == 4 and block.dtype.kind in "iu")
    if wide:  # So that a float64 copy of float32 values gives the very same results.
        with np.errstate(over="ignore"):
            narrow = np.asarray(block, np.float32, order="C")
        return narrow if np.array_equal(narrow, block) else np.asarray(block, np.float64, order="C")
    return np.asarray(block, np.float32, order="C")


def _inverse_lengths(name: str, x: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
    """`x`, with rows of extreme length rescaled, and one over the length of each row."""
    with np.errstate(over="ignore", invalid="ignore"):
        lengths = squares(x)
    if not ((lengths > 1 / _SAFE) & (lengths < _SAFE)).all():
        checks.check_finite(name, x, first)
        largest = np.abs(x).max(axis=1, keepdims=True)
        if not largest.all():
            raise InputError(
                f"{name}: row {first + largest.argmin()} is all zeros, which has no direction; "
                "drop it, or use the l2 metric."
            )
        x = np.ldexp(x, -np.frexp(largest)[1])
        lengths = squares(x)
    return x, 1 / np.sqrt(lengths)
