"""An index at one moment. A search reads one snapshot from start to end; a change makes a new one.

Rows are numbered through all segments in the order in which they were added, and so are slots. The
numbers hold for one snapshot only.
"""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
from jax.sharding import Mesh

from sh_jax import checks, limits
from sh_jax.errors import InputError, InputTypeError
from sh_jax.kernels.index.lazy import Immutable, lazy
from sh_jax.kernels.index.lone import LoneIndex
from sh_jax.kernels.index.rows import RowSet
from sh_jax.search.codec import Codec, Decoded
from sh_jax.search.drift import Moments
from sh_jax.search.ids import INTEGER_IDS, ids_from
from sh_jax.search.kept import kept_type
from sh_jax.search.preprocessor import Targets
from sh_jax.search.segment import Segment, join_segments

# A segment is joined with the next unless it is this many times as long. So there are few segments,
# and a row is copied only a few times for each fourfold growth of the index.
_GROWTH = 4
_MOST_REMOVED = 0.25  # The share of a segment's rows that may lie masked.


@dataclasses.dataclass(frozen=True, eq=False)
class Snapshot(Immutable):
    """A codec and segments, none of them empty.

    Attributes:
        kept_dtype: a type that holds every kept vector, or None if vectors are not kept.
        id_dtype: int64, or object for text. With no segments it binds no new ids.
        next_id: the next id that the index gives out itself.
        moments: the sums by which the centre is watched, or None if it is not.
        mesh: the devices that scans are spread over.
    """

    codec: Codec
    segments: tuple[Segment, ...] = ()
    kept_dtype: np.dtype | None = None
    id_dtype: np.dtype = INTEGER_IDS
    next_id: int = 0
    moments: Moments | None = None
    mesh: Mesh | None = None

    def __getstate__(self) -> dict[str, object]:
        return {**super().__getstate__(), "mesh": None}  # Devices belong to one process.

    @lazy
    def size(self) -> int:
        """The rows that were not removed."""
        return sum(map(len, self.segments))

    @lazy
    def row_set(self) -> RowSet:
        """What a scan of all live rows runs over."""
        return self._row_set([segment.alive for segment in self.segments])

    @lazy
    def lone_index(self) -> LoneIndex:
        """The index as the native kernel for lone queries takes it."""
        codec = self.codec
        cells = codec.cells
        return LoneIndex(
            centring=codec.preprocessor.centring,
            inner_product=codec.preprocessor.metric == "ip",
            basis=codec.coding.basis.native_map(),
            coordinates=codec.coding.basis.shape[0],
            centres=None if cells is None else cells.comparison(codec.preprocessor.metric),
            handicaps=None if cells is None else cells.biases,
            code_format=codec.coding.code_format,
            refines=codec.refines,
            originals=[segment.originals() for segment in self.segments],
        )

    def row_set_of(self, rows: np.ndarray) -> RowSet:
        """What a scan of only these live rows runs over."""
        masks = [np.zeros(len(segment.coded), bool) for segment in self.segments]
        for number, _, local in self.row_set.shares(rows):
            masks[number][self.segments[number].order.slots_of(local)] = True
        return self._row_set(masks)

    def live_rows(self) -> np.ndarray:
        """The rows that were not removed, rising."""
        starts = self.row_set.starts
        rows = [
            starts[number] + segment.live_rows() for number, segment in enumerate(self.segments)
        ]
        return np.concatenate([np.zeros(0, np.int64), *rows])

    def rows_of(self, ids: np.ndarray) -> np.ndarray:
        """Each id's row, or -1."""
        rows = np.full(len(ids), -1)
        if not self.segments or not len(ids):
            return rows
        if ids.dtype != self.id_dtype:
            kind = "text" if self.id_dtype.kind == "O" else "integer"
            raise InputTypeError(f"This index has {kind} ids, got {ids[:1].tolist()[0]!r}.")
        for start, segment in zip(self.row_set.starts, self.segments, strict=False):
            local = segment.rows_of(ids)
            rows = np.where(local < 0, rows, start + local)
        return rows

    def required_rows_of(self, ids: np.ndarray) -> np.ndarray:
        """The rows of ids that must all be in the index."""
        rows = self.rows_of(ids)
        missing = ids[rows < 0]
        if missing.size:
            raise InputError(f"The id {missing[:1].tolist()[0]!r} is not in the index.")
        return rows

    def ids_of(self, rows: np.ndarray) -> np.ndarray:
        """The ids of rows, in any shape."""
        if len(self.segments) == 1:
            return self.segments[0].ids.values[rows]
        ids = np.empty(rows.shape, self.id_dtype)
        for number, where, local in self.row_set.shares(rows):
            ids[where] = self.segments[number].ids.values[local]
        return ids

    def rows_in(self, slots: np.ndarray) -> np.ndarray:
        """The int32 rows in slots of any shape. A slot of -1 gives -1."""
        if self.codec.cells is None:
            return slots
        if len(self.segments) == 1:
            return np.where(slots < 0, slots, self.segments[0].order.rows_of(slots))
        rows = slots.copy()
        for number, where, local in self.row_set.shares(slots):
            rows[where] = self.row_set.starts[number] + self.segments[number].order.rows_of(local)
        return rows

    def slots_of(self, rows: np.ndarray) -> np.ndarray:
        """Undoes `rows_in`."""
        if self.codec.cells is None:
            return rows
        slots = rows.copy()
        for number, where, local in self.row_set.shares(rows):
            slots[where] = self.row_set.starts[number] + self.segments[number].order.slots_of(local)
        return slots

    def decode(self, rows: np.ndarray) -> Decoded:
        """What the codes of (count,) rows tell of their points."""
        slots = self.slots_of(rows)
        return self.codec.decode(self.row_set.take(slots), self.row_set.cells_of(slots))

    def vectors_of(self, rows: np.ndarray) -> np.ndarray:
        """(count,) rows -> their (count, dim) kept vectors."""
        vectors = np.empty((len(rows), self.codec.dim), self.kept_dtype)
        for number, where, local in self.row_set.shares(rows):
            kept = self.segments[number].kept
            assert kept is not None
            vectors[where] = kept.source[kept.locate(local)]
        return vectors

    def live_vectors(self) -> Iterator[np.ndarray]:
        """The kept vectors of all live rows, a part at a time."""
        for segment in self.segments:
            assert segment.kept is not None
            yield from segment.kept.chunks(segment.live_rows())

    def true_scores(self, targets: Targets, rows: np.ndarray) -> np.ndarray:
        """The scores of (count, shortlist) rows by their kept vectors; infinite for a row of -1."""
        preprocessor = self.codec.preprocessor
        if len(self.segments) == 1:
            kept = self.segments[0].kept
            assert kept is not None
            return preprocessor.true_scores(
                targets, kept.source, kept.locate(rows.astype(np.int64))
            )
        scores = np.full(rows.shape, np.inf, np.float32)
        for number, where, local in self.row_set.shares(rows):
            kept = self.segments[number].kept
            assert kept is not None
            source_rows = np.full(rows.shape, -1)
            source_rows[where] = kept.locate(local)
            np.minimum(
                scores, preprocessor.true_scores(targets, kept.source, source_rows), out=scores
            )
        return scores

    def fresh_ids(self, count: int) -> np.ndarray:
        """Ids for vectors that come without any. None was ever used before."""
        if count and self.segments and self.id_dtype.kind == "O":
            raise InputError("This index has text ids, so new vectors need ids too.")
        return ids_from(self.next_id, count)

    def check_absent(self, ids: np.ndarray, advice: str = "") -> None:
        """Refuses an id that is in the index."""
        if ids.dtype == self.id_dtype == np.int64 and ids.min(initial=2**62) >= self.next_id:
            return
        present = ids[self.rows_of(ids) >= 0]
        if present.size:
            raise InputError(f"The id {present[:1].tolist()[0]!r} is in the index already.{advice}")

    def with_segment(self, segment: Segment) -> "Snapshot":
        """With a segment at the end, whose ids are all new."""
        if not len(segment):
            return self
        rows = sum(len(old.coded) for old in self.segments) + len(segment.coded)
        checks.as_int("The number of vectors", rows, high=limits.CODES)
        next_id = self.next_id
        if segment.ids.values.dtype != object:
            next_id = max(next_id, int(segment.ids.values.max()) + 1)
        kept_dtype = self.kept_dtype
        if kept_dtype is not None and segment.kept is not None:
            kept_dtype = np.promote_types(kept_dtype, kept_type(segment.kept.source.dtype))
        return dataclasses.replace(
            self,
            segments=self._compact([*self.segments, segment]),
            kept_dtype=kept_dtype,
            id_dtype=segment.ids.values.dtype,
            next_id=next_id,
        )

    def without_rows(self, rows: np.ndarray) -> "Snapshot":
        """Without these distinct live rows."""
        segments = list(self.segments)
        for number, _, local in self.row_set.shares(rows):
            segments[number] = segments[number].without(local)
        return dataclasses.replace(self, segments=self._compact(segments))

    def _compact(self, segments: Sequence[Segment]) -> tuple[Segment, ...]:
        """Drops empty segments, joins short ones, and rewrites those with many removed rows."""
        groups: list[list[Segment]] = []
        for segment in filter(len, segments):
            groups.append([segment])
            while len(groups) > 1 and _belong_together(groups[-2], groups[-1]):
                last = groups.pop()
                groups[-1] += last
        return tuple(map(self._as_one, groups))

    def _as_one(self, group: list[Segment]) -> Segment:
        first = group[0]
        if len(group) == 1 and first.removed <= _MOST_REMOVED * len(first.coded):
            return first
        return join_segments(self.codec, group, with_vectors=True)

    def _row_set(self, masks: list[np.ndarray | None] | list[np.ndarray]) -> RowSet:
        parts = [segment.coded for segment in self.segments]
        return RowSet(self.codec.coding.code_format, self.codec.cell_count, parts, masks)


def _belong_together(earlier: list[Segment], later: list[Segment]) -> bool:
    if sum(map(len, earlier)) > _GROWTH * sum(map(len, later)):
        return False
    # Joining would copy vectors that lie in a file into memory.
    return not any(segment.kept and segment.kept.is_mapped for segment in earlier + later)
