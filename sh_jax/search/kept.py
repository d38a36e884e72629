"""The original vectors of a segment, kept for rescoring."""

import dataclasses
import mmap
from collections.abc import Iterator, Sequence

import numpy as np

from sh_jax import limits


def is_mapped(array: object) -> bool:
    """Whether an array is a view of a memory-mapped file."""
    while isinstance(array, np.ndarray | memoryview):
        array = array.base if isinstance(array, np.ndarray) else array.obj
    return isinstance(array, mmap.mmap)


def kept_type(dtype: np.dtype) -> np.dtype:
    """The type in which vectors that come in this one are stored."""
    return dtype.newbyteorder("=") if dtype.kind in "biuf" else np.dtype(np.float32)


@dataclasses.dataclass(frozen=True, eq=False)
class KeptVectors:
    """Row i is `source[source_rows[i]]`, or `source[i]` if there are no `source_rows`."""

    source: np.ndarray
    source_rows: np.ndarray | None = None

    @classmethod
    def copy_of(cls, vectors: np.ndarray) -> "KeptVectors":
        """Vectors that stay as they are, whatever the caller does to the array."""
        return cls(np.array(vectors, kept_type(vectors.dtype), order="C"))

    @property
    def is_mapped(self) -> bool:
        """Whether the vectors lie in a file. Those are referred to, and never copied."""
        return is_mapped(self.source)

    def locate(self, rows: np.ndarray) -> np.ndarray:
        """Rows as rows of `source`. A row of -1 stays -1."""
        if self.source_rows is None:
            return rows
        return np.where(rows < 0, -1, self.source_rows[rows])

    def chunks(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """The vectors of (count,) rows, a part at a time."""
        step = limits.chunk_rows(self.source.shape[1])
        for start in range(0, len(rows), step):
            yield self.source[self.locate(rows[start : start + step])]


def join_kept(parts: Sequence[KeptVectors], rows: Sequence[np.ndarray]) -> KeptVectors:
    """The given rows of each part, one part after the other."""
    if len(parts) == 1 and parts[0].is_mapped:
        return KeptVectors(parts[0].source, parts[0].locate(rows[0]))
    dtype = np.result_type(*(kept_type(part.source.dtype) for part in parts))
    joined = np.empty((sum(map(len, rows)), parts[0].source.shape[1]), dtype)
    start = 0
    for part, part_rows in zip(parts, rows, strict=True):
        for chunk in part.chunks(part_rows):
            joined[start : start + len(chunk)] = chunk
            start += len(chunk)
    return KeptVectors(joined)
