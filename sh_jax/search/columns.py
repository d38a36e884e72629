"""Arrays that grow at their end in amortised constant time."""

import mmap
from collections.abc import Iterator
from typing import Any

import numpy as np

from sh_jax import limits
from sh_jax.kernels.flat import aligned_zeros

_LEAST_CAPACITY = 1024


def capacity_for(rows: int) -> int:
    """Capacities are powers of two, so that few programs are compiled for them."""
    return max(_LEAST_CAPACITY, 1 << (rows - 1).bit_length())


def with_room(array: np.ndarray, used: int, needed: int) -> np.ndarray:
    """`array` if it can take `needed` rows, else a larger one with the same first `used` rows."""
    if len(array) >= needed and array.flags.writeable:
        return array
    shape = (capacity_for(needed), *array.shape[1:])
    larger = np.empty(shape, object) if array.dtype == object else aligned_zeros(shape, array.dtype)
    larger[:used] = array[:used]
    return larger


def is_mapped(array: Any) -> bool:
    """Whether an array is a view of a memory-mapped file."""
    while isinstance(array, np.ndarray | memoryview):
        array = array.base if isinstance(array, np.ndarray) else array.obj
    return isinstance(array, mmap.mmap)


class KeptVectors:
    """The original vectors: a borrowed part that is never copied, then those added later."""

    def __init__(self, vectors: np.ndarray, borrow: bool) -> None:
        self._borrowed = vectors if borrow else vectors[:0].copy()
        self._borrowed_rows = np.arange(len(self._borrowed))
        dtype = vectors.dtype.newbyteorder("=") if vectors.dtype.kind in "biuf" else np.float32
        self._added, self._count = np.empty((0, vectors.shape[1]), dtype), 0
        if not borrow:
            self.append(vectors)

    @property
    def dtype(self) -> np.dtype:
        """A type that holds every vector's values."""
        return self._added.dtype

    def append(self, vectors: np.ndarray) -> None:
        """Copies (rows, dim) vectors to the end."""
        kind = vectors.dtype if vectors.dtype.kind in "biuf" else np.float32
        added = self._added.astype(np.promote_types(self.dtype, kind), copy=False)
        end = self._count + len(vectors)
        added = with_room(added, self._count, end)
        added[self._count : end] = vectors
        self._added, self._count = added, end

    def take(self, rows: np.ndarray) -> np.ndarray:
        """(count,) row numbers -> (count, dim)."""
        early = rows < len(self._borrowed_rows)
        if not early.any():
            return self._added[rows - len(self._borrowed_rows)]
        vectors = np.empty((len(rows), self._added.shape[1]), self.dtype)
        vectors[early] = self._borrowed[self._borrowed_rows[rows[early]]]
        vectors[~early] = self._added[rows[~early] - len(self._borrowed_rows)]
        return vectors

    def chunks(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """`take(rows)`, a part at a time."""
        step = limits.chunk_rows(self._added.shape[1])
        return (self.take(rows[at : at + step]) for at in range(0, len(rows), step))

    def retain(self, keep: np.ndarray) -> None:
        """Drops the rows where the mask is False."""
        early, late = np.split(keep, [len(self._borrowed_rows)])
        self._borrowed_rows, self._added = (
            self._borrowed_rows[early],
            self._added[: self._count][late],
        )
        self._count = len(self._added)
