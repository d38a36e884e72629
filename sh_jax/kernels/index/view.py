"""All that a search reads of an index, and the call of native/search/searcher.cc."""

import ctypes
import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sh_jax.kernels import flat, loader, reference, threads
from sh_jax.kernels.index import native
from sh_jax.kernels.index.dense import DenseMap
from sh_jax.kernels.index.lazy import Immutable, lazy
from sh_jax.kernels.index.planes import CodeFormat
from sh_jax.kernels.index.points import Centring
from sh_jax.kernels.index.queries import (
    Fault,
    Queries,
    QueryBatch,
    Scan,
    SearchError,
    SearchParams,
    TopK,
)
from sh_jax.kernels.index.rows import RowSet, TiledRows

if TYPE_CHECKING:
    from sh_jax.kernels.host_projection import HostProjection

_OUT_OF_MEMORY = 1


class SegmentView(NamedTuple):
    """A segment's codes, and the way from its slots to its rows and to their kept vectors."""

    coded: TiledRows
    rows: np.ndarray | None  # (slots,) int32: the row in each slot, or None if they are the same.
    slot_pairs: np.ndarray | None  # (rows, 2) int32: both slots of each row, if rows are spilled.
    kept: np.ndarray | None = None  # (any, dim)
    source_rows: np.ndarray | None = None  # (rows,) int64: each row's place in `kept`, likewise.


@dataclasses.dataclass(frozen=True, eq=False)
class IndexView(Immutable):
    """An index at one moment. It searches by the C++ if it can, and else by the NumPy reference.

    Attributes:
        basis: what projects a point, or None if only the caller can.
        centroids: what gives a point's score in every cell, or None without cells.
        cell_biases: what those scores hold besides the score of the centroid.
        copies: the slots of each row.
    """

    centring: Centring
    inner_product: bool
    basis: "DenseMap | HostProjection | None"
    coordinates: int
    centroids: DenseMap | None
    cell_biases: np.ndarray | None
    code_format: CodeFormat
    segments: Sequence[SegmentView]
    copies: int = 1

    @lazy
    def is_native(self) -> bool:
        """Whether the C++ does the searches."""
        kept = [segment.kept for segment in self.segments if segment.kept is not None]
        return loader.native_available() and all(native.is_readable(x.dtype) for x in kept)

    @lazy
    def takes_vectors(self) -> bool:
        """Whether the searcher can preprocess and project queries itself."""
        return self.is_native and self.basis is not None and not self.inner_product

    def search(
        self,
        queries: QueryBatch | np.ndarray,
        rows: RowSet,
        params: SearchParams,
        scan: Scan | None = None,
    ) -> TopK:
        """The rows that each query finds, with float64 true scores or estimates of them.

        Args:
            queries: a batch, or if `takes_vectors` then (count, dim) vectors of a readable type.
            rows: those that may be found; at least `params.top`.
            params: how hard to look.
            scan: what scans in place of the backend.
        """
        if isinstance(queries, np.ndarray):
            count = len(queries)
            batch = native.QueryBatch(native.vectors(queries), count=count)
        elif self.is_native:
            count = queries.size
            addresses = {
                name: native.address(field, np.uint8 if name == "codes" else np.float32)
                for name, field in zip(queries._fields, queries, strict=True)
            }
            batch = native.QueryBatch(count=count, **addresses)
        else:
            return reference.search(self, queries, rows, params, scan)
        found = TopK.allocate(count, params.width, np.float64)
        errors: list[BaseException] = []
        status = native.function("search")(
            self._pointer,
            rows.mask_addresses,
            params.pointer,
            ctypes.byref(batch),
            scan and self._callback(scan, params.by_hamming, errors),
            flat.address(found.scores),
            flat.address(found.labels),
            threads.count(),
        )
        if errors:
            raise errors.pop()
        if status == _OUT_OF_MEMORY:
            raise MemoryError("sh_jax: out of working memory.")
        if status:
            raise SearchError(Fault(status))
        return found

    def _callback(self, scan: Scan, by_hamming: bool, errors: list[BaseException]) -> object:
        """`scan` as a DeviceScan. An exception cannot pass through the C++, so it is put aside."""

        def run(*arguments: int) -> bool:
            coordinates, codes, weights, cells, biases, count, probes, depth, *result = arguments
            try:
                if by_hamming:
                    width = self.code_format.code_bytes
                    queries = Queries(codes=_at(codes, np.uint8, count, width).copy())
                else:
                    queries = Queries(_at(coordinates, np.float32, count, self.coordinates).copy())
                if self.inner_product:
                    queries = queries._replace(
                        offset_weights=_at(weights, np.float32, count).copy()
                    )
                if self.centroids is not None:
                    queries = queries._replace(
                        cells=_at(cells, np.int32, count, probes).copy(),
                        biases=_at(biases, np.float32, count, probes).copy(),
                    )
                found = scan(queries, depth)
                _at(result[0], np.float32, count, depth)[...] = found.scores
                _at(result[1], np.int32, count, depth)[...] = found.labels
            except BaseException as error:
                errors.append(error)
            return not errors

        return native.DeviceScan(run)

    @lazy
    def _pointer(self) -> object:
        segments = (native.Segment * len(self.segments))()
        for number, (coded, rows, slot_pairs, kept, source_rows) in enumerate(self.segments):
            segments[number] = coded.struct()
            segments[number].rows = native.address(rows, np.int32)
            segments[number].slot_pairs = native.address(slot_pairs, np.int32)
            segments[number].source_rows = native.address(source_rows, np.int64)
            if kept is not None:
                segments[number].kept = native.vectors(kept)
        code_format = self.code_format
        index = native.IndexView(
            centring=self.centring.struct,
            inner_product=self.inner_product,
            coordinates=self.coordinates,
            cell_biases=native.address(self.cell_biases, np.float32),
            leading=code_format.leading.struct,
            whole=code_format.whole.struct,
            first_low_bit=code_format.first_low_bit,
            free_bits=code_format.free_bits,
            leading_bytes=code_format.leading_bytes,
            trailing_bytes=code_format.code_bytes - code_format.leading_bytes,
            segments=segments,
            segment_count=len(segments),
            copies=self.copies,
        )
        if isinstance(self.basis, DenseMap):
            index.basis = self.basis.struct
        elif self.basis is not None:
            index.rotation = self.basis.handle
        if self.centroids is not None:
            index.centroids = self.centroids.struct
        return ctypes.byref(index)


def _at(address: int, dtype: type, *shape: int) -> np.ndarray:
    """An array over memory that the C++ owns."""
    pointer = ctypes.cast(address, ctypes.POINTER(np.ctypeslib.as_ctypes_type(dtype)))
    return np.ctypeslib.as_array(pointer, shape)
