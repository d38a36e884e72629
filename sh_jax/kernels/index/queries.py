"""What a search takes and gives back, on either backend."""

import ctypes
import dataclasses
import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sh_jax.kernels.index import native
from sh_jax.kernels.index.lazy import Immutable, lazy

WIDENING = 4  # The factor by which a list, or the number of probes, grows when it proves too short.


class TopK(NamedTuple):
    """The best few for each query, lowest score first. Both fields are (queries, top).

    A place that stays empty has an infinite score and the label -1.
    """

    scores: np.ndarray
    labels: np.ndarray  # int32: slots, rows or cells, as the step says.

    @classmethod
    def allocate(cls, queries: int, top: int, dtype: type = np.float32) -> "TopK":
        """Room for a result."""
        return cls(np.empty((queries, top), dtype), np.empty((queries, top), np.int32))

    def put(self, queries: np.ndarray | slice, better: "TopK") -> None:
        """Replaces the lists of some queries."""
        self.scores[queries] = better.scores
        self.labels[queries] = better.labels


class ProbeRule(NamedTuple):
    """How many cells hold all but a share `loss` of a query's neighbours.

    The logarithm of that number is `intercept + by_distance * log(distance) + by_flatness *
    flatness`. The distance is the score of the farthest neighbour, plus the shift, plus what the
    query's squared norm lacks of the least norm; or the least distance if that is more.
    search/recall_model.py tells more.
    """

    intercept: float
    by_distance: float
    by_flatness: float
    distance_shift: float
    least_distance: float
    least_norm: float
    loss: float


@dataclasses.dataclass(frozen=True, eq=False)
class SearchParams(Immutable):
    """How hard to look.

    Attributes:
        top: the rows to find.
        length: the rows to list by their codes: `top`, unless they are rescored.
        probes: the cells of the first round.
        depth: the rows that a scan passes on.
        most_depth: how far that may grow, for a query whose best may well lie deeper...
        tail_hits: ...as they may if more of them than this are expected in a list's second half.
        shortlist_loss: if above 0, the share of the true neighbours that rescoring may miss. It
            then sets the depth in place of `tail_hits`, and how much of the list is rescored.
        by_hamming: whether to compare signs with signs.
        refines: whether to score the scan's rows again by their whole codes.
        combines: whether that takes both codes of a spilled row, wherever the row was found.
        rescores: whether to score the list again by the kept vectors.
        lists: whether to give back the whole list in the order of its codes, however few rows the
            cells hold, in place of the best `top`.
        rule: what adds more rounds of cells.
    """

    top: int
    length: int
    probes: int
    depth: int
    most_depth: int
    tail_hits: float = 0
    shortlist_loss: float = 0
    by_hamming: bool = False
    refines: bool = False
    combines: bool = False
    rescores: bool = False
    lists: bool = False
    rule: ProbeRule | None = None

    @property
    def width(self) -> int:
        """The places in each query's result."""
        return self.length if self.lists else self.top

    @lazy
    def pointer(self) -> object:
        """For the native searcher."""
        fields = {**self.__getstate__(), "rule": native.ProbeRule(*self.rule or ())}
        return ctypes.byref(native.SearchParams(**fields))


class QueryBatch(NamedTuple):
    """Queries that have been preprocessed and projected, or else only their sign codes."""

    points: np.ndarray | None = None  # (count, dim) float32
    squared_norms: np.ndarray | None = None  # (count,) float32: what a code's score lacks.
    coordinates: np.ndarray | None = None  # (count, coordinates) float32
    offset_weights: np.ndarray | None = None  # (count,) float32, or None for 1.
    codes: np.ndarray | None = None  # (count, bytes) uint8. Their scores are Hamming distances.
    radii: np.ndarray | None = None  # (count,) float32: the scores within which rows are sought.

    @property
    def size(self) -> int:
        """The number of queries."""
        return next(len(field) for field in self if field is not None)


class Queries(NamedTuple):
    """Queries as a scan takes them.

    A slot scores `bias + offset_weight * offset - scale * <coordinates, decoded code>`. With
    `codes` in place of `coordinates`, it scores its Hamming distance.
    """

    coordinates: np.ndarray | None = None  # (count, coordinates) float32
    codes: np.ndarray | None = None  # (count, bytes) uint8
    offset_weights: np.ndarray | None = None  # (count,) float32, or None for 1.
    cells: np.ndarray | None = None  # (count, probes) int32, padded with -1; None without cells.
    biases: np.ndarray | None = None  # (count, probes) float32: one for each of those cells.

    @property
    def rows(self) -> np.ndarray:
        """Whichever of `coordinates` and `codes` is given."""
        rows = self.codes if self.coordinates is None else self.coordinates
        assert rows is not None
        return rows

    def take(self, selection: np.ndarray | slice) -> "Queries":
        """Some of the queries."""
        return Queries(*(None if field is None else field[selection] for field in self))

    def cell_biases(self, cells: int) -> np.ndarray:
        """(count, cells) float32: the bias in every cell, infinite in those that are left out."""
        if self.cells is None or self.biases is None:
            return np.zeros((len(self.rows), cells), np.float32)
        biases = np.full((len(self.rows), cells + 1), np.inf, np.float32)
        np.put_along_axis(biases, self.cells, self.biases, axis=1)
        return biases[:, :cells]


Scan = Callable[[Queries, int], TopK]  # The best slots of each query, to a depth.


class Fault(enum.Enum):
    """What a search can find wrong, with the numbers of `Status` in native/index.h."""

    QUERY = 2  # It has no point.
    KEPT = 3  # A kept vector has none.
    ROWS = 4  # A slot names no row, or has factors that are not finite.


class SearchError(Exception):
    """A search met a `Fault`, which is its argument."""
