"""One query's whole way through an index, in one native call: see native/search/lone_query.cc."""

import ctypes
import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sh_jax.kernels.index import native
from sh_jax.kernels.index.dense import DenseMap
from sh_jax.kernels.index.lazy import Immutable, lazy
from sh_jax.kernels.index.planes import CodeFormat
from sh_jax.kernels.index.points import Centring, is_readable, native_vectors
from sh_jax.kernels.index.queries import Queries, Ranking
from sh_jax.kernels.index.rows import RowSet

if TYPE_CHECKING:
    from sh_jax.kernels.host_projection import HostProjection


class Pass(NamedTuple):
    """A scan for the `depth` best rows, which are then refined.

    The query is in doubt, and takes the next pass, if a score that lies `reach` deviations from the
    mean of the list's second half would be among its best.
    """

    depth: int
    reach: np.float32


@dataclasses.dataclass(frozen=True, eq=False)
class Effort(Immutable):
    """How many cells to visit, rows to list by their codes, and rows to give back."""

    probes: int
    passes: Sequence[Pass]
    length: int
    top: int
    rescores: bool

    @lazy
    def pointer(self) -> object:
        """For the native kernel."""
        items = [native.Pass(depth=each.depth, reach=each.reach) for each in self.passes]
        passes = (native.Pass * len(items))(*items)
        effort = native.Effort(
            probes=self.probes,
            passes=passes,
            pass_count=len(passes),
            length=self.length,
            top=self.top,
            rescores=self.rescores,
        )
        return ctypes.pointer(effort)


class Originals(NamedTuple):
    """The way from a segment's slots to its rows, and from those to its kept vectors."""

    rows: np.ndarray | None  # (count,) int32: the row in each slot, or None if they are the same.
    kept: np.ndarray | None = None  # (any, dim)
    source_rows: np.ndarray | None = None  # (count,) int64: each row's place in `kept`, likewise.


@dataclasses.dataclass(frozen=True, eq=False)
class LoneIndex(Immutable):
    """All that the kernel needs of an index but its codes.

    Attributes:
        basis: what projects a point, or None if only the caller can.
        centres: what gives a point's score and handicap in every cell, or None without cells.
        originals: those of each segment.
    """

    centring: Centring
    inner_product: bool
    basis: "DenseMap | HostProjection | None"
    coordinates: int
    centres: DenseMap | None
    handicaps: np.ndarray | None
    code_format: CodeFormat
    refines: bool
    originals: Sequence[Originals]

    @lazy
    def can_rescore(self) -> bool:
        """Whether the kernel can read all kept vectors."""
        return all(each.kept is not None and is_readable(each.kept) for each in self.originals)

    def takes(self, vector: np.ndarray) -> bool:
        """Whether the kernel can bring a (1, dim) query into the space and project it."""
        return self.basis is not None and not self.inner_product and is_readable(vector)

    def search_vector(self, vector: np.ndarray, rows: RowSet, effort: Effort) -> Ranking | None:
        """The true scores, or their estimates, and the rows of a (1, dim) query's nearest.

        None leaves the query to the caller: it is unusual, or its cells hold too few rows.
        """
        return self._search(native.LoneQuery(vector=native_vectors(vector)), rows, effort)

    def search_point(
        self, point: np.ndarray, squared_norm: float, query: Queries, rows: RowSet, effort: Effort
    ) -> Ranking | None:
        """The same for a query that the caller has brought into the space and projected."""
        target = native.Target(
            point=native.address(point, np.float32),
            coordinates=native.address(query.coordinates, np.float32),
            offset_weight=native.address(query.offset_weights, np.float32),
            squared_norm=squared_norm,
        )
        return self._search(native.LoneQuery(target=ctypes.pointer(target)), rows, effort)

    def _search(self, query: ctypes.Structure, rows: RowSet, effort: Effort) -> Ranking | None:
        best = Ranking.allocate(1, effort.top)
        query.index = self._pointer
        query.segments = rows.struct
        query.effort = effort.pointer
        query.scores = native.address(best.scores, np.float32)
        query.rows = native.address(best.labels, np.int32)
        native.run("search_alone", query)
        return best if query.answered else None

    @lazy
    def _originals(self) -> ctypes.Array:
        items = (native.Originals * len(self.originals))()
        for item, originals in zip(items, self.originals, strict=True):
            item.rows = native.address(originals.rows, np.int32)
            item.source_rows = native.address(originals.source_rows, np.int64)
            if originals.kept is not None and self.can_rescore:
                item.kept = native_vectors(originals.kept)
        return items

    @lazy
    def _pointer(self) -> object:
        index = native.LoneIndex(
            space=self.centring.struct,
            inner_product=self.inner_product,
            coordinates=self.coordinates,
            handicaps=native.address(self.handicaps, np.float32),
            leading=self.code_format.leading.struct,
            whole=self.code_format.whole.struct,
            first_low_bit=self.code_format.first_low_bit,
            free_bits=self.code_format.free_bits,
            refines=self.refines,
            originals=self._originals,
        )
        if isinstance(self.basis, DenseMap):
            index.basis = self.basis.struct()
        elif self.basis is not None:
            index.rotation = self.basis.handle
        if self.centres is not None:
            index.centres = self.centres.struct()
        return ctypes.pointer(index)
