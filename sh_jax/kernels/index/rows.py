"""Coded rows in the layout that the scan reads.

Rows are sorted by cell, and a row's place in that order is its slot. The leading bytes of 16 slots
make a tile, stored byte by byte, so that one vector load gives the same byte of many rows. The rest
of each code stays in one piece, for the few rows that are refined.
"""

import ctypes
import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sh_jax.kernels.flat import aligned_zeros
from sh_jax.kernels.index import bfloat16, native
from sh_jax.kernels.index.lazy import Immutable, lazy
from sh_jax.kernels.index.planes import CodeFormat

TILE_ROWS = 16

_SPARE_TILES = 3  # The native scan reads up to four tiles at a time.


class CodedRows(NamedTuple):
    """Rows one after the other. A row scores `offset - scale * <query, decoded code>`."""

    codes: np.ndarray  # (count, bytes) uint8
    offsets: np.ndarray  # (count,) float32
    scales: np.ndarray  # (count,) float32. Beside corrections it is stored as bfloat16.
    corrections: np.ndarray | None  # (count,) float32, added to the offsets by the scan alone.


def tile_count(rows: int) -> int:
    """How many tiles hold this many rows, the spare ones included."""
    return -(-rows // TILE_ROWS) + _SPARE_TILES


@dataclasses.dataclass(frozen=True, eq=False)
class TiledRows(Immutable):
    """`CodedRows` by slot. Only its maker calls `put`; after that it never changes."""

    tiles: np.ndarray  # (tiles, leading bytes, 16) uint8
    trailing: np.ndarray  # (count, other bytes) uint8
    offsets: np.ndarray
    scales: np.ndarray  # float32, or the bits of bfloat16 to make room for...
    corrections: np.ndarray | None  # ...these, which are bfloat16 too.
    cell_starts: np.ndarray  # (cells + 1,) int64

    @classmethod
    def allocate(
        cls, code_format: CodeFormat, cell_starts: np.ndarray, corrected: bool
    ) -> "TiledRows":
        """Room for rows in cells that start at these slots."""
        count = int(cell_starts[-1])
        leading_bytes = code_format.leading_bytes
        return cls(
            tiles=aligned_zeros((tile_count(count), leading_bytes, TILE_ROWS), np.uint8),
            trailing=np.empty((count, code_format.code_bytes - leading_bytes), np.uint8),
            offsets=np.empty(count, np.float32),
            scales=np.empty(count, np.uint16 if corrected else np.float32),
            corrections=np.empty(count, np.uint16) if corrected else None,
            cell_starts=cell_starts,
        )

    def __len__(self) -> int:
        return len(self.offsets)

    def put(self, slots: np.ndarray, rows: CodedRows) -> None:
        """Fills these slots."""
        leading_bytes = self.tiles.shape[1]
        self.tiles[slots // TILE_ROWS, :, slots % TILE_ROWS] = rows.codes[:, :leading_bytes]
        self.trailing[slots] = rows.codes[:, leading_bytes:]
        self.offsets[slots] = rows.offsets
        if self.corrections is None or rows.corrections is None:
            self.scales[slots] = rows.scales
        else:
            self.scales[slots] = bfloat16.narrow(rows.scales)
            self.corrections[slots] = bfloat16.narrow(rows.corrections)

    def take(self, slots: np.ndarray) -> CodedRows:
        """The rows in these slots."""
        codes = np.concatenate([self.leading_codes(slots), self.trailing[slots]], axis=1)
        if self.corrections is None:
            return CodedRows(codes, self.offsets[slots], self.scales[slots], None)
        scales = bfloat16.widen(self.scales[slots])
        corrections = bfloat16.widen(self.corrections[slots])
        return CodedRows(codes, self.offsets[slots], scales, corrections)

    def scan_factors(self, slots: np.ndarray) -> np.ndarray:
        """(count, 2) float32: the offset and the scale with which a scan scores each slot."""
        offsets = self.offsets[slots]
        if self.corrections is None:
            return np.stack([offsets, self.scales[slots]], axis=1)
        offsets = offsets + bfloat16.widen(self.corrections[slots])
        return np.stack([offsets, bfloat16.widen(self.scales[slots])], axis=1)

    def leading_codes(self, slots: np.ndarray) -> np.ndarray:
        """(count, leading bytes) uint8."""
        return self.tiles[slots // TILE_ROWS, :, slots % TILE_ROWS]

    def cells_of(self, slots: np.ndarray) -> np.ndarray:
        """The cell of each slot."""
        return np.searchsorted(self.cell_starts, slots, side="right") - 1

    def struct(self) -> ctypes.Structure:
        """For the native kernels. It still lacks the way to rows and kept vectors."""
        return native.Segment(
            tiles=native.address(self.tiles, np.uint8),
            trailing=native.address(self.trailing, np.uint8),
            offsets=native.address(self.offsets, np.float32),
            scales=self.scales.ctypes.data,
            corrections=None if self.corrections is None else self.corrections.ctypes.data,
            cell_starts=native.address(self.cell_starts, np.int64),
            slots=len(self),
        )

    @lazy
    def on_devices(self) -> dict[object, object]:
        """Where a scan under XLA keeps its copy of these rows."""
        return {}


class Share(NamedTuple):
    """Those of some positions that fall in one segment of a `RowSet`."""

    segment: int  # Its number.
    where: np.ndarray  # A mask over the positions.
    local: np.ndarray  # Their numbers within the segment.


@dataclasses.dataclass(frozen=True, eq=False)
class RowSet(Immutable):
    """What a scan runs over: the rows of several segments, with slots numbered straight through."""

    code_format: CodeFormat
    cells: int
    segments: Sequence[TiledRows]
    masks: Sequence[np.ndarray | None]  # Each segment's allowed slots, or None for all.
    copies: int = 1  # The slots of each row: 2 if rows are spilled into a second cell.

    @lazy
    def starts(self) -> np.ndarray:
        """(segments + 1,): where each segment's slots start."""
        return np.array([0, *itertools.accumulate(map(len, self.segments))], np.int64)

    @lazy
    def row_starts(self) -> np.ndarray:
        """(segments + 1,): where each segment's rows start."""
        return self.starts // self.copies

    def count_allowed(self) -> int:
        """How many rows a scan may find."""
        return self._allowed_slots // self.copies

    @lazy
    def occupied_cells(self) -> int:
        """How many cells hold a row that a scan may find."""
        is_occupied = np.zeros(self.cells, bool)
        for segment, mask in zip(self.segments, self.masks, strict=True):
            cells = np.flatnonzero(np.diff(segment.cell_starts))
            firsts = segment.cell_starts[cells]
            is_occupied[cells] |= True if mask is None else np.logical_or.reduceat(mask, firsts)
        return int(is_occupied.sum())

    def shares(self, slots: np.ndarray) -> Iterator[Share]:
        """Sorts slots out by segment. A negative one falls in none."""
        return _shares(self.starts, slots)

    def row_shares(self, rows: np.ndarray) -> Iterator[Share]:
        """The same for rows."""
        return _shares(self.row_starts, rows)

    def take(self, slots: np.ndarray) -> CodedRows:
        """The rows in (count,) slots, with float32 scales and no corrections."""
        codes = np.zeros((len(slots), self.code_format.code_bytes), np.uint8)
        offsets = np.zeros(len(slots), np.float32)
        scales = np.zeros(len(slots), np.float32)
        for number, where, local in self.shares(slots):
            rows = self.segments[number].take(local)
            codes[where] = rows.codes
            offsets[where] = rows.offsets
            scales[where] = rows.scales
        return CodedRows(codes, offsets, scales, None)

    def offsets_of(self, slots: np.ndarray) -> np.ndarray:
        """The offset of each slot, in any shape."""
        offsets = np.zeros(slots.shape, np.float32)
        for number, where, local in self.shares(slots):
            offsets[where] = self.segments[number].offsets[local]
        return offsets

    def cells_of(self, slots: np.ndarray) -> np.ndarray:
        """The cell of each slot, in any shape."""
        cells = np.zeros(slots.shape, np.int64)
        for number, where, local in self.shares(slots):
            cells[where] = self.segments[number].cells_of(local)
        return cells

    @lazy
    def mask_addresses(self) -> ctypes.Array:
        """For the native searcher."""
        addresses = [native.address(mask, np.bool_) for mask in self.masks]
        return (ctypes.c_void_p * len(addresses))(*addresses)

    @lazy
    def _allowed_slots(self) -> int:
        return sum(
            len(segment) if mask is None else int(np.count_nonzero(mask))
            for segment, mask in zip(self.segments, self.masks, strict=True)
        )


def _shares(starts: np.ndarray, positions: np.ndarray) -> Iterator[Share]:
    numbers = np.searchsorted(starts, positions, side="right") - 1
    counts = np.bincount(numbers.reshape(-1) + 1)[1:]
    for number in np.flatnonzero(counts).tolist():
        where = numbers == number
        yield Share(number, where, positions[where] - starts[number])
