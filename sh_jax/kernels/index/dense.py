"""Products with a dense matrix that stays the same, and the lowest few of each row of scores."""

import ctypes
import dataclasses

import numpy as np

from sh_jax.kernels import loader
from sh_jax.kernels.flat import aligned_zeros
from sh_jax.kernels.index import native
from sh_jax.kernels.index.lazy import Immutable, lazy
from sh_jax.kernels.index.queries import TopK

_PANEL_COLUMNS = 64


@dataclasses.dataclass(frozen=True, eq=False)
class DenseMap(Immutable):
    """x -> x @ rows.T + biases."""

    rows: np.ndarray  # (outputs, dim) float32
    biases: np.ndarray | None = None  # (outputs,) float32

    def apply(self, x: np.ndarray) -> np.ndarray:
        """(count, dim) float32 -> (count, outputs) float32."""
        if not loader.native_available():
            return self.apply_numpy(x)
        result = np.empty((len(x), len(self.rows)), np.float32)
        operand, output = native.address(x, np.float32), native.address(result, np.float32)
        native.run("multiply", ctypes.byref(self.struct), operand, len(x), output)
        return result

    def apply_numpy(self, x: np.ndarray) -> np.ndarray:
        """The same without the C++. In float64, since BLAS rounds a row by its batch."""
        product = x.astype(np.float64) @ self.rows.T
        return (product if self.biases is None else product + self.biases).astype(np.float32)

    @lazy
    def struct(self) -> ctypes.Structure:
        """For the native kernels."""
        outputs, dim = self.rows.shape
        return native.DenseMap(
            panels=native.address(self._panels, np.float32),
            biases=native.address(self._padded_biases, np.float32),
            dim=dim,
            columns=outputs,
            narrow_panels=native.address(self._narrow_panels, np.uint16),
        )

    def prepare(self) -> None:
        """Lays the matrix out now, so that forked workers share one copy."""
        if loader.native_available():
            _ = self.struct

    @lazy
    def _panels(self) -> np.ndarray:
        outputs, dim = self.rows.shape
        panels = aligned_zeros((-(-outputs // _PANEL_COLUMNS), dim, _PANEL_COLUMNS), np.float32)
        for number, panel in enumerate(panels):
            rows = self.rows[number * _PANEL_COLUMNS : (number + 1) * _PANEL_COLUMNS]
            panel[:, : len(rows)] = rows.T
        return panels

    @lazy
    def _narrow_panels(self) -> np.ndarray | None:
        """The panels as bfloat16, if that holds them exactly."""
        words = self._panels.view(np.uint32)
        if (words & 0xFFFF).any():
            return None
        narrow = aligned_zeros(words.shape, np.uint16)
        narrow[...] = words >> 16
        return narrow

    @lazy
    def _padded_biases(self) -> np.ndarray:
        biases = np.zeros(len(self.rows), np.float32) if self.biases is None else self.biases
        return np.pad(biases, (0, -len(biases) % _PANEL_COLUMNS))


def lowest(scores: np.ndarray, top: int, labels: np.ndarray | None = None) -> TopK:
    """The `top` lowest finite values in each row of float32 scores, with their int32 labels.

    A label is the column unless others are given, and ties go to the lowest label.
    """
    count, columns = scores.shape
    if not loader.native_available():
        return lowest_numpy(scores, top, labels)
    best = TopK.allocate(count, top)
    native.run(
        "select",
        native.address(scores, np.float32),
        native.address(labels, np.int32),
        count,
        columns,
        top,
        native.address(best.scores, np.float32),
        native.address(best.labels, np.int32),
    )
    return best


def lowest_numpy(scores: np.ndarray, top: int, labels: np.ndarray | None = None) -> TopK:
    """`lowest` without the C++. A score and its label sort as one integer, as in base/top_k.h."""
    if labels is None:
        labels = np.arange(scores.shape[1])
    no_row = _keys(np.full(1, np.inf, np.float32), np.zeros(1, np.int32))
    spare = np.full((len(scores), top), no_row)
    keys = np.hstack([_keys(np.where(scores < np.inf, scores, np.inf), labels), spare])
    keys = np.sort(np.partition(keys, top, axis=1)[:, :top] if scores.shape[1] else keys)
    best_scores = _flip_negative((keys >> 32).astype(np.int32)).view(np.float32)
    return TopK(best_scores, np.where(best_scores < np.inf, keys.astype(np.int32), np.int32(-1)))


def _keys(scores: np.ndarray, labels: np.ndarray) -> np.ndarray:
    ranks = _flip_negative((scores + np.float32(0)).view(np.int32))
    return ranks.astype(np.int64) << 32 | labels.astype(np.uint32)


def _flip_negative(bits: np.ndarray) -> np.ndarray:
    return bits ^ (bits >> 31 & 0x7FFFFFFF)
