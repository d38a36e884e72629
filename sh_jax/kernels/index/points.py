"""Native short cuts for ordinary vectors: their points in an index's space, and true scores.

They serve float32 and float16 of everyday magnitude. For anything else they return None, and the
caller takes the careful way in NumPy.
"""

import ctypes
import dataclasses
import math
from typing import NamedTuple

import numpy as np

from sh_jax.kernels import flat, loader
from sh_jax.kernels.index import native
from sh_jax.kernels.index.lazy import Immutable, lazy

_NUMBERS = {np.dtype(np.float32): 0, np.dtype(np.float16): 1}  # Number in native/index.h


class Points(NamedTuple):
    """Vectors in an index's space."""

    values: np.ndarray  # (count, dim) float32
    squared_norms: np.ndarray  # (count,) float32


@dataclasses.dataclass(frozen=True, eq=False)
class Centring(Immutable):
    """Scales vectors to length 1 if asked, and subtracts a (dim,) float64 centre."""

    centre: np.ndarray
    normalises: bool

    def points(self, vectors: np.ndarray) -> Points | None:
        """The points of (count, dim) vectors."""
        if not is_readable(vectors):
            return None
        points = Points(np.empty(vectors.shape, np.float32), np.empty(len(vectors), np.float32))
        problem = native.Entry(
            space=self.struct,
            vectors=native_vectors(vectors),
            count=len(vectors),
            points=native.address(points.values, np.float32),
            squared_norms=native.address(points.squared_norms, np.float32),
        )
        native.run("enter", problem)
        return None if _has_nan(points.squared_norms) else points

    def scores(
        self, queries: np.ndarray, vectors: np.ndarray, rows: np.ndarray, inner_product: bool
    ) -> np.ndarray | None:
        """|query - point|², or -<query, point>, for (count, shortlist) rows of `vectors`.

        A negative row gets an infinite score.
        """
        if not is_readable(vectors):
            return None
        scores = np.full(rows.shape, np.inf, np.float32)
        problem = native.Rescoring(
            space=self.struct,
            vectors=native_vectors(vectors),
            queries=native.address(queries, np.float32),
            rows=native.address(rows, np.int64),
            count=rows.shape[0],
            shortlist=rows.shape[1],
            inner_product=inner_product,
            scores=native.address(scores, np.float32),
        )
        native.run("rescore", problem)
        return None if _has_nan(scores) else scores

    @lazy
    def _parts(self) -> np.ndarray:
        """The centre in two parts, so that float32 and float64 input share one centre."""
        rough = self.centre.astype(np.float32)
        return np.stack([rough, (self.centre - rough).astype(np.float32)])

    @lazy
    def struct(self) -> ctypes.Structure:
        """For the native kernels."""
        return native.Space(
            centre=native.address(self._parts[0], np.float32),
            centre_remainder=native.address(self._parts[1], np.float32),
            dim=len(self.centre),
            normalises=self.normalises,
        )


def is_readable(vectors: np.ndarray) -> bool:
    """Whether the native kernels are in use, and can read these (count, dim) vectors."""
    is_plain = vectors.dtype in _NUMBERS and vectors.strides[1] == vectors.itemsize
    return is_plain and loader.native_available()


def native_vectors(vectors: np.ndarray) -> ctypes.Structure:
    """Readable vectors, for the native kernels."""
    start = flat.address(vectors) if vectors.flags.c_contiguous else vectors.ctypes.data
    return native.Vectors(data=start, row_bytes=vectors.strides[0], number=_NUMBERS[vectors.dtype])


def _has_nan(values: np.ndarray) -> bool:
    return math.isnan(values.item() if values.size == 1 else values.max(initial=0))
