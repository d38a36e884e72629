"""Queries in the form that a scan takes, and what it gives back."""

import ctypes
from typing import NamedTuple

import numpy as np

from sh_jax.kernels.index import native


class Ranking(NamedTuple):
    """The best few for each query, lowest score first. Both fields are (queries, top).

    A place that stays empty has an infinite score and the label -1.
    """

    scores: np.ndarray  # float32
    labels: np.ndarray  # int32: slots, rows or cells, as the step says.

    @classmethod
    def allocate(cls, queries: int, top: int) -> "Ranking":
        """Room for a result."""
        return cls(np.empty((queries, top), np.float32), np.empty((queries, top), np.int32))

    def put(self, queries: np.ndarray, better: "Ranking") -> None:
        """Replaces the lists of some queries."""
        self.scores[queries] = better.scores
        self.labels[queries] = better.labels


class Queries(NamedTuple):
    """A row scores `bias + offset_weight * offset - scale * <coordinates, decoded code>`.

    With `codes` in place of `coordinates`, it scores its Hamming distance.
    """

    coordinates: np.ndarray | None = None  # (count, coordinates) float32
    codes: np.ndarray | None = None  # (count, bytes) uint8
    offset_weights: np.ndarray | None = None  # (count,) float32, or None for 1.
    cells: np.ndarray | None = None  # (count, probes) int32, nearest first; None if there are none.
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
        biases = np.full((len(self.rows), cells), np.inf, np.float32)
        np.put_along_axis(biases, self.cells, self.biases, axis=1)
        return biases

    def struct(self) -> ctypes.Structure:
        """For the native kernels."""
        count, dim = self.rows.shape
        return native.Queries(
            coordinates=native.address(self.coordinates, np.float32),
            codes=native.address(self.codes, np.uint8),
            offset_weights=native.address(self.offset_weights, np.float32),
            cells=native.address(self.cells, np.int32),
            biases=native.address(self.biases, np.float32),
            count=count,
            dim=dim,
            probes=1 if self.cells is None else self.cells.shape[1],
        )
