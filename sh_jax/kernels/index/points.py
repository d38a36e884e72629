"""From vectors to the points of an index: see native/quantize/point.h."""

import ctypes
import dataclasses
from typing import NamedTuple

import numpy as np

from sh_jax.kernels import loader
from sh_jax.kernels.index import native
from sh_jax.kernels.index.lazy import Immutable, lazy

_SAFE = 2.0**80  # A larger squared norm is not safe in float32.


class Points(NamedTuple):
    """Vectors after preprocessing."""

    values: np.ndarray  # (count, dim) float32
    squared_norms: np.ndarray  # (count,) float32


@dataclasses.dataclass(frozen=True, eq=False)
class Centring(Immutable):
    """Scales vectors to length 1 if asked, subtracts a float64 centre, and divides by a unit."""

    centre: np.ndarray
    normalises: bool
    unit: float

    def points(self, vectors: np.ndarray) -> Points:
        """The points of (count, dim) real vectors. A point depends on its vector's values alone.

        The squared norm is NaN for a vector that is not finite, has no direction to be scaled
        along, or is far too large.
        """
        if not loader.native_available():
            return self.points_numpy(vectors)
        if not native.is_readable(vectors.dtype):
            vectors = vectors.astype(np.float64)
        points = Points(np.empty(vectors.shape, np.float32), np.empty(len(vectors), np.float32))
        native.run(
            "preprocess",
            ctypes.byref(self.struct),
            ctypes.byref(native.vectors(vectors)),
            len(vectors),
            native.address(points.values, np.float32),
            native.address(points.squared_norms, np.float32),
        )
        return points

    def points_numpy(self, vectors: np.ndarray) -> Points:
        """The same without the C++."""
        with np.errstate(all="ignore"):
            x = np.array(vectors, np.float64, order="C")
            if self.normalises:
                x /= np.abs(x).max(axis=1, keepdims=True)
                x /= np.linalg.norm(x, axis=1, keepdims=True)
            values = (x / self.unit - self.centre / self.unit).astype(np.float32)
            norms = np.square(values).sum(axis=1)
        return Points(values, np.where(norms < _SAFE, norms, np.float32(np.nan)))

    @lazy
    def struct(self) -> ctypes.Structure:
        """For the native kernels."""
        return native.Centring(
            centre=native.address(self._arrays[0], np.float64),
            centre_parts=native.address(self._arrays[1], np.float32),
            unit=self.unit,
            dim=len(self.centre),
            normalises=self.normalises,
        )

    @lazy
    def _arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """The centre, and the same in two float32 parts, which serve only if the unit is 1."""
        centre = np.array(self.centre, np.float64)
        with np.errstate(all="ignore"):
            rough = centre.astype(np.float32)
            return centre, np.stack([rough, (centre - rough).astype(np.float32)])
