"""A segment: rows that were added together, or joined later. It never changes.

A segment's rows are numbered in the order in which they were added. Its codes are stored by slot,
which is the same order without cells, and otherwise by cell and then by row.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sh_jax import limits
from sh_jax.kernels.index.lazy import Immutable, lazy
from sh_jax.kernels.index.lone import Originals
from sh_jax.kernels.index.rows import TiledRows
from sh_jax.search.codec import Codec
from sh_jax.search.drift import Moments
from sh_jax.search.ids import Ids
from sh_jax.search.kept import KeptVectors, join_kept
from sh_jax.search.preprocessor import Progress, blocks


@dataclasses.dataclass(frozen=True, eq=False)
class Order(Immutable):
    """Which row lies in which slot."""

    rows: np.ndarray | None  # (count,) int32: the row in each slot, or None if they are the same.

    def rows_of(self, slots: np.ndarray) -> np.ndarray:
        """The rows in these slots."""
        return slots if self.rows is None else self.rows[slots]

    def slots_of(self, rows: np.ndarray) -> np.ndarray:
        """The slots of these rows."""
        return rows if self.rows is None else self._slots[rows]

    @lazy
    def _slots(self) -> np.ndarray:
        assert self.rows is not None
        slots = np.empty_like(self.rows)
        slots[self.rows] = np.arange(len(slots), dtype=slots.dtype)
        return slots


@dataclasses.dataclass(frozen=True, eq=False)
class Segment:
    """Codes, ids, perhaps the original vectors, and a mask of the rows that were not removed."""

    coded: TiledRows
    order: Order
    ids: Ids
    kept: KeptVectors | None
    alive: np.ndarray | None = None  # (count,) bool, by slot; None if all are.
    removed: int = 0

    def __len__(self) -> int:
        """The rows that were not removed."""
        return len(self.coded) - self.removed

    def live_rows(self) -> np.ndarray:
        """The rows that were not removed, rising."""
        rows = np.arange(len(self.coded))
        return rows if self.alive is None else rows[self.alive[self.order.slots_of(rows)]]

    def rows_of(self, ids: np.ndarray) -> np.ndarray:
        """Each id's row, or -1."""
        rows = self.ids.rows_of(ids)
        if self.alive is None:
            return rows
        return np.where(self.alive[self.order.slots_of(rows)], rows, -1)

    def originals(self) -> Originals:
        """The way from slots to rows and kept vectors, for the native kernels."""
        if self.kept is None:
            return Originals(self.order.rows)
        return Originals(self.order.rows, self.kept.source, self.kept.source_rows)

    def without(self, rows: np.ndarray) -> "Segment":
        """With these live rows removed. Only the mask is copied."""
        alive = np.ones(len(self.coded), bool) if self.alive is None else self.alive.copy()
        alive[self.order.slots_of(rows)] = False
        return dataclasses.replace(self, alive=alive, removed=self.removed + len(rows))


class Batch(NamedTuple):
    """Vectors that are coded, and wait for their ids."""

    coded: TiledRows
    order: Order
    moments: Moments


def code_vectors(codec: Codec, vectors: np.ndarray, progress: Progress | None = None) -> Batch:
    """Codes (count, dim) vectors a block at a time, straight into their slots."""
    cells = None
    if codec.cells is not None:
        cells = np.empty(len(vectors), np.int32)
        for first, block in blocks(vectors):
            points = codec.preprocessor.preprocess("vectors", block, first)
            cells[first : first + len(block)] = codec.cells.assign(points.values)
    coded, order = _allocate(codec, len(vectors), cells)
    moments = Moments.of_nothing(codec.dim)
    for first, block in blocks(vectors, progress):
        rows = np.arange(first, first + len(block))
        points = codec.preprocessor.preprocess("vectors", block, first)
        coded.put(
            order.slots_of(rows), codec.encode(points, None if cells is None else cells[rows])
        )
        if cells is None:
            moments = moments.plus(Moments.of(points))
    return Batch(coded, Order(order.rows), moments)


def join_segments(codec: Codec, segments: Sequence[Segment], with_vectors: bool) -> Segment:
    """The live rows of one or more segments, in their order, as one."""
    live_rows = [segment.live_rows() for segment in segments]
    pairs = list(zip(segments, live_rows, strict=True))
    old_slots = [segment.order.slots_of(rows) for segment, rows in pairs]
    cells = None
    if codec.cells is not None:
        cells = np.concatenate(
            [old.coded.cells_of(slots) for old, slots in zip(segments, old_slots, strict=True)]
        )
    coded, order = _allocate(codec, sum(map(len, segments)), cells)

    step = limits.chunk_rows(codec.coding.code_format.code_bytes + 32)
    first = 0
    for segment, slots in zip(segments, old_slots, strict=True):
        for start in range(0, len(slots), step):
            block = slots[start : start + step]
            new_rows = np.arange(first, first + len(block))
            coded.put(order.slots_of(new_rows), segment.coded.take(block))
            first += len(block)

    ids = np.concatenate([segment.ids.values[rows] for segment, rows in pairs])
    kept = [segment.kept for segment in segments if segment.kept is not None and with_vectors]
    return Segment(coded, Order(order.rows), Ids(ids), join_kept(kept, live_rows) if kept else None)


def _allocate(codec: Codec, count: int, cells: np.ndarray | None) -> tuple[TiledRows, Order]:
    """Room for rows in these cells."""
    if cells is None:
        order = Order(None)
        cell_starts = np.array([0, count], np.int64)
    else:
        order = Order(np.argsort(cells, kind="stable").astype(np.int32))
        cell_starts = np.zeros(codec.cell_count + 1, np.int64)
        np.cumsum(np.bincount(cells, minlength=codec.cell_count), out=cell_starts[1:])
    return TiledRows.allocate(codec.coding.code_format, cell_starts, codec.corrects), order
